"""Watching workers come and go, and telling why one has died."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path
from typing import NotRequired, TypedDict

from popdesign.pipeline.cluster.systems.commands import MOST_TRIES
from popdesign.pipeline.errors import RunError

# A job or a nanny has this long to restart a worker. After that, its node is taken for dead.
ABSENCE_SECONDS = 60.0
# Rounds of jobs. Once any worker has come, a bad node is likelier than a bad set-up.
_MOST_LATER_FAILED_STARTS = 10


class WorkerInfo(TypedDict):
    """The part that we use of the scheduler's description of a worker."""

    name: object
    nanny: NotRequired[str | None]


Workers = Mapping[str, WorkerInfo]  # by address


class Death(Enum):
    """What a worker's death says of the one cell that it was computing."""

    CRASH = auto()  # the worker died alone
    WALLTIME = auto()  # the cell had a whole job to itself
    OUTSIDE = auto()  # the job was stopped, ran out early or was cut off, through no cell's fault


@dataclass
class Presence:
    """When a worker, or any worker of a job, was first and last connected."""

    first: float
    last: float


class Supervisor:
    """Watches workers that someone else starts. The job of such a worker is its Dask nanny."""

    def __init__(self) -> None:
        self._job_of: dict[str, str | None] = {}
        self._workers: dict[str, Presence] = {}
        self._jobs: dict[str, Presence] = {}
        # Absences are measured up to here, so that a driver's own pause makes none.
        self._observed = time.monotonic()

    def maintain(self, workers: Workers, wanted: int) -> list[str]:
        """Keep up to `wanted` workers coming. Returns those at hand, the youngest first."""
        now = time.monotonic()
        for address, worker in workers.items():
            self._workers.setdefault(address, Presence(now, now)).last = now
            if job := self._job_of.setdefault(address, self._job_name(worker)):
                self._jobs.setdefault(job, Presence(now, now)).last = now
        self._observed = now
        return sorted(workers, key=lambda address: -self._workers[address].first)

    def cause_of_death(self, address: str, since: float) -> Death | None:
        """Why a worker that was given a cell at `since` died. None if that is not known yet."""
        job, died = self._job_of[address], self._workers[address].last
        others = (self._workers[other] for other, its in self._job_of.items() if its == job)
        if not job or any(0 < other.first - died < ABSENCE_SECONDS for other in others):
            return Death.CRASH
        return Death.OUTSIDE if self._observed - died > ABSENCE_SECONDS else None

    def explain_no_workers(self) -> str:
        """Say what to do if no worker comes."""
        return "Check that the scheduler has workers, or raise worker_timeout in the cluster file."

    def close(self) -> None:
        """Leave nothing running or queued."""

    def _job_name(self, worker: WorkerInfo) -> str | None:
        return worker.get("nanny")


class JobSupervisor(Supervisor):
    """Watches workers that we start. Each is named after its job, with a dot and a suffix.

    Dask's own scaling stalls once jobs reach their walltime, and only logs a job that is refused.
    """

    def __init__(self) -> None:
        super().__init__()
        self._failed_starts, self._last_failed_start = 0, -math.inf
        self._start_failure = ""
        self._launched: dict[str, float] = {}

    def maintain(self, workers: Workers, wanted: int) -> list[str]:
        """Also reset the count of failed starts, if any worker shows that jobs can start."""
        if workers:
            self._failed_starts = 0
        return super().maintain(workers, wanted)

    def _job_name(self, worker: WorkerInfo) -> str:
        return str(worker["name"]).partition(".")[0]

    def _is_present(self, job: str) -> bool:
        return job in self._jobs and self._jobs[job].last >= self._observed

    def _is_overdue(self, job: str) -> bool:
        return job in self._jobs and self._observed - self._jobs[job].last > ABSENCE_SECONDS

    def _note_failed_start(self, job: str, reason: str) -> None:
        """A job ended before it connected. Jobs that were waiting together count as one."""
        self._start_failure = reason
        if self._launched[job] > self._last_failed_start:
            self._failed_starts += 1
            self._last_failed_start = time.monotonic()

    def _failure_to_start(self) -> RunError | None:
        if self._failed_starts < (_MOST_LATER_FAILED_STARTS if self._jobs else MOST_TRIES):
            return None
        return RunError(f"workers end before they connect. The last one {self._start_failure}")


def log_tail(log: Path) -> str | None:
    """The end of a log. The last line of a traceback is the one that says what went wrong."""
    try:
        lines = log.read_text(errors="replace").strip().splitlines()
    except OSError:
        return None
    return f"said:\n  {lines[-1] if lines else 'nothing'}"
