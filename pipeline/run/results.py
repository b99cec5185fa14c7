"""What tasks take to a worker, and what they bring back."""

from collections.abc import Mapping, Sequence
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


def padded_rows(rows: Floats, shape: tuple[int, ...]) -> Floats:
    """Pad every row with NaN, to this shape."""
    padded = np.full((len(rows), *shape), np.nan)
    padded[tuple(map(slice, rows.shape))] = rows
    return padded


def _padded(values: Sequence[ArrayLike], shape: tuple[int, ...]) -> Floats:
    """Stack the values as rows of this shape, padded with NaN."""
    if not shape:
        return np.array(values, float)
    rows = np.full((len(values), *shape), np.nan)
    for row, value in zip(rows, values, strict=True):
        array = np.asarray(value, float)
        row[tuple(map(slice, array.shape))] = array
    return rows
