"""Records that do not fit an array: failures, probes and trials, one checksummed line each."""

import functools
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NotRequired, TypedDict

from pipeline.store.arrays.checksums import checked_line, parse_line
from pipeline.store.layout import JOURNAL
from pipeline.store.leases.lease import Lease
from sweeps.kinds.base import Cell, Result

# Chosen by judgement, so that neither a journal nor its index grows with the grid.
MOST_OBSOLETE, _MOST_UNSAVED = 50_000, 10_000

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
            if len(self._unsaved) >= _MOST_UNSAVED:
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
        if self._obsolete < MOST_OBSOLETE:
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
