"""Workers as child processes."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

from popdesign.pipeline.cluster.network import WORKER_ENVIRONMENT, WORKER_MODULE
from popdesign.pipeline.cluster.supervisors.base import Death, JobSupervisor, Workers, log_tail
from popdesign.pipeline.errors import disk_errors

# Workers start a few at a time, because the driver has results to collect and signals to heed.
_MOST_STARTS = 16
_STOPPED = (0, -signal.SIGTERM, -signal.SIGINT, -signal.SIGHUP)


class LocalSupervisor(JobSupervisor):
    """Starts each worker afresh. The multiprocessing module would run the user's script again."""

    def __init__(self, folder: Path, most_workers: int) -> None:
        super().__init__()
        self._folder, self._most_workers = folder, most_workers
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        self._deaths: dict[str | None, Death] = {}

    def maintain(self, workers: Workers, wanted: int) -> list[str]:
        """Replace the workers that have gone, as far as there is work for them."""
        addresses = super().maintain(workers, wanted)
        for name, process in list(self._processes.items()):
            if (status := process.poll()) is not None or self._is_overdue(name):
                self._deaths[name] = Death.OUTSIDE if status in (None, *_STOPPED) else Death.CRASH
                self._end(name)
                if name not in self._jobs:
                    self._note_failed_start(name, log_tail(self._folder / f"{name}.log") or "")
        if error := self._failure_to_start():
            raise error
        for _ in range(min(min(wanted, self._most_workers) - len(self._processes), _MOST_STARTS)):
            self._start(f"worker{len(self._launched)}")
        return addresses

    def cause_of_death(self, address: str, since: float) -> Death | None:
        """Tell the cause from the worker's exit status."""
        return self._deaths.get(self._job_of[address])

    def explain_no_workers(self) -> str:
        """Suggest a longer wait, since starting can be slow on a busy machine."""
        return "If this machine is that busy, raise worker_timeout in a cluster file."

    def close(self) -> None:
        """Kill the workers, which hold nothing worth saving."""
        for name in list(self._processes):
            self._end(name)

    def _start(self, name: str) -> None:
        self._launched[name] = time.monotonic()
        with disk_errors(self._folder), (self._folder / f"{name}.log").open("wb") as log:
            self._processes[name] = subprocess.Popen(
                [sys.executable, "-m", WORKER_MODULE, self._folder, name, "--child"],
                env=os.environ | WORKER_ENVIRONMENT,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                start_new_session=True,  # Ctrl-C is for the driver, which saves first
            )

    def _end(self, name: str) -> None:
        process = self._processes.pop(name)
        process.kill()
        process.communicate()
