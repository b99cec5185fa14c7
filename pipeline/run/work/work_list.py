"""The problems that a store has left, of which only those under way are in memory."""

import bisect
from collections import Counter
from collections.abc import Iterator
from itertools import accumulate, pairwise

import numpy as np

from engine.arrays import Floats, Integers
from pipeline.run.work.problems import Problems, cost_class
from pipeline.store.layout import Status
from pipeline.store.store import Store
from pipeline.store.summary import Summary
from sweeps.grid import Grid, to_cells
from sweeps.kinds.base import Axes, Cell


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
        self._starts = [0, *accumulate(sizes[i] for i in order)]
        self._open: dict[int, Problems] = {}
        self._closed = Counter[int]()

    def __len__(self) -> int:
        return self._starts[-1]

    def __iter__(self) -> Iterator[Problems]:
        return map(self._problems_of, self._summaries)

    @property
    def ranges(self) -> list[range]:
        """The problems of each partition."""
        return [range(*ends) for ends in pairwise(self._starts)]

    def locate(self, problems: range) -> tuple[Problems, Integers]:
        """The partition's problems, and the numbers of these among them."""
        number = self._partition(problems)
        if number not in self._open:
            self._open[number] = self._problems_of(self._summaries[number])
        numbers = np.arange(problems.start, problems.stop, problems.step)
        return self._open[number], numbers - self._starts[number]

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
        return bisect.bisect_right(self._starts, problems.start) - 1

    def _problems_of(self, summary: Summary) -> Problems:
        pending = np.flatnonzero(summary.status == Status.PENDING)
        return Problems(self.layout, summary.partition, pending, self._grid)
