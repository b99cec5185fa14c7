"""A Dask client with workers behind it, for the length of a run."""

import json
import logging
import os
import socket
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask
from distributed import Client, Scheduler, Security, SpecCluster
from distributed.utils import get_ip_interface

from engine import InputError
from pipeline.cluster.batch import LOGS, WorkerJob
from pipeline.cluster.fleet import Fleet, Job
from pipeline.cluster.local import LocalJob
from pipeline.cluster.network import DASK_CONFIG, WORKER_FILE, create_keys, private_folder
from pipeline.cluster.profiles import Batch, Existing, Managed, Profile
from pipeline.errors import RunError
from pipeline.run.watchdog import Limits
from pipeline.wording import duration

logger = logging.getLogger(__name__)

_LOOPBACK = "127.0.0.1"
_TEND_SECONDS = 0.25


class Pool:
    """Knows who the workers are, and gives up if there are none for too long."""

    def __init__(self, client: Client, profile: Profile, fleet: Fleet | None = None) -> None:
        self.client, self._profile, self._fleet = client, profile, fleet
        memory = profile.worker_memory if isinstance(profile, Managed) else None
        self.limits = Limits(profile.cell_timeout, memory)
        self._workers: list[str] = []
        self._last_look, self._last_worker = 0.0, time.monotonic()

    def tend(self, wanted: int) -> list[str]:
        """Keep up to `wanted` workers coming. Returns an address for each of their threads."""
        if (now := time.monotonic()) - self._last_look < _TEND_SECONDS:
            return self._workers
        # scheduler_info() would return stale workers, not raise, once the scheduler has gone.
        scheduler: Any = self.client.scheduler
        try:
            workers = self.client.sync(scheduler.identity, n_workers=-1)["workers"]
        except (OSError, AttributeError):
            raise RunError("the Dask scheduler has gone. Run again to resume.") from None
        self._workers = [a for a, worker in workers.items() for _ in range(worker["nthreads"])]
        if self._fleet:
            self._fleet.tend((worker["name"] for worker in workers.values()), wanted)
        self._last_look = time.monotonic()
        self._last_worker = now if workers else self._last_worker
        if now - self._last_worker > self._profile.worker_timeout:
            raise RunError(
                f"no worker has come in {duration(self._profile.worker_timeout)}. Check the queue "
                "and the network interfaces, or raise worker_timeout in the cluster file."
            )
        return self._workers


@contextmanager
def open_pool(place: Profile | Client, out: Path) -> Iterator[Pool]:
    """Everything that this starts, it ends. A caller's client is left as it was."""
    with ExitStack() as cleanup:
        if isinstance(place, Client):
            yield Pool(place, Profile(worker_timeout="3650d"))  # type: ignore[arg-type]
        elif isinstance(place, Existing):
            yield Pool(cleanup.enter_context(_connect(place)), place)
        else:
            assert isinstance(place, Managed)
            yield _start(place, out, cleanup)


def _start(profile: Managed, out: Path, cleanup: ExitStack) -> Pool:
    batch = profile if isinstance(profile, Batch) else None
    # Jobs on other nodes must be able to read the keys.
    folder = cleanup.enter_context(private_folder(out if batch else Path(tempfile.gettempdir())))
    security = create_keys(folder) if profile.tls else Security(require_encryption=False)
    cleanup.enter_context(dask.config.set(DASK_CONFIG))
    cluster = cleanup.enter_context(_scheduler(profile, security))
    client = cleanup.enter_context(
        Client(cluster.scheduler_address, security=security, set_as_default=False)
    )
    listen = {"interface": batch.worker_interface} if batch else {"host": _LOOPBACK}
    path = [os.path.abspath(entry) for entry in sys.path]
    settings = {
        "scheduler": cluster.scheduler_address,
        "tls": profile.tls,
        "listen": listen,
        "path": path,
    }
    (folder / WORKER_FILE).write_text(json.dumps(settings))

    def launch(name: str) -> Job:
        if not batch:
            return LocalJob(folder, name)
        (out / LOGS).mkdir(exist_ok=True)
        job = WorkerJob(batch, out, folder, name)
        logger.info("Submitted worker job %s.", job.submit())
        return job

    fleet = (
        Fleet(launch, batch.jobs, batch.cores) if batch else Fleet(launch, profile.worker_count, 1)
    )
    cleanup.callback(fleet.close)
    return Pool(client, profile, fleet)


def _scheduler(profile: Managed, security: Security) -> SpecCluster:
    options: dict[str, Any] = {
        "host": scheduler_host(profile) if isinstance(profile, Batch) else _LOOPBACK,
        "port": 0,
        "protocol": "tls://" if profile.tls else "tcp://",
        "security": security,
        "dashboard": profile.dashboard,
        "dashboard_address": f"{_LOOPBACK}:0",
    }
    spec = {"cls": Scheduler, "options": options}
    cluster = SpecCluster(scheduler=spec, security=security, silence_logs=logging.CRITICAL)
    scheduler: Any = cluster.scheduler
    if profile.dashboard:
        logger.warning(
            "the dashboard is open to this machine's users at %s",
            f"http://{_LOOPBACK}:{scheduler.http_server.port}/status",
        )
    else:
        cluster.sync(_stop_serving, scheduler)
    return cluster


async def _stop_serving(scheduler: Any) -> None:
    scheduler.http_server.stop()


def scheduler_host(profile: Batch) -> str:
    """The one address at which the scheduler listens."""
    if not profile.scheduler_interface:
        return socket.gethostbyname(socket.gethostname())
    try:
        return str(get_ip_interface(profile.scheduler_interface))
    except ValueError as error:
        raise InputError(f"scheduler_interface: {error}") from None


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
