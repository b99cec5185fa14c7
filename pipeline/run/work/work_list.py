"""The problems that a store has left, of which only those under way are in memory."""

import bisect
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import accumulate, pairwise

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.pipeline.store.layout import SECONDS, Layout, Status
from popdesign.pipeline.store.partitions import Partition, axes_in
from popdesign.pipeline.store.state import Summary
from popdesign.pipeline.store.store import Store
from popdesign.sweeps.grid import Grid, columns_of, to_cells
from popdesign.sweeps.kinds.base import Axes, Cell

# Cells that are cheaper than this go in the order of the store, so that each save touches few
# chunks. Such cells are too short to keep one worker busy at the end.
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
        self._cells = partition.offset + cells[by_problem]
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
        firsts = self._bounds[problems]
        sizes = self._bounds[problems + 1] - firsts
        members = np.repeat(firsts - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum())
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


class WorkList:
    """Problems are numbered from 0, partition by partition, and costly partitions come first.

    A range of problems must lie within one partition.
    """

    def __init__(self, store: Store, grid: Grid) -> None:
        self.layout, self._grid = store.layout, grid
        self._summaries = [s for s in store.summaries if s.counts[Status.PENDING]]
        self.cell_count = sum(summary.counts[Status.PENDING] for summary in self._summaries)
        sizes, classes, self.cost = [], [], 0.0
        for problems in self:
            sizes.append(len(problems))
            classes.append(cost_class(problems.costs).max())
            self.cost += float(problems.costs.sum())
        order = np.argsort(np.negative(classes), kind="stable").tolist()
        self._summaries = [self._summaries[i] for i in order]
        self._offsets = [0, *accumulate(sizes[i] for i in order)]
        self.ranges = [range(*ends) for ends in pairwise(self._offsets)]  # one for each partition
        self._open: dict[int, Problems] = {}
        self._closed = Counter[int]()

    def __len__(self) -> int:
        return self._offsets[-1]

    def __iter__(self) -> Iterator[Problems]:
        return map(self._problems_of, self._summaries)

    def locate(self, problems: range) -> tuple[Problems, Integers]:
        """The partition's problems, and the numbers of these among them."""
        number = self._partition(problems)
        if number not in self._open:
            self._open[number] = self._problems_of(self._summaries[number])
        numbers = np.arange(problems.start, problems.stop, problems.step)
        return self._open[number], numbers - self._offsets[number]

    def costs(self, problems: range) -> Floats:
        """The rough seconds of each problem."""
        part, numbers = self.locate(problems)
        return part.costs[numbers]

    def columns(self, problems: range) -> Axes:
        """The values of the cell to compute for each problem."""
        part, numbers = self.locate(problems)
        return {name: values[numbers] for name, values in part.columns.items()}

    def problem(self, number: int) -> tuple[Cell, float]:
        """The cell to compute for one problem, and its rough seconds."""
        one = range(number, number + 1)
        return to_cells(self.columns(one))[0], self.costs(one).item()

    def close(self, problems: range) -> None:
        """Note that these problems are needed no longer."""
        self._closed[number := self._partition(problems)] += len(problems)
        if self._closed[number] == len(self._open[number]):
            del self._open[number]

    def _partition(self, problems: range) -> int:
        return bisect.bisect_right(self._offsets, problems.start) - 1

    def _problems_of(self, summary: Summary) -> Problems:
        pending = np.flatnonzero(summary.status == Status.PENDING)
        return Problems(self.layout, summary.partition, pending, self._grid)
