"""What a scheduler and its workers agree on: Dask's settings, and a private folder of keys."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from filelock import FileLock

if TYPE_CHECKING:
    from distributed import Security

WORKER_FILE = "worker.json"
PREFIX = ".popdesign-run-"

DASK_CONFIG = {
    # The driver decides what to try again after a death.
    "distributed.scheduler.allowed-failures": 0,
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
def private_folder(parent: Path) -> Iterator[Path]:
    """A folder that only this user can read. Those left by killed runs are removed."""
    for stale in parent.glob(f"{PREFIX}*/{WORKER_FILE}"):
        with suppress(OSError), FileLock(stale.with_name("lock"), timeout=0):
            shutil.rmtree(stale.parent)
    folder = Path(tempfile.mkdtemp(prefix=PREFIX, dir=parent)).absolute()
    try:
        with FileLock(folder / "lock"):
            yield folder
    finally:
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
