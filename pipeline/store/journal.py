"""Records that do not fit an array: failures, probes and trials, one checksummed line each.

The trials of a replicated cell are in the journal while it is open, and in the arrays once done.
"""

import functools
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NotRequired, TypedDict

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.pipeline.store.arrays.checksums import checked_line, parse_line
from popdesign.pipeline.store.arrays.contents import Contents
from popdesign.pipeline.store.layout import JOURNAL, SECONDS, Layout, Status, cell_shape
from popdesign.pipeline.store.leases.lease import Lease
from popdesign.sweeps import revisions
from popdesign.sweeps.grid import to_cells
from popdesign.sweeps.kinds.base import Cell, Kind, Result
from popdesign.sweeps.kinds.codes import Mask
from popdesign.sweeps.kinds.replicated import COUNT, REPLICATE, SET_UP, Replicated
from popdesign.sweeps.revisions import ENGINE_REVISION, REVISION

MOST_RECORDS = 50_000  # obsolete in a file or unsaved in memory, so neither grows with the grid

LOGS = ("failures", "probes", "trials")

CellKey = frozenset[tuple[str, object]]


class Failure(TypedDict):
    """A record of the journal of failures."""

    cell: Cell
    message: str


class ProbeRecord(TypedDict):
    """A record of the journal of probes."""

    cell: Cell
    probe: float
    findings: Result
    seconds: float
    revision: NotRequired[int]  # of the engine; formats 1 and 2 have none


class Journal:
    """A file that is appended to. A line that is torn or damaged is passed over."""

    def __init__(self, store: Path, name: str) -> None:
        self._store, self._name = store, f"{JOURNAL}/{name}.log"
        self._path = store / self._name
        self._unsaved: list[bytes] = []
        self._finished: set[CellKey] = set()
        self._added = self._obsolete = 0

    def __iter__(self) -> Iterator[Any]:
        return (record for _, record in self._located())

    @functools.cached_property
    def index(self) -> dict[CellKey, "array[int]"]:
        """Where each cell's records lie in the file. Records that are added later may be absent."""
        offsets = defaultdict[CellKey, "array[int]"](lambda: array("q"))
        for offset, record in self._located():
            offsets[key_of(record["cell"])].append(offset)
        return dict(offsets)

    def records_of(self, cell: Cell) -> list[Any]:
        """The records of a cell that `index` knows of."""
        records, key = [], key_of(cell)
        if offsets := self.index.get(key):
            with suppress(FileNotFoundError), self._path.open("rb") as file:
                for offset in offsets:
                    file.seek(offset)
                    records.append(parse_line(file.readline()))
        return [record for record in records if record and key_of(record["cell"]) == key]

    def add(self, record: object) -> None:
        """Keep a record for the next `flush`."""
        self._unsaved.append(_line(record))
        self._added += 1

    def extend(self, lease: Lease, records: Iterable[object]) -> None:
        """Put any number of records on the disk."""
        for record in records:
            self.add(record)
            if len(self._unsaved) >= MOST_RECORDS:
                self.flush(lease)
        self.flush(lease)

    def flush(self, lease: Lease) -> None:
        """Put the records on the disk."""
        if self._unsaved:
            lease.append(self._store, self._name, b"".join(self._unsaved))
            self._unsaved.clear()

    def finish(self, cell: Cell, records: int) -> None:
        """Note that a cell's records, of which there are about so many, are needed no longer."""
        self._finished.add(key_of(cell))
        self._obsolete += records

    def compact(self, lease: Lease) -> None:
        """Drop the records of finished cells once they are many. Those cells must be saved."""
        if self._obsolete < MOST_RECORDS:
            return
        if 2 * self._obsolete >= self._added + sum(map(len, self.index.values())):
            kept = (record for record in self if key_of(record["cell"]) not in self._finished)
            lease.write(self._store, self._name, map(_line, kept))
            self._finished.clear()
            self._added = self._obsolete = 0
            del self.index

    def clear(self, lease: Lease) -> None:
        """Forget every record."""
        self._unsaved.clear()
        with lease.errors():
            lease.remove(self._path)

    def _located(self) -> Iterator[tuple[int, Any]]:
        with suppress(FileNotFoundError), self._path.open("rb") as file:
            offset = 0
            for line in file:
                if (record := parse_line(line)) is not None:
                    yield offset, record
                offset += len(line)


def key_of(cell: Cell) -> CellKey:
    """A cell as the key of a dictionary."""
    return frozenset(cell.items())


def _line(record: object) -> bytes:
    # The line end comes first, to close a line that a kill has cut short.
    return b"\n" + checked_line(record)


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
    columns, values = contents.rows(cells)
    for i, cell in enumerate(to_cells(columns)):
        yield cell, {name: rows[i] for name, rows in values.items()}


def revision_of(kind: Kind, record: Mapping[str, Any]) -> int:
    """The revision that a cell inherits from a record: the present one, unless it is outdated."""
    revision, cell, findings = record.get("revision", 0), record["cell"], record["findings"]
    if not isinstance(kind, Replicated):
        is_outdated = revisions.is_outdated_probe(kind, revision, cell, findings)
    elif record["number"] == SET_UP:
        is_outdated = revisions.is_outdated_set_up(kind, revision, cell, record["arm"], findings)
    else:  # a replicate is as outdated as the set-up of its arm
        is_outdated = False
    return revision if is_outdated else REVISION
