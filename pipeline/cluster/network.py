"""What a scheduler and its workers agree on: an address, Dask's settings, and a folder of keys."""

import ipaddress
import json
import logging
import shutil
import socket
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypedDict

import psutil
from distributed import Security

from popdesign.engine.errors import InputError
from popdesign.pipeline.errors import disk_errors, real_paths
from popdesign.pipeline.processes import is_alive, process_tag

CONNECT_SECONDS = 30  # Dask's own default timeout for a connection
WORKER_MODULE = "popdesign.pipeline.cluster.worker"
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

# Set before a worker starts: one thread each, and no user's file in place of a library.
WORKER_ENVIRONMENT = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "NUMBA")}
WORKER_ENVIRONMENT["PYTHONSAFEPATH"] = "1"
logger = logging.getLogger(__name__)

LOOPBACK = "127.0.0.1"
# These lead to containers, virtual machines or a management controller, never to nodes.
_HOST_ONLY = ("docker", "virbr", "br-", "veth", "lxc", "lxd", "cni", "podman", "idrac", "usb")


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
        is_held = any(str(store) in theirs for store in real_paths(stores))
        if is_held or is_alive(folder.name) is False:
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


def interfaces() -> dict[str, list[str]]:
    """The IPv4 addresses of each of this host's interfaces that is up."""
    down = {name for name, state in psutil.net_if_stats().items() if not state.isup}
    found = {
        name: [entry.address for entry in entries if entry.family == socket.AF_INET]
        for name, entries in psutil.net_if_addrs().items()
    }
    return {name: addresses for name, addresses in found.items() if addresses and name not in down}


def describe_interfaces() -> str:
    """List the interfaces for a user who must choose one."""
    return ", ".join(f"{name} ({addresses[0]})" for name, addresses in interfaces().items())


def interface_address(name: str, setting: str) -> str:
    """The address of the interface that a setting names."""
    if addresses := interfaces().get(name):
        return addresses[0]
    raise InputError(
        f"{setting} is {name!r}, but {socket.gethostname()} has no such interface with an IPv4 "
        f"address. Choose from {describe_interfaces()}."
    )


def scheduler_host(interface: str | None) -> str:
    """The address of the interface, or else of the host's name if other hosts can reach that."""
    if interface:
        return interface_address(interface, "scheduler_interface")
    candidates = {
        address: name
        for name, addresses in interfaces().items()
        for address in addresses
        if not (ip := ipaddress.ip_address(address)).is_loopback and not ip.is_link_local
    }
    named = None
    with suppress(OSError):
        named = socket.gethostbyname(socket.gethostname())
    if named in candidates:
        return named
    if not candidates:
        return LOOPBACK
    # A cluster's own network is usually private.
    public_last = sorted(candidates, key=lambda a: not ipaddress.ip_address(a).is_private)
    chosen = min(public_last, key=lambda a: candidates[a].startswith(_HOST_ONLY))
    logger.info(
        "This host's name gives %s, which other hosts cannot reach. Workers will call %s, on %s; "
        "scheduler_interface in the cluster file chooses another.",
        *(named or "no address", chosen, candidates[chosen]),
    )
    return chosen
