"""What a scheduler and its workers agree on: Dask's settings, and a private folder of keys."""

import json
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from pipeline.errors import disk_errors
from pipeline.processes import is_alive, process_tag

if TYPE_CHECKING:
    from distributed import Security

WORKER_FILE = "worker.json"
PREFIX = ".popdesign-run-"
_STORES_FILE = "stores.json"

DASK_CONFIG = {
    # The driver decides what to try again after a death.
    "distributed.scheduler.allowed-failures": 0,
    # Many shared file systems have no locks.
    "distributed.worker.use-file-locking": False,
    # Logs would be served in plain HTTP, even under TLS.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    # Dask's self-monitoring would take several per cent of each core.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.scheduler.active-memory-manager.start": False,
}

# Set before a worker starts: one thread each, and no user's engine.py in place of ours.
WORKER_ENVIRONMENT = dict.fromkeys(
    [
        "OMP_NUM_THREADS",
        "OPENBLAS_NUM_THREADS",
        "MKL_NUM_THREADS",
        "NUMBA_NUM_THREADS",
        "PYTHONSAFEPATH",
    ],
    "1",
)


@contextmanager
def private_folder(parent: Path, stores: Sequence[Path]) -> Iterator[Path]:
    """A folder that only this user can read, for the run that holds these stores."""
    remove_stale_folders(parent, ())
    with disk_errors(parent):
        folder = Path(tempfile.mkdtemp(prefix=f"{PREFIX}{process_tag()}.", dir=parent)).absolute()
    try:
        with disk_errors(parent):
            (folder / _STORES_FILE).write_text(json.dumps(list(map(str, stores))))
        yield folder
    finally:
        remove_folder(folder)


def remove_stale_folders(parent: Path, stores: Sequence[Path]) -> None:
    """Those whose driver has died on this host, or once held a store that we now hold."""
    for folder in parent.glob(f"{PREFIX}*"):
        theirs = []
        with suppress(OSError, ValueError):
            theirs = json.loads((folder / _STORES_FILE).read_bytes())
        if is_alive(folder.name) is False or any(str(store) in theirs for store in stores):
            remove_folder(folder)


def remove_folder(folder: Path) -> None:
    """By another name, since jobs that are ending still put their marks in it."""
    with suppress(OSError):
        folder = folder.rename(f"{folder}-")
    shutil.rmtree(folder, ignore_errors=True)


def create_keys(folder: Path) -> "Security":
    """A new self-signed key, which only this run's processes hold."""
    from distributed import Security

    made = Security.temporary()
    (folder / "cert.pem").write_text(made.tls_worker_cert)
    (folder / "key.pem").write_text(made.tls_worker_key)
    return security_from(folder)


def security_from(folder: Path) -> "Security":
    """The run's key, for every role."""
    from distributed import Security

    files = {"cert": str(folder / "cert.pem"), "key": str(folder / "key.pem")}
    roles = ("client", "scheduler", "worker")
    keys = {f"tls_{role}_{part}": file for role in roles for part, file in files.items()}
    return Security(require_encryption=True, tls_ca_file=files["cert"], **keys)
