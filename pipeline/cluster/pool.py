"""A Dask client with workers behind it, for the length of a run."""

import asyncio
import json
import logging
import math
import os
import resource
import sys
import tempfile
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import dask
from distributed import Client, KilledWorker, Scheduler, Security, SpecCluster

from popdesign.engine.errors import InputError
from popdesign.pipeline.cluster import network
from popdesign.pipeline.cluster.jobs.scripts import JobScripts
from popdesign.pipeline.cluster.network import LOOPBACK, describe_interfaces, scheduler_host
from popdesign.pipeline.cluster.profiles import Batch, Existing, Managed, Profile
from popdesign.pipeline.cluster.supervisors.base import Supervisor
from popdesign.pipeline.cluster.supervisors.batch import BatchSupervisor
from popdesign.pipeline.cluster.supervisors.local import LocalSupervisor
from popdesign.pipeline.errors import RunError, disk_errors
from popdesign.pipeline.wording import duration

logger = logging.getLogger(__name__)

_MAINTAIN_SECONDS = 0.25  # between listings of the workers, each a round trip of about 20 ms
_SECONDS_PER_WORKER = 0.003  # between listings of many
_PAUSE_SECONDS = 10.0  # a longer gap between listings means that the driver was paused
_OPEN_FILES = (65_536, 10_240)  # enough; and the most that macOS allows, whatever its limit says
_BATCHES_PER_WORKER = 8  # enough that workers finish within about an eighth of each other


class Pool:
    """Knows who the workers are, and gives up if there are none for too long."""

    def __init__(self, client: Client, profile: Profile, supervisor: Supervisor) -> None:
        self.client, self.profile, self.supervisor = client, profile, supervisor
        self._workers: list[str] = []
        self._demand: Any = None
        self._last_listed, self._waited = time.monotonic() - _MAINTAIN_SECONDS, 0.0

    def maintain(self, wanted: int) -> list[str]:
        """Keep up to `wanted` workers coming. Returns an address for each of their threads."""
        pause = min(_SECONDS_PER_WORKER * len(self._workers), _PAUSE_SECONDS / 2)
        if (elapsed := time.monotonic() - self._last_listed) < max(pause, _MAINTAIN_SECONDS):
            return self._workers
        # scheduler_info() would return stale workers, not raise, once the scheduler has gone.
        workers = self._ask(lambda c: c.sync(c.scheduler.identity, n_workers=-1))["workers"]
        addresses = self.supervisor.maintain(workers, wanted)
        self._workers = [a for a in addresses for _ in range(workers[a]["nthreads"])]
        self._last_listed = time.monotonic()
        if addresses or isinstance(self.profile, Managed):
            self._demand = None
        elif self._demand is None or self._demand.done():
            # An adaptive cluster starts a worker only for a task, and batches wait for a worker.
            self._demand = self.client.submit(int, pure=False)
        # A driver that was paused has not been waiting.
        self._waited = 0.0 if addresses else self._waited + min(elapsed, _PAUSE_SECONDS)
        if self._waited > self.profile.worker_timeout:
            raise RunError(
                f"no worker has come in {duration(self.profile.worker_timeout)}. "
                + self.supervisor.explain_no_workers()
            )
        return self._workers

    def hosts_of_tasks(self) -> dict[Any, str]:
        """The address of the worker that has each task, by the task's key."""
        processing = self._ask(Client.processing)
        return {key: address for address, keys in processing.items() for key in keys}

    def _ask(self, question: Callable[[Any], Any]) -> Any:
        try:
            return question(self.client)
        except (OSError, AttributeError):
            raise RunError("the Dask scheduler has gone. Run again to resume.") from None


@contextmanager
def open_pool(cluster: Profile | Client, out: Path, stores: Sequence[Path] = ()) -> Iterator[Pool]:
    """Start or connect to a cluster, and afterwards end whatever was started."""
    with ExitStack() as cleanup:
        if isinstance(cluster, Managed):
            yield _start(cluster, out, stores, cleanup)
        elif isinstance(cluster, Existing):
            cleanup.enter_context(dask.config.set(network.NO_MESSAGE_LOG))
            yield Pool(cleanup.enter_context(_connect(cluster)), cluster, Supervisor())
        else:
            assert isinstance(cluster, Client)
            yield Pool(cluster, Profile.model_construct(worker_timeout=math.inf), Supervisor())


