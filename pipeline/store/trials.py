"""The trials of replicated cells: in the journal while a cell is open, in the arrays once done."""

from collections.abc import Iterator, Mapping
from typing import NotRequired, TypedDict

import numpy as np

from engine.arrays import Floats
from pipeline.store.arrays.contents import Contents
from pipeline.store.layout import SECONDS, Layout, Status, cell_shape
from sweeps.grid import columns_of, to_cells
from sweeps.kinds.base import Cell, Result
from sweeps.kinds.codes import Mask
from sweeps.kinds.replicated import COUNT, REPLICATE, SET_UP, Replicated
from sweeps.revisions import ENGINE_REVISION


class TrialRecord(TypedDict):
    """A record of the journal of trials. Number 0 is the set-up of the arm.

    One without findings is no trial. It says that the arm is to be made again as far as its number.
    """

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
        self._least = dict.fromkeys(self.arms, -1)
        self._of_replicates = {
            v.name for v in variables if REPLICATE in [d.name for d in v.dimensions]
        }

    def enter(self, record: TrialRecord) -> None:
        """Put one trial into the table."""
        index, number = self.arms.index(record["arm"]), record["number"]
        if not record["findings"]:
            self._least[record["arm"]] = number
            return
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
        least = max(wanted.replicates if arm in wanted.arm_names else -1, self._least[arm])
        last = np.flatnonzero(~is_missing).max(initial=least)
        return np.flatnonzero(is_missing[: last + 1]).tolist()

    def lacking(self, wanted: Replicated) -> int:
        """How many replicates are still to make."""
        return sum(int(np.count_nonzero(self.missing(arm, wanted))) for arm in self.arms)

    def result(self) -> Result:
        """The variables found, and how many replicates each arm has."""
        return self.values | {COUNT: (~np.isnan(self.seconds[:, 1:])).sum(axis=1)}


def reopen(
    layout: Layout, contents: Contents, wanted: Replicated, in_grid: Mask
) -> list[TrialRecord]:
    """Have the done cells that lack a trial replaced. Return the trials that they hold."""
    table, records = TrialTable(layout), []
    counts = contents.values[COUNT][..., [table.arms.index(arm) for arm in wanted.arm_names]]
    is_short = ~(counts >= wanted.replicates).all(axis=-1)
    chosen = in_grid & is_short & (contents.progress == Status.DONE)
    for cell, held in _cells_of(contents, chosen):
        sizes = np.where(held[COUNT] > 0, held[COUNT] + 1, 0).astype(int)
        seconds = float(held[SECONDS.name] / sizes.sum())
        revision = int(held[ENGINE_REVISION.name])
        for arm, size in zip(table.arms, sizes, strict=True):
            for n in range(size):
                found = table.findings(arm, n, held)
                record = TrialRecord(cell=cell, arm=arm, number=n, findings=found, seconds=seconds)
                record["revision"] = revision
                records.append(record)
    contents.replacement[chosen] = Status.PENDING
    return records


def to_make_again(kind: Replicated, contents: Contents, cells: Mask) -> list[TrialRecord]:
    """Ask for all the arms and replicates that these cells hold, whatever the sweep now wants."""
    return [
        TrialRecord(cell=cell, arm=arm, number=int(count), findings={}, seconds=0.0)
        for cell, held in _cells_of(contents, cells)
        for arm, count in zip(kind.arm_names, held[COUNT], strict=True)
        if count > 0
    ]


def _cells_of(contents: Contents, cells: Mask) -> Iterator[tuple[Cell, dict[str, Floats]]]:
    columns = columns_of(contents.axes, np.flatnonzero(cells))
    for cell, index in zip(to_cells(columns), np.argwhere(cells), strict=True):
        yield cell, {name: array[tuple(index)] for name, array in contents.values.items()}
