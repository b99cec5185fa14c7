"""An open store: results go in by position, and reach the disk at each flush."""

import functools
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.pipeline.errors import RunError
from popdesign.pipeline.store.arrays import metadata
from popdesign.pipeline.store.arrays.contents import Contents
from popdesign.pipeline.store.arrays.metadata import EARLIER
from popdesign.pipeline.store.arrays.reader import Reader
from popdesign.pipeline.store.arrays.writing import ChunkWriter
from popdesign.pipeline.store.journal import Failure, Journal
from popdesign.pipeline.store.layout import Layout, Status
from popdesign.pipeline.store.leases.lease import Lease
from popdesign.pipeline.store.state import State, Summary, state_of
from popdesign.pipeline.store.target import Target
from popdesign.sweeps.grid import columns_of, to_cells
from popdesign.sweeps.kinds.codes import Mask

# Unfinished partitions that stay in memory. The others are read again when their slow cells arrive.
_MOST_IDLE = 4


class Store:
    """A store that is open for writing. Only the driver that holds the lease has one.

    Cells are flat positions. The cells of one call must lie in one partition.
    """

    def __init__(
        self, lease: Lease, target: Target, summaries: list[Summary], last: Contents
    ) -> None:
        path, layout = lease.store, target.layout
        self.path, self.lease, self.layout = path, lease, layout
        self.failures, self.probes = Journal(path, "failures"), Journal(path, "probes")
        self.trials = Journal(path, "trials")
        self.kept = target.kept  # how many cells hold values that await a replacement
        self.outdated_outside_grid = target.outdated_outside_grid
        found = metadata.Metadata(path)
        self._generation = found.generation
        self._writer = ChunkWriter(lease, path, found.ours)
        self._replacement_writer = ChunkWriter(lease, path, found.ours, EARLIER)
        self._offsets = np.array([partition.offset for partition in layout.partitions])
        self._summaries, self._held = summaries, {len(summaries) - 1: last}
        # By partition: cells that were marked, their status, and which of them hold earlier values.
        self._unsaved = defaultdict[int, list[tuple[Integers, Status, Mask]]](list)

    @property
    def summaries(self) -> list[Summary]:
        """One for each partition."""
        for number in self._held:
            self._sum_up(number)
        return list(self._summaries)

    def contents(self, number: int) -> Contents:
        """The cells of one partition, with any that are not saved yet."""
        if number not in self._held:
            region = self.layout.partitions[number].region
            with self.lease.errors():
                self._check()
                found = metadata.in_one_generation(self.path, lambda _: self._reader.read(region))
                self._check()
            self._held[number] = found
        return self._held[number]

    def record(self, cells: Integers, values: Mapping[str, Floats]) -> None:
        """Mark cells as done. Each array has a row for each cell."""
        number, inside = self._locate(cells)
        for name, rows in values.items():
            self.contents(number).values[name].reshape(-1, *rows.shape[1:])[inside] = rows
        self.mark(cells, Status.DONE)

    def fail(self, cells: Integers, message: str) -> None:
        """Mark cells as failed, and journal the reason."""
        for cell in to_cells(columns_of(self.layout.axes, cells)):
            self.failures.add(Failure(cell=cell, message=message))
        self.mark(cells, Status.FAILED)

    def mark(self, cells: Integers, status: Status) -> None:
        """Set the status of cells. For those that hold earlier values, that of the replacement."""
        number, inside = self._locate(cells)
        contents = self.contents(number)
        is_kept = contents.replacement.flat[inside] != Status.DONE
        contents.status.flat[inside[~is_kept]] = status
        contents.replacement.flat[inside[is_kept]] = status
        if status == Status.DONE:
            contents.withdrawn.flat[inside] = False
        elif status == Status.FAILED and is_kept.any():
            failed = contents.replacement == Status.FAILED
            contents.withdrawn |= contents.outdated(self.layout.kind, failed & ~contents.withdrawn)
        self._unsaved[number].append((inside, status, is_kept))
        self.kept -= int(is_kept.sum()) * (status == Status.DONE)

    def retry_failures(self) -> None:
        """Make the failed cells pending, and forget why they failed."""
        for summary in self.summaries:
            if summary.counts[Status.FAILED]:
                failed = np.flatnonzero(summary.status == Status.FAILED)
                self.mark(summary.partition.offset + failed, Status.PENDING)
                self.flush()
        self.flush()
        self.failures.clear(self.lease)

    def flush(self) -> None:
        """Save what is new."""
        changed = set(self._unsaved)
        with self.lease.errors():
            self._check()
            for journal in (self.probes, self.trials, self.failures):
                journal.flush(self.lease)
            for number in list(self._unsaved):
                self._save(number)
            if not self.kept:
                self.lease.remove(self.path / EARLIER)
            for journal in (self.probes, self.trials):
                journal.compact(self.lease)
        self._release(changed)

    def finish(self) -> State:
        """Save, clear the journals if the store is complete, and sum it up."""
        self.flush()
        state = state_of(self.path, self.layout.axes, self.summaries)
        if state.done == state.cells:
            self.probes.clear(self.lease)
            if not (state.replicates_saved or self.kept):  # cells may come back into the grid
                self.trials.clear(self.lease)
        return state

    def _save(self, number: int) -> None:
        """Values go first, so that no cell is done on the disk without them."""
        at, held, marks = self.layout.partitions[number], self._held[number], self._unsaved[number]
        if computed := [cells for cells, status, _ in marks if status == Status.DONE]:
            done = held.status == Status.DONE
            self._writer.write_values(at, held.values, done, np.concatenate(computed))
        marked = np.concatenate([cells for cells, _, _ in marks])
        self._writer.write_status(at, held.saved_status, marked)
        kept = np.concatenate([cells[is_kept] for cells, _, is_kept in marks])
        self._replacement_writer.write_status(at, held.replacement, kept)
        del self._unsaved[number]

    def _release(self, changed: set[int]) -> None:
        idle = [number for number in self._held if number not in changed]
        finished = {number for number in changed if self._held[number].progress.all()}
        for number in finished.union(idle[:-_MOST_IDLE]):
            self._sum_up(number)
            del self._held[number]

    def _check(self) -> None:
        self.lease.check()
        # A lease holds off other drivers, but not `rm`, `mv` or a backup being restored.
        if metadata.read_generation(self.path) != self._generation:
            self.lease.check()
            raise RunError(
                f"{self.path} has been removed or replaced, or cannot be read. This run has "
                "stopped without writing more. Run it again to go on."
            )

    def _locate(self, cells: Integers) -> tuple[int, Integers]:
        number = int(self._offsets.searchsorted(cells[0], "right")) - 1
        return number, cells - self._offsets[number]

    def _sum_up(self, number: int) -> None:
        self._summaries[number] = summarise(self.layout, number, self._held[number])

    @functools.cached_property
    def _reader(self) -> Reader:
        return Reader(self.path)


def summarise(layout: Layout, number: int, contents: Contents) -> Summary:
    """Sum up a partition, with what a run reports: the first variable, and those that count."""
    names = [layout.variables[0].name, *(v.name for v in layout.variables if v.is_count)]
    return Summary(layout.partitions[number], contents, layout.kind, names)
