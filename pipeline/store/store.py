"""An open store: results go in by position, and reach the disk at each flush."""

import functools
from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from engine.arrays import Floats, Integers
from pipeline.errors import RunError
from pipeline.store.accuracy import outdated_cells
from pipeline.store.arrays.contents import Contents
from pipeline.store.arrays.metadata import EARLIER, Metadata, in_one_generation, read_generation
from pipeline.store.arrays.reader import Reader
from pipeline.store.arrays.writing import ChunkWriter
from pipeline.store.journal import Failure, Journal
from pipeline.store.layout import Layout, Status
from pipeline.store.leases.lease import Lease
from pipeline.store.summary import Summary
from sweeps.grid import columns_of, to_cells

# Unfinished partitions that stay in memory though nothing new has come for them. Chosen by
# judgement: the others are read again when their slow cells arrive.
_MOST_IDLE = 4


class Store:
    """A store that is open for writing. Only the driver that holds the lease has one.

    Cells are flat positions. The cells of one call must lie in one partition.
    """

    def __init__(
        self, lease: Lease, layout: Layout, summaries: list[Summary], last: Contents, kept: int
    ) -> None:
        path = lease.store
        self.path, self.lease, self.layout = path, lease, layout
        self.failures, self.probes = Journal(path, "failures"), Journal(path, "probes")
        self.trials = Journal(path, "trials")
        self.kept = kept  # how many cells hold values that await a replacement
        metadata = Metadata(path)
        self._generation = metadata.generation
        self._writer = ChunkWriter(lease, path, metadata.ours)
        self._replacement_writer = ChunkWriter(lease, path, metadata.ours, EARLIER)
        self._starts = np.array([partition.start for partition in layout.partitions])
        self._summaries, self._held = summaries, {len(summaries) - 1: last}
        self._new_values = defaultdict[int, list[Integers]](list)
        self._new_status = defaultdict[int, list[Integers]](list)
        self._new_replacements = defaultdict[int, list[Integers]](list)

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
                self._held[number] = in_one_generation(
                    self.path, lambda _: self._reader.read(region)
                )
                self._check()
        return self._held[number]

    def record(self, cells: Integers, values: Mapping[str, Floats]) -> None:
        """Mark cells as done. Each array has a row for each cell."""
        number, inside = self._locate(cells)
        for name, rows in values.items():
            self.contents(number).values[name].reshape(-1, *rows.shape[1:])[inside] = rows
        self._new_values[number].append(inside)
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
            contents.withdrawn |= outdated_cells(
                self.layout.kind, contents, failed & ~contents.withdrawn
            )
        self._new_status[number].append(inside)
        self._new_replacements[number].append(inside[is_kept])
        self.kept -= int(is_kept.sum()) * (status == Status.DONE)

    def retry_failures(self) -> None:
        """Make the failed cells pending, and forget why they failed."""
        for summary in self.summaries:
            if summary.counts[Status.FAILED]:
                failed = np.flatnonzero(summary.status == Status.FAILED)
                self.mark(summary.partition.start + failed, Status.PENDING)
                self.flush()
        self.flush()
        self.failures.clear(self.lease)

    def flush(self) -> None:
        """Save what is new. Values go first, so that no cell is done on the disk without them."""
        changed, partitions = set(self._new_status), self.layout.partitions
        with self.lease.errors():
            self._check()
            for journal in (self.probes, self.trials, self.failures):
                journal.flush(self.lease)
            for number, cells in _drained(self._new_values):
                values, done = self._held[number].values, self._held[number].status == Status.DONE
                self._writer.write_values(partitions[number], values, done, cells)
            for number, cells in _drained(self._new_status):
                status = self._held[number].saved_status
                self._writer.write_status(partitions[number], status, cells)
            for number, cells in _drained(self._new_replacements):
                states = self._held[number].replacement
                self._replacement_writer.write_status(partitions[number], states, cells)
            if not self.kept:
                self.lease.remove(self.path / EARLIER)
            for journal in (self.probes, self.trials):
                journal.compact(self.lease)
        self._release(changed)

    def _release(self, changed: set[int]) -> None:
        idle = [number for number in self._held if number not in changed]
        finished = {number for number in changed if self._held[number].progress.all()}
        for number in finished.union(idle[:-_MOST_IDLE]):
            self._sum_up(number)
            del self._held[number]

    def _check(self) -> None:
        self.lease.check()
        # A lease holds off other drivers, but not `rm`, `mv` or a backup being restored.
        if read_generation(self.path) != self._generation:
            self.lease.check()
            raise RunError(
                f"{self.path} has been removed or replaced, or cannot be read. This run has "
                "stopped without writing more. Run it again to go on."
            )

    def _locate(self, cells: Integers) -> tuple[int, Integers]:
        number = int(self._starts.searchsorted(cells[0], "right")) - 1
        return number, cells - self._starts[number]

    def _sum_up(self, number: int) -> None:
        self._summaries[number] = summarise(self.layout, number, self._held[number])

    @functools.cached_property
    def _reader(self) -> Reader:
        return Reader(self.path)


def summarise(layout: Layout, number: int, contents: Contents) -> Summary:
    """Sum up a partition, with what a run reports: the first variable, and those that count."""
    names = [layout.variables[0].name, *(v.name for v in layout.variables if v.is_count)]
    return Summary.of(layout.partitions[number], contents, layout.kind, names)


def _drained(news: dict[int, list[Integers]]) -> Iterator[tuple[int, Integers]]:
    """Each entry is removed only once the loop has dealt with it without an error."""
    for number in list(news):
        yield number, np.concatenate(news[number])
        del news[number]
