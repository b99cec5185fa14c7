"""What runs on a worker: a batch of tasks, each of which can fail without harming the others."""

import functools
import logging
import math
import pickle
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

from distributed import get_worker
from distributed.utils import sync

from engine import InputError
from engine.arrays import Floats
from engine.compiled import notice
from engine.design.drops.brackets import Wanted
from pipeline.errors import RunError
from pipeline.run.bulk import in_bulk
from pipeline.run.results import BatchResult, CellResults, Cells, TaskResult, stacked
from pipeline.run.watchdog import TOPIC, Limits, Watchdog
from pipeline.version import VERSION
from sweeps.grid import to_cells
from sweeps.kinds.base import Cell, Kind, Result, Search
from sweeps.kinds.replicated import Trial
from sweeps.models import model_from

STARTED = "popdesign-begun"  # the key of the scheduler's note that a batch has been started
_warmed: list[Kind] = []


class Request(NamedTuple):
    """A batch, which is cut short after `seconds`. Some schedulers rerun a batch that is lost."""

    kind: Kind
    inputs: Cells | list[Any]
    seconds: float
    limits: Limits
    reruns: bool


def run_batch(version: str, request: bytes) -> BatchResult:
    """Compute tasks in order, until they or the batch's time run out.

    `request` is a pickled `Request`. This function's module, name and signature must never change,
    so that a worker of any release can refuse a driver of another.
    """
    if version != VERSION:
        raise RunError(
            f"the worker at {get_worker().address} has popdesign {VERSION}, but this run has "
            f"{version}. Install the same version on both."
        )
    kind, inputs, seconds, limits, reruns = pickle.loads(request)
    if reruns and not _is_first_attempt():
        return BatchResult(0, [], 0.0)
    with _compiling_noted():
        _warm_up(kind)
        with Watchdog(limits) as watchdog:
            return run_tasks(kind, inputs, seconds, watchdog.begin)


def run_tasks(
    kind: Kind,
    inputs: Cells | list[Any],
    seconds: float = math.inf,
    begin: Callable[[int], None] = lambda _: None,
) -> BatchResult:
    """Compute at least one task. `begin` is told its place before each cell, probe or trial."""
    start, results, probes = time.perf_counter(), list[TaskResult](), None
    deadline, first, rows = start + seconds, 0, dict[str, Floats]()
    if isinstance(inputs, Cells):
        first, rows = in_bulk(kind, inputs, deadline, begin)
        stop = first if first and time.perf_counter() > deadline else None
        tasks = to_cells({name: x[first:stop] for name, x in inputs.columns.items()})
    else:
        tasks = inputs
    for index, task in enumerate(tasks, first):
        begin(index)
        if isinstance(inputs, Cells) and isinstance(kind, Search):
            found = _run_search(kind, task, deadline, functools.partial(begin, index))
        else:
            found = run_task(kind, task)
        if not isinstance(found, TaskResult):
            probes = found
            break
        results.append(found)
        if time.perf_counter() > deadline:
            break
    sent: CellResults | list[TaskResult] = results
    if isinstance(inputs, Cells):
        sent = stacked(kind, inputs, rows, results)._replace(probes=probes)
    return BatchResult(first + len(results) + bool(probes), sent, time.perf_counter() - start)


def advance_search(
    kind: Search, cell: Cell, probes: Mapping[float, TaskResult]
) -> Wanted | TaskResult:
    """The probes wanted next, or the search's result. It fails if a probe that it needs has."""
    findings = {p: value for p, (value, _) in probes.items() if not isinstance(value, str)}
    if not isinstance(step := kind.at(cell).advance(cell, findings), Wanted):
        return TaskResult(step, sum(seconds for _, seconds in probes.values()))
    if failed := [p for p in step.needed if p in probes]:
        return TaskResult(f"at {kind.probed}={failed[0]!r}: {probes[failed[0]].value}")
    return step


def _run_search(
    kind: Search, cell: Cell, deadline: float, begin: Callable[[], None]
) -> TaskResult | dict[float, TaskResult]:
    """The result of a whole search, or its probes so far if time runs out."""
    probes: dict[float, TaskResult] = {}
    while isinstance(step := advance_search(kind, cell, probes), Wanted):
        for p in step.needed:
            if probes and time.perf_counter() > deadline:
                return probes
            begin()
            probes[p] = run_task(kind, {**cell, kind.probed: p})
    return step


def run_task(kind: Kind, task_input: Any) -> TaskResult:
    """Compute one cell, probe or trial."""
    start = time.perf_counter()
    try:
        cell = task_input.cell if isinstance(task_input, Trial) else task_input
        result: Result | str = kind.at(cell).compute(task_input)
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
    def emit(self, _record: logging.LogRecord) -> None:
        get_worker().log_event(TOPIC, {"compiling": True})


@contextmanager
def _compiling_noted() -> Iterator[None]:
    """Tell the driver if a kernel must be compiled."""
    logger, handler = notice.logger, _ToDriver()
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)


def _warm_up(kind: Kind) -> None:
    """Check the model and load the kernels, once for each sweep."""
    if kind not in _warmed:
        try:
            if file := kind.model_file:
                model_from(file)
        except InputError as error:
            raise RunError(f"on the worker at {get_worker().address}, {error}") from None
        _warmed.append(kind)
        for variant in kind.variants():
            variant.warm_up()
