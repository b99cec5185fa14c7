"""The cells still to be computed, grouped into problems so that shared work is done once."""

from collections.abc import Sequence

import numpy as np

from engine.arrays import Floats, Integers
from pipeline.store.arrays.contents import Contents
from pipeline.store.layout import SECONDS, Layout, Status, cell_shape
from sweeps.grid import Grid
from sweeps.kinds.base import Cell, Result

# Cheaper cells go in the order of the store, which fills chunks one after another.
_CHEAP_SECONDS = 0.01


class WorkList:
    """Problems are numbered from 0, the costly ones first. All is kept in arrays."""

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
        self._columns = {name: values[first[order]] for name, values in columns.items()}
        self._cells, self._time_scales = cells[by_problem], time_scales[by_problem]
        self._bounds = np.searchsorted(problem_of[by_problem], np.arange(len(order) + 1))

    def __len__(self) -> int:
        return len(self.costs)

    @property
    def cell_count(self) -> int:
        """How many cells the problems stand for."""
        return len(self._cells)

    def inputs(self, problems: Sequence[int]) -> list[Cell]:
        """The cell to compute for each problem."""
        rows = zip(*(values[problems].tolist() for values in self._columns.values()), strict=True)
        return [dict(zip(self._columns, row, strict=True)) for row in rows]

    def cells(self, problem: int) -> Integers:
        """The flat positions of the cells that share a problem."""
        return self._cells[self._bounds[problem] : self._bounds[problem + 1]]

    def expand(
        self, problems: Sequence[int], results: Sequence[Result], seconds: Sequence[float]
    ) -> tuple[Integers, dict[str, Floats]]:
        """The cells that these problems stand for, and their variables. They share the seconds."""
        starts = self._bounds[problems]
        sizes = self._bounds[np.add(problems, 1)] - starts
        members = np.repeat(starts - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum())
        values = {SECONDS.name: np.repeat(np.divide(seconds, sizes), sizes)}
        for variable in self.layout.variables[:-1]:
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


def _padded(values: list[object], shape: tuple[int, ...]) -> Floats:
    if not shape:
        return np.array(values, float)
    rows = np.full((len(values), *shape), np.nan)
    for row, value in zip(rows, values, strict=True):
        array = np.asarray(value, float)
        row[tuple(map(slice, array.shape))] = array
    return rows
