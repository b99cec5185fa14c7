"""A worker process: `python -P -m popdesign.pipeline.cluster.worker FOLDER NAME`.

FOLDER is the run's private folder. The worker ends with its scheduler.
"""

import asyncio
import gc
import json
import os
import socket
import sys
import tempfile
import threading
from pathlib import Path

import dask
from distributed import Worker

from popdesign.engine.errors import InputError
from popdesign.pipeline.cluster import network
from popdesign.pipeline.cluster.network import LOOPBACK, interface_address


def main(folder: Path, name: str) -> None:
    """Serve until the scheduler goes. The last line of the log is shown if this fails."""
    try:
        settings = json.loads((folder / network.WORKER_FILE).read_text())
    except FileNotFoundError:
        sys.exit(
            f"{folder} is not there on {socket.gethostname()}. Either its run has ended, or --out "
            "is not on a file system that all nodes share."
        )
    sys.path += [entry for entry in settings["path"] if entry not in sys.path]
    dask.config.set(network.DASK_CONFIG)
    try:
        asyncio.run(_serve(settings, folder, name))
    except InputError as error:
        sys.exit(str(error))


async def _serve(settings: network.WorkerSettings, folder: Path, name: str) -> None:
    interface = settings["interface"]
    host = interface_address(interface, "worker_interface") if interface else settings["host"]
    # Dask wants a folder, but never spills to it. It is removed now, since a kill would leave it.
    with tempfile.TemporaryDirectory() as scratch:
        worker = Worker(
            settings["scheduler"],
            name=f"{name}.{os.getpid()}",
            host=host,
            nthreads=1,
            memory_limit=0,
            death_timeout=network.CONNECT_SECONDS,
            security=network.security_from(folder) if settings["tls"] else None,
            dashboard=False,
            dashboard_address=f"{LOOPBACK}:0",
            local_directory=scratch,
        )
    sys.path[:] = [entry for entry in sys.path if not entry.startswith(scratch)]
    try:
        await worker
    except (OSError, RuntimeError) as error:
        message = (
            f"{socket.gethostname()} cannot reach the driver at {settings['scheduler']} "
            f"({error.__cause__ or error}). If that is still running, set scheduler_interface in "
            "the cluster file to one that the nodes can reach. The driver has "
            f"{settings['interfaces']}.\n"
        )
        os.write(2, message.encode())
        os._exit(1)
    worker.http_server.stop()
    while worker.status.name == "running":
        await asyncio.sleep(0.2)
    os._exit(0)  # an orderly close would wait for the cell under way


def _end_with_driver(folder: Path) -> None:
    """Standard input closes when the driver's process ends, however it ends."""
    os.read(0, 1)
    network.remove_folder(folder)
    os._exit(0)


if __name__ == "__main__":
    gc.set_threshold(50_000)  # the imports that follow make many objects, and no garbage
    if "--child" in sys.argv[3:]:
        threading.Thread(target=_end_with_driver, args=(Path(sys.argv[1]),), daemon=True).start()
    main(Path(sys.argv[1]), sys.argv[2])
