"""How long batches are and how often results are saved, for a given number of workers.

Short batches and frequent saves let a kill lose little. But each costs the driver time, so both
grow with the number of workers that it must feed.
"""

from typing import NamedTuple

# What a Dask task costs the driver and its scheduler, rounded up from benchmarks/scale.py.
_TASK_SECONDS = 0.007
# The rest is chosen by judgement. Tasks may take this share of the driver's time, which leaves
# enough for storing their cells.
_TASKS_SHARE = 0.35
_LEAST_BATCH_SECONDS, _LEAST_SAVE_SECONDS = 0.5, 1.0


class Pace(NamedTuple):
    """The timings of a driver with so many workers."""

    workers: int

    @property
    def batch_seconds(self) -> float:
        """The usual length of a batch."""
        return max(self.workers * _TASK_SECONDS / _TASKS_SHARE, _LEAST_BATCH_SECONDS)

    @property
    def save_seconds(self) -> float:
        """The time between saves."""
        return max(self.batch_seconds / 2, _LEAST_SAVE_SECONDS)

    def next_batch_seconds(self, seconds_left: float) -> float:
        """Batches shrink towards the end of the work, so that the workers finish together.

        They stay long enough for the driver to keep up.
        """
        shrunk = max(seconds_left / (4 * self.workers), (self.workers - 2) * _TASK_SECONDS)
        return min(shrunk, self.batch_seconds)


def cut_off(seconds: float) -> float:
    """When a worker cuts short a batch that was meant to take so long."""
    return 1.25 * seconds + 1.4
