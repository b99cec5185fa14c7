"""Limits on one cell's time and memory.

Compiled code cannot be interrupted, so the worker tells the driver why, and exits.
"""

import os
import threading
import time
from typing import NamedTuple, Self, TypedDict

import psutil
from distributed import Worker, get_worker

from popdesign.pipeline.wording import duration, size

TOPIC = "popdesign"  # of the Dask events that workers send to the driver
# This is above 128, like a death by a signal, so that a job's script restarts the worker.
_EXIT_STATUS = 199


class LimitEvent(TypedDict):
    """A worker's notice that it is about to exit, because one task has exceeded a limit."""

    task: object  # Dask's key for the batch
    worker: str
    index: int  # of the task in its batch
    reason: str


class Limits(NamedTuple):
    """The most time and memory that one task may use. None is no limit."""

    seconds: float | None
    memory: int | None


class Watchdog:
    """A thread that checks the work on one task after another, for the length of a `with` block."""

    def __init__(self, limits: Limits) -> None:
        self._limits, self._finished = limits, threading.Event()
        self.begin(0)

    def begin(self, index: int) -> None:
        """Start the clock, for the task at this place in the batch."""
        self._current = index, time.monotonic()

    def __enter__(self) -> Self:
        if any(self._limits):
            worker = get_worker()
            arguments = worker, worker.get_current_task()
            threading.Thread(target=self._monitor, args=arguments, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._finished.set()

    def _monitor(self, worker: Worker, key: object) -> None:
        while not self._finished.wait(0.1):
            index, since = self._current
            if reason := _exceeded(self._limits, time.monotonic() - since):
                event = LimitEvent(task=key, worker=worker.address, index=index, reason=reason)
                worker.log_event(TOPIC, event)
                time.sleep(0.3)  # for the message to leave
                os._exit(_EXIT_STATUS)


def _exceeded(limits: Limits, seconds: float) -> str | None:
    if limits.seconds and seconds > limits.seconds:
        return f"ran out of time: the limit for a cell is {duration(limits.seconds)}"
    if limits.memory and psutil.Process().memory_info().rss > limits.memory:
        return f"ran out of memory: the limit for a worker is {size(limits.memory)}"
    return None
