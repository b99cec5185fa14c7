"""What a store should hold as a run begins, worked out one partition at a time."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pipeline.signals import check_signals
from pipeline.store.arrays.contents import Contents
from pipeline.store.arrays.reader import Reader
from pipeline.store.layout import Layout, Status
from pipeline.store.partitions import Region
from pipeline.store.recompute import Reset
from pipeline.store.trials import TrialRecord, reopen
from pipeline.wording import counted
from sweeps.kinds.replicated import Replicated
from sweeps.sweep import Sweep

logger = logging.getLogger(__name__)


class StartOfPartition(NamedTuple):
    """What a partition should hold, and whether the store holds that already."""

    contents: Contents
    is_unchanged: bool
    reopened: list[TrialRecord]  # the trials of done cells that need more replicates


class Start:
    """One pass over a layout's partitions, with the cells of any old store copied in by value.

    A done cell becomes pending if it is damaged, is to be recomputed, or needs more replicates.
    """

    def __init__(
        self, old: Path | None, sweep: Sweep, layout: Layout, recompute: str | None
    ) -> None:
        self.old, self.sweep, self.layout = old and Reader(old), sweep, layout
        self.reset = Reset(recompute if old else None, old or Path(), layout.kind)
        self._damaged = 0

    def __iter__(self) -> Iterator[StartOfPartition]:
        for partition in self.layout.partitions:
            yield self._of(partition.region)
            if len(self.layout.partitions) > 1:
                check_signals()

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
        self.reset.apply(contents, wanted)
        reopened: list[TrialRecord] = []
        if isinstance(self.sweep.kind, Replicated):
            reopen(self.layout, contents, self.sweep.kind, wanted, reopened.append)
        is_unchanged = old is not None and old.whole and np.array_equal(old.status, status)
        return StartOfPartition(contents, is_unchanged, reopened)
