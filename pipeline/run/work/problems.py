"""The pending cells of one partition, grouped into problems so that shared work is done once."""

from collections.abc import Mapping

import numpy as np

from engine.arrays import Floats, Integers
from pipeline.store.layout import SECONDS, Layout
from pipeline.store.partitions import Partition, axes_in
from sweeps.grid import Grid, columns_of
from sweeps.kinds.base import Axes

# Cells that are cheaper than this go in the order of the store, so that each save touches few
# chunks. It is chosen by judgement: such cells are too short to keep one worker busy at the end.
_CHEAP_SECONDS = 0.01


class Problems:
    """Problems are numbered from 0, the costly ones first.

    Cells that differ only by a scaling of time are one problem. Everything is kept in arrays, so
    that a cell costs the driver no step of Python.

    Attributes:
        costs: The rough seconds of each problem.
        columns: The values of the cell to compute for each.
    """

    def __init__(self, layout: Layout, partition: Partition, cells: Integers, grid: Grid) -> None:
        """`cells` are flat positions in the partition."""
        self._layout, axes = layout, axes_in(layout.axes, partition.region)
        columns, time_scales = layout.kind.shared(columns_of(axes, cells))
        first = problem_of = np.arange(len(cells))
        if np.ptp(time_scales):
            first, problem_of = _distinct(list(columns.values()))
        costs = grid.costs(axes).flat[cells[first]].astype(float)
        order = np.lexsort((first, -cost_class(costs)))
        problem_of = np.argsort(order)[problem_of]
        by_problem = np.argsort(problem_of, kind="stable")

        self.costs: Floats = costs[order]
        self.columns: Axes = {name: values[first[order]] for name, values in columns.items()}
        self._cells = partition.start + cells[by_problem]
        self._time_scales = time_scales[by_problem]
        self._bounds = np.searchsorted(problem_of[by_problem], np.arange(len(order) + 1))

    def __len__(self) -> int:
        return len(self.costs)

    def cells(self, problem: int) -> Integers:
        """The flat positions in the store of the cells that share a problem."""
        return self._cells[self._bounds[problem] : self._bounds[problem + 1]]

    def expand(
        self, problems: Integers, rows: Mapping[str, Floats]
    ) -> tuple[Integers, dict[str, Floats]]:
        """Return the cells of these problems and their variables. Cells share a problem's time."""
        starts = self._bounds[problems]
        sizes = self._bounds[problems + 1] - starts
        members = np.repeat(starts - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum())
        values = {}
        for variable in self._layout.variables:
            own = rows[variable.name] / sizes if variable is SECONDS else rows[variable.name]
            factors = self._time_scales[members] ** variable.time_power
            values[variable.name] = (np.repeat(own, sizes, axis=0).T * factors).T
        return self._cells[members], values


def cost_class(costs: Floats) -> Integers:
    """Costs within a factor of about two count as equal, and so do all cheap ones."""
    return np.asarray(np.log2(np.maximum(costs / _CHEAP_SECONDS, 1)), int)


def _distinct(columns: list[Floats]) -> tuple[Integers, Integers]:
    """The first of each set of equal rows, and the set that each row is in."""
    order = np.lexsort(columns)
    is_first = np.arange(len(order)) == 0
    for column in (column[order] for column in columns):
        is_first[1:] |= column[1:] != column[:-1]
    return order[is_first], (np.cumsum(is_first) - 1)[np.argsort(order)]
