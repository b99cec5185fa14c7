"""Limits on one cell's time and memory.

Compiled code cannot be interrupted, so the worker tells the driver why, and exits.
"""

import os
import threading
import time
from typing import NamedTuple, Self, TypedDict

import psutil
from distributed import Worker, get_worker

from pipeline.wording import duration, size

TOPIC = "popdesign"  # of the Dask events that workers send to the driver
_EXIT_STATUS = (
    199  # above 128, like a death by a signal, so that a job's script restarts the worker
)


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
    """A thread that watches the batch which enters this context."""

    def __init__(self, limits: Limits) -> None:
        self._limits, self._finished = limits, threading.Event()
        self._current = (0, time.monotonic())

    def __enter__(self) -> Self:
        if any(self._limits):
            worker = get_worker()
            key = worker.get_current_task()
            threading.Thread(target=self._monitor, args=(worker, key), daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._finished.set()

    def watch(self, index: int) -> None:
        """Note that the batch has moved on to the task with this index."""
        self._current = (index, time.monotonic())

    def _monitor(self, worker: Worker, key: object) -> None:
        while not self._finished.wait(0.1):
            index, since = self._current
            if reason := self._exceeded(time.monotonic() - since):
                event = LimitEvent(task=key, worker=worker.address, index=index, reason=reason)
                worker.log_event(TOPIC, event)
                time.sleep(0.3)  # for the message to leave
                os._exit(_EXIT_STATUS)

    def _exceeded(self, seconds: float) -> str | None:
        most_seconds, most_memory = self._limits
        if most_seconds and seconds > most_seconds:
            return f"ran out of time: the limit for a cell is {duration(most_seconds)}"
        if most_memory and psutil.Process().memory_info().rss > most_memory:
            return f"ran out of memory: the limit for a worker is {size(most_memory)}"
        return None
