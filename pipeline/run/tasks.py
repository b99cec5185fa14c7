"""What runs on a worker: a batch of tasks, each of which can fail without harming the others."""

import functools
import logging
import math
import pickle
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from distributed import get_worker
from distributed.utils import sync
from numpy.typing import ArrayLike

from popdesign import __version__
from popdesign.engine.arrays import Floats
from popdesign.engine.compiled import notice
from popdesign.engine.design.drops.brackets import Wanted
from popdesign.engine.errors import InputError
from popdesign.pipeline.errors import RunError
from popdesign.pipeline.run.watchdog import TOPIC, Limits, Watchdog
from popdesign.pipeline.store.layout import SECONDS, cell_shape
from popdesign.sweeps.grid import to_cells
from popdesign.sweeps.kinds.base import Axes, Cell, Kind, Result, Search, Variable, count_of
from popdesign.sweeps.kinds.replicated import Trial
from popdesign.sweeps.models import model_from
from popdesign.sweeps.revisions import ENGINE_REVISION, REVISION

STARTED = "popdesign-begun"  # the key of the scheduler's note that a batch has been started
_warmed: list[Kind] = []
_FIRST_CELLS = 16  # for `compute_many`; later calls take more, as long as they are brief
_BRIEF_SECONDS = 0.02  # so that neither the end of the batch nor a cell's limit is overrun


class TaskResult(NamedTuple):
    """What a task computed, or as a string the reason that it failed."""

    value: Result | str
    seconds: float = 0.0


class Cells(NamedTuple):
    """Whole cells to compute, as one array for each axis, and the variables that are wanted."""

    columns: Axes
    variables: list[Variable]


class CellResults(NamedTuple):
    """The results of whole cells, stacked by the worker to spare the driver.

    Attributes:
        rows: Each variable, with a row for each cell that is done.
        failures: The reason for each cell that failed, by its place among the cells.
        probes: If the last cell is a search that was cut short, the probes that it has made.
    """

    rows: dict[str, Floats]
    failures: dict[int, str]
    probes: dict[float, TaskResult] | None = None


class BatchResult(NamedTuple):
    """The results of the first tasks of a batch.

    No task is computed if the batch was started before, by a worker that has since died.
    """

    computed: int
    results: list[TaskResult] | CellResults
    seconds: float


def stacked(
    kind: Kind, cells: Cells, first: Mapping[str, Floats], results: Sequence[TaskResult]
) -> CellResults:
    """The results of the first of these cells: the rows of some, and then those of some more.

    A result names its revision only if it may rest on the records of an earlier one.
    """
    offset = len(first.get(SECONDS.name, ()))
    numbered = list(enumerate(results, offset))
    failures = {i: value for i, (value, _) in numbered if isinstance(value, str)}
    done = {
        i: {ENGINE_REVISION.name: REVISION, **value, SECONDS.name: seconds}
        for i, (value, seconds) in numbered
        if not isinstance(value, str)
    }
    rows = {
        v.name: _padded([one[v.name] for one in done.values()], cell_shape(v))
        for v in cells.variables
        if not v.is_derived
    }
    rows |= {name: np.concatenate([some, rows[name]]) for name, some in first.items()}
    if len(places := np.append(np.arange(offset), np.array(list(done), np.int64))):
        rows |= kind.derived({name: x[places] for name, x in cells.columns.items()}, rows)
    return CellResults(rows, failures)


def _padded(values: Sequence[ArrayLike] | Floats, shape: tuple[int, ...]) -> Floats:
    if not shape:
        return np.array(values, float)
    rows = np.full((len(values), *shape), np.nan)
    parts = [(slice(None), values)] if isinstance(values, np.ndarray) else enumerate(values)
    for where, value in parts:
        rows[where][tuple(map(slice, np.shape(value)))] = value
    return rows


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
    if version != __version__:
        raise RunError(
            f"the worker at {get_worker().address} has popdesign {__version__}, but this run has "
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
    origin, results, probes = time.perf_counter(), list[TaskResult](), None
    deadline, first, rows = origin + seconds, 0, dict[str, Floats]()
    if isinstance(inputs, Cells):
        first, rows = _in_bulk(kind, inputs, deadline, begin)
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
    return BatchResult(first + len(results) + bool(probes), sent, time.perf_counter() - origin)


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
    origin = time.perf_counter()
    try:
        cell = task_input.cell if isinstance(task_input, Trial) else task_input
        result: Result | str = kind.at(cell).compute(task_input)
    except InputError as error:
        result = str(error)
    except MemoryError:
        result = "ran out of memory"
    except Exception as error:
        result = f"{type(error).__name__}: {error}"
    return TaskResult(result, time.perf_counter() - origin)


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


def _in_bulk(
    kind: Kind, cells: Cells, deadline: float, begin: Callable[[int], None]
) -> tuple[int, dict[str, Floats]]:
    """Return how many cells were computed, and their rows of each variable that is not derived."""
    total, done, size = count_of(cells.columns), 0, _FIRST_CELLS
    variables, parts = [v for v in cells.variables if not v.is_derived], []
    while done < total and (not done or time.perf_counter() < deadline):
        begin(done)
        origin, size = time.perf_counter(), min(size, total - done)
        found = kind.compute_many(
            {name: x[done : done + size] for name, x in cells.columns.items()}
        )
        if found is None:
            break
        seconds = time.perf_counter() - origin
        found |= {
            SECONDS.name: np.full(size, seconds / size),
            ENGINE_REVISION.name: np.full(size, REVISION),
        }
        parts.append([_padded(found[v.name], cell_shape(v)) for v in variables])
        done, size = done + size, 4 * size if seconds < _BRIEF_SECONDS else size
    stacks = map(np.concatenate, zip(*parts, strict=True))
    return done, dict(zip((v.name for v in variables), stacks, strict=False))
