"""Limits on one cell's time and memory.

Compiled code cannot be interrupted, so the worker tells the driver why, and exits.
"""

import os
import threading
import time
from typing import NamedTuple, Self

import psutil
from distributed import Worker, get_worker

from pipeline.wording import duration, size

TOPIC = "popdesign"
EXIT_STATUS = 199


class Limits(NamedTuple):
    """For one cell or probe. None is no limit."""

    seconds: float | None = None
    memory: int | None = None


class Watchdog:
    """Watches the task that enters it."""

    def __init__(self, limits: Limits) -> None:
        self._limits, self._finished = limits, threading.Event()
        self._current = (0, time.monotonic())

    def __enter__(self) -> Self:
        if any(self._limits):
            worker = get_worker()
            task = worker.get_current_task()
            threading.Thread(target=self._monitor, args=(worker, task), daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._finished.set()

    def watch(self, index: int) -> None:
        """The task has moved on to this question."""
        self._current = (index, time.monotonic())

    def _monitor(self, worker: Worker, task: object) -> None:
        while not self._finished.wait(0.1):
            index, since = self._current
            if reason := self._breach(time.monotonic() - since):
                worker.log_event(
                    TOPIC,
                    {"task": task, "worker": worker.address, "index": index, "reason": reason},
                )
                time.sleep(0.3)  # for the message to leave
                os._exit(EXIT_STATUS)

    def _breach(self, seconds: float) -> str | None:
        most_seconds, most_memory = self._limits
        if most_seconds and seconds > most_seconds:
            return f"ran out of time: the limit for a cell is {duration(most_seconds)}"
        if most_memory and psutil.Process().memory_info().rss > most_memory:
            return f"ran out of memory: the limit for a worker is {size(most_memory)}"
        return None
