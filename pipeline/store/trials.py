"""The trials of replicated cells: in the journal while a cell is open, in the arrays once done."""

from collections.abc import Callable, Mapping
from typing import NotRequired, TypedDict

import numpy as np
from numpy.typing import NDArray

from engine.arrays import Floats
from pipeline.store.arrays.contents import Contents
from pipeline.store.layout import SECONDS, Layout, Status, cell_shape
from sweeps.grid import columns_of, to_cells
from sweeps.kinds.base import Cell, Result
from sweeps.kinds.replicated import COUNT, REPLICATE, SET_UP, Replicated
from sweeps.revisions import ENGINE_REVISION


class TrialRecord(TypedDict):
    """A record of the journal of trials. Number 0 is the set-up of the arm."""

    cell: Cell
    arm: str
    number: int
    findings: Result
    seconds: float
    revision: NotRequired[int]  # of the engine; formats 1 and 2 have none


class TrialTable:
    """What one cell's trials have found, in the shapes of the store's variables.

    `seconds[arm, number]` is NaN for a trial that has not been made.
    """

    def __init__(self, layout: Layout) -> None:
        kind = layout.kind
        assert isinstance(kind, Replicated)
        variables = kind.found_variables(layout.axes)
        self.arms = kind.arm_names
        self.values = {v.name: np.full(cell_shape(v), np.nan) for v in variables}
        self.seconds = np.full((len(self.arms), 1 + kind.replicates), np.nan)
        self._of_replicates = {
            v.name for v in variables if REPLICATE in [d.name for d in v.dimensions]
        }

    def enter(self, record: TrialRecord) -> None:
        """Put one trial into the table."""
        index, number = self.arms.index(record["arm"]), record["number"]
        position = (index, number - 1) if number else (index,)
        for name, value in record["findings"].items():
            self.values[name][*position, *map(slice, np.shape(value))] = value
        self.seconds[index, number] = record["seconds"]

    def findings(self, arm: str, number: int, values: Mapping[str, Floats] | None = None) -> Result:
        """What one trial found, from this table or else from the `values` of a stored cell."""
        index, values = self.arms.index(arm), values or self.values
        if number == SET_UP:
            return {n: values[n][index].tolist() for n in self.values.keys() - self._of_replicates}
        return {name: values[name][index, number - 1].tolist() for name in self._of_replicates}

    def missing(self, arm: str, wanted: Replicated) -> list[int]:
        """The numbers of the trials still to make: those wanted, and any gap among those made."""
        is_missing = np.isnan(self.seconds[self.arms.index(arm)])
        least = wanted.replicates if arm in wanted.arm_names else -1
        last = np.flatnonzero(~is_missing).max(initial=least)
        return np.flatnonzero(is_missing[: last + 1]).tolist()

    def lacking(self, wanted: Replicated) -> int:
        """How many replicates are still to make."""
        return sum(int(np.count_nonzero(self.missing(arm, wanted))) for arm in self.arms)

    def result(self) -> Result:
        """The variables found, and how many replicates each arm has."""
        return self.values | {COUNT: (~np.isnan(self.seconds[:, 1:])).sum(axis=1)}


def reopen(
    layout: Layout,
    contents: Contents,
    wanted: Replicated,
    in_grid: NDArray[np.bool_],
    keep: Callable[[TrialRecord], None],
) -> None:
    """Make the done cells that lack a trial pending, and `keep` the trials that they held."""
    table, values = TrialTable(layout), contents.values
    counts = values[COUNT][..., [table.arms.index(arm) for arm in wanted.arm_names]]
    is_short = ~(counts >= wanted.replicates).all(axis=-1)
    for position in np.flatnonzero(in_grid & is_short & (contents.status == Status.DONE)):
        index = np.unravel_index(position, contents.status.shape)
        [cell] = to_cells(columns_of(contents.axes, np.array([position])))
        held = {name: array[index] for name, array in values.items()}
        sizes = np.where(held[COUNT] > 0, held[COUNT] + 1, 0).astype(int)
        seconds = float(held[SECONDS.name] / sizes.sum())
        revision = int(held[ENGINE_REVISION.name])
        for arm, size in zip(table.arms, sizes, strict=True):
            for n in range(size):
                found = table.findings(arm, n, held)
                record = TrialRecord(cell=cell, arm=arm, number=n, findings=found, seconds=seconds)
                record["revision"] = revision
                keep(record)
        contents.status[index] = Status.PENDING
        for array in values.values():
            array[index] = np.nan
