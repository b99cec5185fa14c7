"""What a store should hold as a run begins, worked out one partition at a time."""

import logging
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pipeline.signals import check_signals
from pipeline.store.arrays.contents import Contents
from pipeline.store.arrays.reader import Reader
from pipeline.store.layout import Layout, Status
from pipeline.store.partitions import Region, shape_of
from pipeline.store.recompute import Reset
from pipeline.store.trials import TrialRecord, reopen, to_make_again
from pipeline.wording import counted
from sweeps.kinds.codes import Mask
from sweeps.kinds.replicated import Replicated
from sweeps.sweep import Sweep

logger = logging.getLogger(__name__)


class StartOfPartition(NamedTuple):
    """What a partition should hold, and whether the store holds that already."""

    contents: Contents
    is_unchanged: bool
    reopened: list[TrialRecord]  # for the journal, of the cells that are to be replaced


class Start:
    """One pass over a layout's partitions, with the cells of any old store copied in by value.

    A done cell becomes pending if it is damaged. If it is to be recomputed, or needs more
    replicates, it keeps its values until it is replaced.

    Attributes:
        kept: How many cells await a replacement.
        has_other_cells: Whether the store holds cells that the sweep's grid leaves out.
    """

    def __init__(
        self, old: Path | None, sweep: Sweep, layout: Layout, recompute: str | None
    ) -> None:
        self.old, self.sweep, self.layout = Reader(old) if old else None, sweep, layout
        self.reset = Reset(recompute if old else None, old or Path(), layout.kind)
        self.kept = self._damaged = 0
        self.has_other_cells, self._is_recompute = False, bool(recompute)
        self._in_store: list[tuple[Region, bytes]] = []

    def __iter__(self) -> Iterator[StartOfPartition]:
        for partition in self.layout.partitions:
            yield self._of(partition.region)
            if len(self.layout.partitions) > 1:
                check_signals()

    def cells_in_store(self) -> Iterator[tuple[Region, Mask]]:
        """For each partition of the pass, the cells that are done or wanted."""
        for region, packed in self._in_store:
            yield region, np.frombuffer(zlib.decompress(packed), bool).reshape(shape_of(region))

    def warn_of_damage(self, path: Path) -> None:
        """Say how many cells the pass has found damaged, if any."""
        if self._damaged:
            logger.warning(
                f"{path}: {counted(self._damaged, 'cell')} had a damaged, missing, misplaced or "
                "half-saved chunk, and will be computed again."
            )

    def _of(self, region: Region) -> StartOfPartition:
        contents, old = Contents.empty(self.layout, region), None
        if self.old and (overlap := self.old.within(contents.axes)):
            contents.take(old := self.old.read(overlap))
            self._damaged += old.lost + old.unsaved
            if any(v.is_derived and v.name not in old.values for v in self.layout.variables):
                contents.derive(self.layout.kind)
        wanted, status = self.sweep.grid.costs(contents.axes) > 0, contents.status
        status[wanted & (status == Status.OUTSIDE_GRID)] = Status.PENDING
        status[~wanted & (status != Status.DONE)] = Status.OUTSIDE_GRID
        replacement, is_unfinished = contents.replacement, contents.kept
        replacement[wanted & (replacement == Status.OUTSIDE_GRID)] = Status.PENDING
        replacement[~wanted & is_unfinished] = Status.OUTSIDE_GRID
        self.reset.apply(contents, wanted)
        reopened: list[TrialRecord] = []
        if isinstance(kind := self.layout.kind, Replicated):
            assert isinstance(self.sweep.kind, Replicated)
            reopened += to_make_again(kind, contents, contents.kept & wanted & self._is_recompute)
            reopened += reopen(self.layout, contents, self.sweep.kind, wanted)
        self.kept += int(np.count_nonzero(contents.kept))
        in_store = contents.saved_status != Status.OUTSIDE_GRID
        self.has_other_cells |= bool((in_store & ~wanted).any())
        self._in_store.append((region, zlib.compress(in_store.tobytes(), 1)))
        is_unchanged = old is not None and old.whole and np.array_equal(old.status, status)
        is_unchanged &= old is not None and np.array_equal(old.replacement, replacement)
        return StartOfPartition(contents, is_unchanged, reopened)
