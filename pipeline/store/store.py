"""An open store: results go in by position, and reach the disk at each flush."""

import functools
from collections.abc import Mapping

import numpy as np

from engine.arrays import Floats, Integers
from pipeline.errors import RunError
from pipeline.store.arrays.contents import Contents, read_generation
from pipeline.store.arrays.writing import ChunkWriter
from pipeline.store.journal import Failure, Journal
from pipeline.store.layout import Layout, Status, to_cells
from pipeline.store.leases.lease import Lease


class Store:
    """A store that is open for writing. Only the driver that holds the lease has one."""

    def __init__(self, lease: Lease, layout: Layout, contents: Contents, reset: int = 0) -> None:
        path = lease.store
        self.path, self.lease, self.layout, self.contents = path, lease, layout, contents
        self.failures, self.probes = Journal(path, "failures"), Journal(path, "probes")
        self.trials = Journal(path, "trials")
        self.reset = reset  # how many done cells a recompute has just made pending
        self._generation = read_generation(path)
        self._new_values: list[Integers] = []
        self._new_status: list[Integers] = []

    def record(self, cells: Integers, values: Mapping[str, Floats]) -> None:
        """Mark the cells at these flat positions as done. Each array has a row for each cell."""
        for name, rows in values.items():
            self.contents.values[name].reshape(-1, *rows.shape[1:])[cells] = rows
        self._new_values.append(cells)
        self.mark(cells, Status.DONE)

    def fail(self, cells: Integers, message: str) -> None:
        """Mark these cells as failed, and journal the reason."""
        for cell in to_cells(self.layout.columns(cells)):
            self.failures.add(Failure(cell=cell, message=message))
        self.mark(cells, Status.FAILED)

    def mark(self, cells: Integers, status: Status) -> None:
        """Set the status of these cells."""
        self.contents.status.flat[cells] = status
        if len(cells):
            self._new_status.append(cells)

    def flush(self) -> None:
        """Save what is new. Values go first, so that no cell is done on the disk without them."""
        with self.lease.errors():
            self.lease.check()
            # A lease holds off other drivers, but not `rm`, `mv` or a backup being restored.
            if read_generation(self.path) != self._generation:
                self.lease.check()
                raise RunError(
                    f"{self.path} has been removed or replaced, or cannot be read. This run has "
                    "stopped without writing more. Run it again to go on."
                )
            for journal in (self.probes, self.trials, self.failures):
                journal.flush(self.lease)
            if self._new_values:
                self._writer.write_values(np.concatenate(self._new_values))
                self._new_values.clear()
            if self._new_status:
                self._writer.write_status(np.concatenate(self._new_status))
                self._new_status.clear()

    @functools.cached_property
    def _writer(self) -> ChunkWriter:
        """The writer is made on first use, since a finished store of format 1 has no checksums."""
        return ChunkWriter(self.lease, self.path, self.layout, self.contents)
