"""What a scheduler and its workers agree on: Dask's settings, and a private folder of keys."""

import json
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypedDict

from distributed import Security

from pipeline.errors import disk_errors, real_paths
from pipeline.processes import is_alive, process_tag

WORKER_FILE = "worker.json"
PREFIX = ".popdesign-run-"
_STORES_FILE = "stores.json"

# Dask would keep its last thousand messages on each connection, with the cells in them.
NO_MESSAGE_LOG = {"distributed.admin.low-level-log-length": 0}
DASK_CONFIG = {
    # The driver decides what to try again after a death.
    "distributed.scheduler.allowed-failures": 0,
    # Many shared file systems have no locks.
    "distributed.worker.use-file-locking": False,
    # Logs would be served in plain HTTP, even under TLS.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    **NO_MESSAGE_LOG,
    # Dask's self-monitoring would take several per cent of each core.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.scheduler.active-memory-manager.start": False,
}

# Set before a worker starts: one thread each, and no user's engine.py in place of ours.
WORKER_ENVIRONMENT = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "NUMBA")}
WORKER_ENVIRONMENT["PYTHONSAFEPATH"] = "1"


class WorkerSettings(TypedDict):
    """What a worker reads from WORKER_FILE in the run's private folder."""

    scheduler: str
    interfaces: str  # the driver's, for the message if the worker cannot reach it
    tls: bool
    host: str | None
    interface: str | None
    path: list[str]  # the driver's sys.path


@contextmanager
def private_folder(parent: Path, stores: Sequence[Path]) -> Iterator[Path]:
    """Make a folder that only this user can read, for the run that holds these stores."""
    remove_stale_folders(parent, ())
    with disk_errors(parent):
        folder = Path(tempfile.mkdtemp(prefix=f"{PREFIX}{process_tag()}.", dir=parent)).absolute()
    try:
        with disk_errors(parent):
            (folder / _STORES_FILE).write_text(json.dumps(real_paths(stores), default=str))
        yield folder
    finally:
        remove_folder(folder)


def remove_stale_folders(parent: Path, stores: Sequence[Path]) -> None:
    """Remove the folders whose driver has died on this host, or held a store that we now hold."""
    for folder in parent.glob(f"{PREFIX}*"):
        theirs = []
        with suppress(OSError, ValueError):
            theirs = json.loads((folder / _STORES_FILE).read_bytes())
        if is_alive(folder.name) is False or any(
            str(store) in theirs for store in real_paths(stores)
        ):
            remove_folder(folder)


def remove_folder(folder: Path) -> None:
    """Rename the folder first, since jobs that are ending still write their marks in it."""
    with suppress(OSError):
        folder = folder.rename(f"{folder}-")
    shutil.rmtree(folder, ignore_errors=True)


def create_keys(folder: Path) -> Security:
    """Make a new self-signed key, which only this run's processes hold."""
    made = Security.temporary()
    with disk_errors(folder.parent):
        (folder / "cert.pem").write_text(made.tls_worker_cert)
        (folder / "key.pem").write_text(made.tls_worker_key)
    return security_from(folder)


def security_from(folder: Path) -> Security:
    """Load the run's key, which the client, the scheduler and the workers all use."""
    files = {"cert": str(folder / "cert.pem"), "key": str(folder / "key.pem")}
    roles = ("client", "scheduler", "worker")
    keys = {f"tls_{role}_{part}": file for role in roles for part, file in files.items()}
    return Security(require_encryption=True, tls_ca_file=files["cert"], **keys)
