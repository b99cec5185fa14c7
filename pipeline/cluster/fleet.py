"""Keeps enough jobs going, whether they are local processes or jobs in a queue.

Dask's own scaling stalls once jobs reach their walltime, and only logs a job that is refused.
"""

import itertools
import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from pipeline.errors import RunError

_MOST_FALSE_STARTS = 3
# Time for a job to restart a worker. After that, its node is taken for dead.
_ABSENCE_SECONDS = 60.0


class Job(Protocol):
    """Something that runs workers, whose names start with the job's and a dot."""

    log: Path

    def has_ended(self) -> bool:
        """Whether it is known to be over."""

    def cancel(self) -> None:
        """End it, or take it out of the queue."""


@dataclass
class _Member:
    job: Job
    last_seen: float | None = None


class Fleet:
    """At most `most_jobs` at once, with `cores` workers each."""

    def __init__(self, launch: Callable[[str], Job], most_jobs: int, cores: int) -> None:
        self._launch, self._most_jobs, self._cores = launch, most_jobs, cores
        self._members: dict[str, _Member] = {}
        self._names = (f"worker{serial}" for serial in itertools.count())
        self._false_starts = 0

    def tend(self, worker_names: Iterable[str], wanted_workers: int) -> None:
        """Replace the jobs that have gone, as far as there is work for them."""
        now, present = time.monotonic(), {name.partition(".")[0] for name in worker_names}
        for name, member in list(self._members.items()):
            if name in present:
                member.last_seen, self._false_starts = now, 0
            elif member.job.has_ended() or now - (member.last_seen or now) > _ABSENCE_SECONDS:
                self._members.pop(name).job.cancel()
                self._false_starts += member.last_seen is None
                if self._false_starts >= _MOST_FALSE_STARTS:
                    raise RunError(
                        "workers end before they connect. The last one "
                        f"said:\n{_tail(member.job.log)}"
                    )
        wanted_jobs = min(self._most_jobs, math.ceil(wanted_workers / self._cores))
        # A few at a time: the driver has results to collect, and signals to heed.
        for _ in range(min(wanted_jobs - len(self._members), 16)):
            name = next(self._names)
            self._members[name] = _Member(self._launch(name))

    def close(self) -> None:
        """Leave nothing running or queued."""
        while self._members:
            self._members.popitem()[1].job.cancel()


def _tail(log: Path) -> str:
    try:
        lines = log.read_text(errors="replace").splitlines()
    except OSError:
        lines = []
    # The last line of a traceback is the one that says what went wrong.
    return "  " + (lines[-1] if lines else "nothing")
