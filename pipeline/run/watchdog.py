"""Limits on one cell's time and memory.

Compiled code cannot be interrupted, so the worker tells the driver why, and exits.
"""

import os
import threading
import time
from collections.abc import Generator, Iterable
from typing import NamedTuple, TypedDict

import psutil
from distributed import get_worker

from pipeline.wording import duration, size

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


def watched(inputs: Iterable[object], limits: Limits) -> Generator[object, None, None]:
    """Yield each input, while a thread checks the work on it. Closing this ends the thread."""
    worker, finished = get_worker(), threading.Event()
    key, current = worker.get_current_task(), (0, time.monotonic())

    def monitor() -> None:
        while not finished.wait(0.1):
            index, since = current
            if reason := _exceeded(limits, time.monotonic() - since):
                event = LimitEvent(task=key, worker=worker.address, index=index, reason=reason)
                worker.log_event(TOPIC, event)
                time.sleep(0.3)  # for the message to leave
                os._exit(_EXIT_STATUS)

    if any(limits):
        threading.Thread(target=monitor, daemon=True).start()
    try:
        for index, task_input in enumerate(inputs):
            current = (index, time.monotonic())
            yield task_input
    finally:
        finished.set()


def _exceeded(limits: Limits, seconds: float) -> str | None:
    if limits.seconds and seconds > limits.seconds:
        return f"ran out of time: the limit for a cell is {duration(limits.seconds)}"
    if limits.memory and psutil.Process().memory_info().rss > limits.memory:
        return f"ran out of memory: the limit for a worker is {size(limits.memory)}"
    return None
