"""Records that do not fit an array: failures, probes and trials, one checksummed line each."""

import json
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NotRequired, TypedDict

from pipeline.store.layout import JOURNAL
from pipeline.store.leases.lease import Lease
from sweeps.kinds.base import Cell, Result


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
    """A file that is only ever appended to. A line that is torn or damaged is passed over."""

    def __init__(self, store: Path, name: str) -> None:
        self._path = store / JOURNAL / f"{name}.log"
        self._unsaved: list[bytes] = []

    def __iter__(self) -> Iterator[Any]:
        with suppress(FileNotFoundError), self._path.open("rb") as file:
            for line in file:
                checksum, _, record = line.rstrip(b"\n").partition(b" ")
                if checksum == _checksum(record):
                    yield json.loads(record)

    def add(self, record: object) -> None:
        """Keep a record for the next `flush`."""
        text = json.dumps(record).encode()
        # The line end comes first, to close a line that a kill has cut short.
        self._unsaved.append(b"\n" + _checksum(text) + b" " + text)

    def replace(self, lease: Lease, records: Iterable[object]) -> None:
        """Put these records in place of those on the disk, in a store that is being staged."""
        self.clear(lease)
        for record in records:
            self.add(record)
        self.flush(lease)

    def flush(self, lease: Lease) -> None:
        """Put the records on the disk."""
        if self._unsaved:
            lease.append(self._path, b"".join(self._unsaved))
            self._unsaved.clear()

    def clear(self, lease: Lease) -> None:
        """Forget every record."""
        self._unsaved.clear()
        with lease.errors():
            lease.remove(self._path)


def _checksum(record: bytes) -> bytes:
    return b"%08x" % zlib.crc32(record)
