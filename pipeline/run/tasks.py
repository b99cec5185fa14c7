"""What runs on a worker: a batch of tasks, each of which can fail without harming the others."""

import logging
import pickle
import time
import warnings
from contextlib import closing
from typing import Any, NamedTuple

from distributed import get_worker
from distributed.utils import sync

from engine import AccuracyWarning, InputError
from pipeline.errors import RunError
from pipeline.run.watchdog import TOPIC, watched
from pipeline.version import VERSION
from sweeps.kinds.base import Kind, Result

# A batch is cut short at four times its intended length, so that results are saved often.
_MOST_BATCH_SECONDS = 2.0
STARTED = "popdesign-begun"  # the key of the scheduler's note that a batch has been started
_warmed: list[Kind] = []


class TaskResult(NamedTuple):
    """What a task computed, or as a string the reason that it failed."""

    value: Result | str
    seconds: float = 0.0


class BatchResult(NamedTuple):
    """The results of the first tasks of a batch, and the warnings that they raised.

    There are no results if the batch was started before, by a worker that has since died.
    """

    results: list[TaskResult]
    warnings: set[str]


def run_batch(version: str, request: bytes) -> BatchResult:
    """Compute tasks in order, until they or the batch's time run out.

    `request` is a pickle of the kind, the inputs of the tasks, their limits, and whether the
    scheduler reruns lost batches. This function's module, name and signature must never change, so
    that a worker of any release can refuse a driver of another.
    """
    if version != VERSION:
        raise RunError(
            f"the worker at {get_worker().address} has popdesign {VERSION}, but this run has "
            f"{version}. Install the same version on both."
        )
    kind, inputs, limits, reruns = pickle.loads(request)
    if reruns and not _is_first_attempt():
        return BatchResult([], set())
    _warm_up(kind)
    results, deadline = [], time.perf_counter() + _MOST_BATCH_SECONDS
    with closing(watched(inputs, limits)) as each, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        for task_input in each:
            results.append(run_task(kind, task_input))
            if time.perf_counter() > deadline:
                break
    return BatchResult(results, {str(w.message) for w in caught if w.category is AccuracyWarning})


def run_task(kind: Kind, task_input: Any) -> TaskResult:
    """Compute one cell, probe or trial."""
    start = time.perf_counter()
    try:
        result: Result | str = kind.compute(task_input)
    except InputError as error:
        result = str(error)
    except MemoryError:
        result = "ran out of memory"
    except Exception as error:
        result = f"{type(error).__name__}: {error}"
    return TaskResult(result, time.perf_counter() - start)


def _is_first_attempt() -> bool:
    """Refusing a rerun lets a bad cell kill only one worker. The note goes with the batch."""
    worker = get_worker()
    keys = [worker.get_current_task(), STARTED]
    if sync(worker.loop, worker.scheduler.get_metadata, keys=keys, default=False):
        return False
    sync(worker.loop, worker.scheduler.set_metadata, keys=keys, value=True)
    return True


class _ToDriver(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        get_worker().log_event(TOPIC, {"note": record.getMessage()})


def _warm_up(kind: Kind) -> None:
    """Load the kernels, once for each sweep. The driver is told if they must be compiled."""
    if kind in _warmed:
        return
    _warmed.append(kind)
    logger, handler = logging.getLogger("engine"), _ToDriver()
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        kind.warm_up()
    finally:
        logger.removeHandler(handler)
