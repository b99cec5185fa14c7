"""The cells still to be computed, grouped into problems so that shared work is done once."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from engine.arrays import Floats, Integers
from pipeline.store.arrays.contents import Contents
from pipeline.store.layout import SECONDS, Layout, Status, cell_shape, to_cells
from sweeps.grid import Grid
from sweeps.kinds.base import Cell, Result
from sweeps.revisions import ENGINE_REVISION, REVISION

# Cells that are cheaper than this go in the order of the store, so that each save touches few
# chunks. It is chosen by judgement: such cells are too short to keep one worker busy at the end.
_CHEAP_SECONDS = 0.01


class WorkList:
    """The pending cells of a store, as problems that are numbered from 0, the costly ones first.

    Cells that differ only by a scaling of time are one problem. Everything is kept in arrays, since
    there may be millions of cells.
    """

    def __init__(self, layout: Layout, contents: Contents, grid: Grid) -> None:
        self.layout = layout
        cells = np.flatnonzero(contents.status == Status.PENDING)
        columns, time_scales = layout.kind.shared(layout.columns(cells))
        first, problem_of = _distinct(list(columns.values()))
        costs = grid.costs(layout.axes).flat[cells[first]].astype(float)
        order = np.lexsort((first, -np.log2(np.maximum(costs / _CHEAP_SECONDS, 1)).astype(int)))
        problem_of = np.argsort(order)[problem_of]
        by_problem = np.argsort(problem_of, kind="stable")

        self.costs: Floats = costs[order]
        self.cell_count = len(cells)
        self._columns = {name: values[first[order]] for name, values in columns.items()}
        self._cells, self._time_scales = cells[by_problem], time_scales[by_problem]
        self._bounds = np.searchsorted(problem_of[by_problem], np.arange(len(order) + 1))

    def __len__(self) -> int:
        return len(self.costs)

    def inputs(self, problems: Sequence[int]) -> list[Cell]:
        """The cell to compute for each problem."""
        return to_cells({name: values[problems] for name, values in self._columns.items()})

    def cells(self, problem: int) -> Integers:
        """The flat positions of the cells that share a problem."""
        return self._cells[self._bounds[problem] : self._bounds[problem + 1]]

    def expand(
        self, problems: Sequence[int], results: Sequence[Result], seconds: Sequence[float]
    ) -> tuple[Integers, dict[str, Floats]]:
        """Return the cells of these problems and their variables. Cells share a problem's time.

        A result names its revision only if it may rest on the records of an earlier one.
        """
        starts = self._bounds[problems]
        sizes = self._bounds[np.add(problems, 1)] - starts
        members = np.repeat(starts - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum())
        values = {SECONDS.name: np.repeat(np.divide(seconds, sizes), sizes)}
        revisions = np.array([r.get(ENGINE_REVISION.name, REVISION) for r in results], float)
        values[ENGINE_REVISION.name] = np.repeat(revisions, sizes)
        for variable in (v for v in self.layout.variables if v not in (ENGINE_REVISION, SECONDS)):
            rows = _padded([result[variable.name] for result in results], cell_shape(variable))
            factors = self._time_scales[members] ** variable.time_power
            values[variable.name] = (np.repeat(rows, sizes, axis=0).T * factors).T
        return self._cells[members], values


def _distinct(columns: list[Floats]) -> tuple[Integers, Integers]:
    """The first of each set of equal rows, and the set that each row is in."""
    order = np.lexsort(columns)
    is_first = np.arange(len(order)) == 0
    for column in columns:
        is_first[1:] |= np.diff(column[order]) != 0
    return order[is_first], (np.cumsum(is_first) - 1)[np.argsort(order)]


def _padded(values: Sequence[ArrayLike], shape: tuple[int, ...]) -> Floats:
    """Stack the values as rows of this shape, padded with NaN."""
    if not shape:
        return np.array(values, float)
    rows = np.full((len(values), *shape), np.nan)
    for row, value in zip(rows, values, strict=True):
        array = np.asarray(value, float)
        row[tuple(map(slice, array.shape))] = array
    return rows
