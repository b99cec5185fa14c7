"""What tasks take to a worker, and what they bring back."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from engine.arrays import Floats
from pipeline.store.layout import SECONDS, cell_shape
from sweeps.kinds.base import Axes, Kind, Result, Variable
from sweeps.revisions import ENGINE_REVISION, REVISION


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
    """The results of the first tasks of a batch, and the warnings that they raised.

    No task is computed if the batch was started before, by a worker that has since died.
    """

    computed: int
    results: list[TaskResult] | CellResults
    seconds: float
    warnings: set[str]


def stacked(kind: Kind, cells: Cells, results: Sequence[TaskResult]) -> CellResults:
    """The results of the first of these cells.

    A result names its revision only if it may rest on the records of an earlier one.
    """
    failures = {i: value for i, (value, _) in enumerate(results) if isinstance(value, str)}
    done = {
        i: {ENGINE_REVISION.name: REVISION, **value, SECONDS.name: seconds}
        for i, (value, seconds) in enumerate(results)
        if not isinstance(value, str)
    }
    rows = {
        v.name: _padded([one[v.name] for one in done.values()], cell_shape(v))
        for v in cells.variables
        if not v.is_derived
    }
    if done:
        rows |= kind.derived({name: x[list(done)] for name, x in cells.columns.items()}, rows)
    return CellResults(rows, failures)


def _padded(values: Sequence[ArrayLike], shape: tuple[int, ...]) -> Floats:
    """Stack the values as rows of this shape, padded with NaN."""
    if not shape:
        return np.array(values, float)
    rows = np.full((len(values), *shape), np.nan)
    for row, value in zip(rows, values, strict=True):
        array = np.asarray(value, float)
        row[tuple(map(slice, array.shape))] = array
    return rows
