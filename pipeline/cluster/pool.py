"""A Dask client with workers behind it, for the length of a run."""

import asyncio
import json
import logging
import os
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import dask
from distributed import Client, Scheduler, Security, SpecCluster

from engine import InputError
from pipeline.cluster.address import LOOPBACK, describe_interfaces, scheduler_host
from pipeline.cluster.jobs.records import real_paths
from pipeline.cluster.jobs.scripts import JobScripts
from pipeline.cluster.network import (
    DASK_CONFIG,
    WORKER_FILE,
    create_keys,
    private_folder,
    remove_folder,
)
from pipeline.cluster.profiles import Batch, Existing, Managed, Profile
from pipeline.cluster.supervisors.base import Supervisor
from pipeline.cluster.supervisors.batch import BatchSupervisor
from pipeline.cluster.supervisors.local import LocalSupervisor
from pipeline.errors import RunError, disk_errors
from pipeline.run.watchdog import Limits
from pipeline.wording import duration

logger = logging.getLogger(__name__)

_MAINTAIN_SECONDS, _PAUSE_SECONDS = 0.25, 10.0


class Pool:
    """Knows who the workers are, and gives up if there are none for too long."""

    def __init__(self, client: Client, profile: Profile, supervisor: Supervisor) -> None:
        self.client, self._profile, self.supervisor = client, profile, supervisor
        self.is_ours = isinstance(profile, Managed)
        memory = profile.worker_memory if isinstance(profile, Managed) else None
        self.limits = Limits(profile.cell_timeout, memory)
        self._workers: list[str] = []
        self._last_look, self._waited = time.monotonic() - _MAINTAIN_SECONDS, 0.0

    def maintain(self, wanted: int) -> list[str]:
        """Keep up to `wanted` workers coming. Returns an address for each of their threads."""
        if (elapsed := time.monotonic() - self._last_look) < _MAINTAIN_SECONDS:
            return self._workers
        # scheduler_info() would return stale workers, not raise, once the scheduler has gone.
        scheduler: Any = self.client.scheduler
        try:
            workers = self.client.sync(scheduler.identity, n_workers=-1)["workers"]
        except (OSError, AttributeError):
            raise RunError("the Dask scheduler has gone. Run again to resume.") from None
        addresses = self.supervisor.maintain(workers, wanted)
        self._workers = [a for a in addresses for _ in range(workers[a]["nthreads"])]
        self._last_look = time.monotonic()
        # A driver that was paused has not been waiting.
        self._waited = 0.0 if addresses else self._waited + min(elapsed, _PAUSE_SECONDS)
        if self._waited > self._profile.worker_timeout:
            raise RunError(
                f"no worker has come in {duration(self._profile.worker_timeout)}. "
                + self.supervisor.explain_no_workers()
            )
        return self._workers


@contextmanager
def open_pool(place: Profile | Client, out: Path, stores: Sequence[Path] = ()) -> Iterator[Pool]:
    """Everything that this starts, it ends. A caller's client is left as it was."""
    with ExitStack() as cleanup:
        if isinstance(place, Client):
            yield Pool(place, Profile(worker_timeout="3650d"), Supervisor())  # type: ignore[arg-type]
        elif isinstance(place, Existing):
            yield Pool(cleanup.enter_context(_connect(place)), place, Supervisor())
        else:
            assert isinstance(place, Managed)
            yield _start(place, out, real_paths(stores), cleanup)


def _start(profile: Managed, out: Path, stores: list[Path], cleanup: ExitStack) -> Pool:
    batch = profile if isinstance(profile, Batch) else None
    # Jobs on other nodes must be able to read the keys.
    parent = out if batch else Path(tempfile.gettempdir())
    folder = cleanup.enter_context(private_folder(parent, stores))
    with disk_errors(parent):
        security = create_keys(folder) if profile.tls else Security(require_encryption=False)
    cleanup.enter_context(dask.config.set(DASK_CONFIG))
    cluster = cleanup.enter_context(_scheduler(profile, security, folder))
    client = cleanup.enter_context(
        Client(cluster.scheduler_address, security=security, set_as_default=False)
    )
    settings = {
        "scheduler": cluster.scheduler_address,
        "interfaces": describe_interfaces(),
        "tls": profile.tls,
        "host": None if batch else LOOPBACK,
        "interface": batch and batch.worker_interface,
        "path": [os.path.abspath(entry) for entry in sys.path],
    }
    with disk_errors(parent):
        (folder / WORKER_FILE).write_text(json.dumps(settings))
    supervisor = (
        BatchSupervisor(JobScripts(batch, out, stores), folder, partial(_ping, client))
        if batch
        else LocalSupervisor(folder, profile.worker_count)
    )
    cleanup.callback(supervisor.close)
    # The key goes first: a queue may kill this driver before the jobs are all cancelled.
    cleanup.callback(remove_folder, folder)
    return Pool(client, profile, supervisor)


def _ping(client: Any, address: str) -> Future[bool]:
    async def answers() -> bool:
        try:
            await client.scheduler.broadcast(msg={"op": "ping"}, workers=[address])
        except OSError:
            return False
        return True

    return asyncio.run_coroutine_threadsafe(answers(), client.loop.asyncio_loop)


def _scheduler(profile: Managed, security: Security, folder: Path) -> SpecCluster:
    options: dict[str, Any] = {
        "host": scheduler_host(profile.scheduler_interface)
        if isinstance(profile, Batch)
        else LOOPBACK,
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
        logger.warning(
            "the dashboard is open to this machine's users at %s",
            f"http://{LOOPBACK}:{scheduler.http_server.port}/status",
        )
    else:
        cluster.sync(_stop_serving, scheduler)
    return cluster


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
            timeout=min(profile.worker_timeout, 30),
        )
    except (OSError, RuntimeError, ValueError) as error:
        where = profile.address or profile.scheduler_file
        raise RunError(
            f"cannot connect to the scheduler at {where}: {error}. Check that it is up, and the "
            "TLS settings."
        ) from None