def _start(profile: Managed, out: Path, stores: Sequence[Path], cleanup: ExitStack) -> Pool:
    batch = profile if isinstance(profile, Batch) else None
    # Jobs on other nodes must be able to read the keys.
    parent = out if batch else Path(tempfile.gettempdir())
    folder = cleanup.enter_context(network.private_folder(parent, stores))
    security = network.create_keys(folder) if profile.tls else Security(require_encryption=False)
    cleanup.enter_context(dask.config.set(network.DASK_CONFIG))
    cluster = cleanup.enter_context(_scheduler(profile, security, folder))
    address = cluster.scheduler_address
    client = cleanup.enter_context(Client(address, security=security, set_as_default=False))
    settings = network.WorkerSettings(
        scheduler=address,
        interfaces=describe_interfaces(),
        tls=profile.tls,
        host=None if batch else LOOPBACK,
        interface=batch.worker_interface if batch else None,
        path=[os.path.abspath(entry) for entry in sys.path],
    )
    with disk_errors(parent):
        (folder / network.WORKER_FILE).write_text(json.dumps(settings))

    supervisor = (
        BatchSupervisor(JobScripts(batch, out, stores), folder, partial(_ping, client))
        if batch
        else LocalSupervisor(folder, profile.worker_count)
    )
    cleanup.callback(supervisor.close)
    # The key goes first: a queue may kill this driver before the jobs are all cancelled.
    cleanup.callback(network.remove_folder, folder)
    return Pool(client, profile, supervisor)


def _ping(client: Any, address: str) -> Future[object]:
    return in_background(client, client.scheduler.broadcast(msg={"op": "ping"}, workers=[address]))


def in_background(client: Any, awaitable: Awaitable[Any]) -> Future[Any]:
    """Await something on the client's event loop. The future's result is its result or exception.

    Dask's `as_completed` would never report a task whose result is lost and whose rerun then fails.
    """

    async def outcome() -> Any:
        try:
            return await awaitable
        except Exception as error:
            return error

    return asyncio.run_coroutine_threadsafe(outcome(), client.loop.asyncio_loop)


def _scheduler(profile: Managed, security: Security, folder: Path) -> SpecCluster:
    host = scheduler_host(profile.scheduler_interface) if isinstance(profile, Batch) else LOOPBACK
    _allow_open_files()
    options = {
        "host": host,
        "port": 0,
        "protocol": "tls://" if profile.tls else "tcp://",
        "security": security,
        "dashboard": profile.dashboard,
        "dashboard_address": f"{LOOPBACK}:0",
        "local_directory": str(folder),
    }
    spec = {"cls": Scheduler, "options": options}
    cluster = SpecCluster(scheduler=spec, security=security, silence_logs=logging.CRITICAL)
    scheduler: Any = cluster.scheduler
    if profile.dashboard:
        url = f"http://{LOOPBACK}:{scheduler.http_server.port}/status"
        logger.warning("the dashboard is open to this machine's users at %s", url)
    else:
        cluster.sync(_stop_serving, scheduler)
    return cluster


def _allow_open_files() -> None:
    """Each worker takes about three connections, and the usual soft limit is 1,024 open files."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for wanted in _OPEN_FILES:
        with suppress(ValueError, OSError):
            if 0 < soft < (wanted := min(wanted, hard)):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
            return


async def _stop_serving(scheduler: Any) -> None:
    scheduler.http_server.stop()


def _connect(profile: Existing) -> Client:
    files = {
        "tls_ca_file": profile.tls_ca_file,
        "tls_client_cert": profile.tls_cert,
        "tls_client_key": profile.tls_key,
    }
    for file in (*files.values(), profile.scheduler_file):
        if file and not os.path.isfile(file):
            raise InputError(
                f"{file}, which the cluster file names, does not exist. Check the path."
            )
    security = Security(require_encryption=profile.tls, **(files if profile.tls else {}))
    try:
        return Client(
            profile.address,
            scheduler_file=profile.scheduler_file,
            security=security,
            set_as_default=False,
            timeout=min(profile.worker_timeout, network.CONNECT_SECONDS),
        )
    except (OSError, RuntimeError, ValueError) as error:
        where = profile.address or profile.scheduler_file
        raise RunError(
            f"cannot connect to the scheduler at {where}: {error}. Check that it is up, and the "
            "TLS settings."
        ) from None


def parallel_map(profile: Managed, function: Callable[..., Any], items: Iterable[Any]) -> list[Any]:
    """Apply the function to each item on the profile's workers, and return the results in order."""
    listed = list(items)
    size = -(-len(listed) // (_BATCHES_PER_WORKER * profile.worker_count))
    batches = [listed[start : start + size] for start in range(0, len(listed), size)]
    with open_pool(profile, Path(tempfile.gettempdir())) as pool:
        futures = pool.client.map(lambda batch: list(map(function, batch)), batches, pure=False)
        while not all(future.done() for future in futures):
            pool.maintain(len(batches))
            time.sleep(0.05)
        try:
            return [result for batch in pool.client.gather(futures) for result in batch]
        except KilledWorker:
            raise RunError(
                "a worker died. Try again, with --workers 1 if memory is short."
            ) from None
