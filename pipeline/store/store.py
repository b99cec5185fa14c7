"""An open store: results go in by position, and reach the disk at each flush."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from engine.arrays import Floats, Integers
from pipeline.errors import disk_errors
from pipeline.store.contents import Contents
from pipeline.store.journal import Journal
from pipeline.store.layout import Layout, Status
from pipeline.store.writing import ChunkWriter


class Store:
    """Only the driver has one, and only while it holds the lock."""

    def __init__(self, path: Path, layout: Layout, contents: Contents) -> None:
        self.path, self.layout, self.contents = path, layout, contents
        self.failures, self.probes = Journal(path, "failures"), Journal(path, "probes")
        self.trials = Journal(path, "trials")
        self._writer = ChunkWriter(path, layout, contents)
        self._new_values: list[Integers] = []
        self._new_status: list[Integers] = []

    def record(self, cells: Integers, values: Mapping[str, Floats]) -> None:
        """The cells at these flat positions are done. Each array has one row for each."""
        for name, rows in values.items():
            self.contents.values[name].reshape(-1, *rows.shape[1:])[cells] = rows
        self._new_values.append(cells)
        self.mark(cells, Status.DONE)

    def fail(self, cells: Integers, message: str) -> None:
        """These cells have failed."""
        columns = self.layout.columns(cells)
        for i in range(len(cells)):
            cell = {name: values[i].item() for name, values in columns.items()}
            self.failures.add({"cell": cell, "message": message})
        self.mark(cells, Status.FAILED)

    def mark(self, cells: Integers, status: Status) -> None:
        """Set the status alone."""
        self.contents.status.flat[cells] = status
        self._new_status.append(cells)

    def flush(self) -> None:
        """Values first, so that no cell is ever done on the disk without them."""
        with disk_errors(self.path):
            for journal in (self.probes, self.trials, self.failures):
                journal.flush()
            for names, cells in (
                (self.contents.values, self._new_values),
                (["status"], self._new_status),
            ):
                if cells:
                    self._writer.write(names, self.layout.chunks_of(np.concatenate(cells)))
                    cells.clear()
