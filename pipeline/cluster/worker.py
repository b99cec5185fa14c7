"""A worker process: `python -P -m pipeline.cluster.worker FOLDER NAME`.

FOLDER is the run's private folder. The worker ends with its scheduler.
"""

import asyncio
import json
import os
import shutil
import sys
import threading
from pathlib import Path
from typing import Any

from pipeline.cluster.network import DASK_CONFIG, WORKER_FILE, security_from


def main(folder: Path, name: str) -> None:
    """Serve until the scheduler goes."""
    import dask
    from distributed import Worker

    settings = json.loads((folder / WORKER_FILE).read_text())
    sys.path += [entry for entry in settings["path"] if entry not in sys.path]
    dask.config.set(DASK_CONFIG)

    async def serve() -> None:
        where: dict[str, Any] = settings["listen"]
        async with Worker(
            settings["scheduler"],
            name=f"{name}.{os.getpid()}",
            nthreads=1,
            memory_limit=0,
            death_timeout=60,
            security=security_from(folder) if settings["tls"] else None,
            dashboard=False,
            dashboard_address="127.0.0.1:0",
            local_directory=str(folder),
            **where,
        ) as worker:
            worker.http_server.stop()
            while worker.status.name == "running":
                await asyncio.sleep(0.2)
            os._exit(0)  # an orderly close would wait for the cell under way

    asyncio.run(serve())


def _end_with_driver(folder: Path) -> None:
    """Standard input closes when the driver's process ends, however it ends."""
    os.read(0, 1)
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)


if __name__ == "__main__":
    if "--child" in sys.argv[3:]:
        threading.Thread(target=_end_with_driver, args=(Path(sys.argv[1]),), daemon=True).start()
    main(Path(sys.argv[1]), sys.argv[2])
