"""Choosing done cells to compute again, and forgetting the probes and trials that led to them."""

from pathlib import Path

import numpy as np

from pipeline.store.accuracy import outdated_cells
from pipeline.store.arrays.contents import Contents
from pipeline.store.journal import CellKey, Journal, ProbeRecord, key_of
from pipeline.store.layout import Status
from pipeline.store.trials import TrialRecord
from sweeps.grid import columns_of, to_cells
from sweeps.kinds.base import Kind
from sweeps.kinds.codes import Mask
from sweeps.kinds.replicated import SET_UP, Replicated
from sweeps.revisions import REVISION, is_outdated_probe, is_outdated_set_up


def probe_revision(kind: Kind, record: ProbeRecord) -> int:
    """The revision that a cell inherits from a probe: the present one, unless it is outdated."""
    revision = record.get("revision", 0)
    is_outdated = is_outdated_probe(kind, revision, record["cell"], record["findings"])
    return revision if is_outdated else REVISION


def trial_revision(kind: Kind, record: TrialRecord) -> int:
    """The same for a trial. A replicate is as outdated as the set-up of its arm."""
    if record["number"] != SET_UP or not isinstance(kind, Replicated):
        return REVISION
    revision, cell, arm = record.get("revision", 0), record["cell"], record["arm"]
    is_outdated = is_outdated_set_up(kind, revision, cell, arm, record["findings"])
    return revision if is_outdated else REVISION


class Reset:
    """What a recompute asks for, partition by partition. It writes nothing.

    Attributes:
        cells: How many done cells it will have replaced.
        dropped: The cells whose records must leave the journals.
    """

    def __init__(self, which: str | None, store: Path, kind: Kind) -> None:
        self._which, self._kind = which, kind
        self.cells, self.dropped = 0, set[CellKey]()
        self._journalled, self._outdated = set[CellKey](), set[CellKey]()
        for name, revision_of in (("probes", probe_revision), ("trials", trial_revision)):
            for record in Journal(store, name) if which else ():
                self._journalled.add(key := key_of(record["cell"]))
                if revision_of(kind, record) < REVISION:
                    self._outdated.add(key)

    def apply(self, contents: Contents, in_grid: Mask) -> None:
        """Have 'all' or the 'outdated' cells of the grid replaced. They keep their values."""
        if self._which is None:
            return
        chosen = in_grid
        if self._which == "outdated":  # a replacement that is under way goes on
            chosen = in_grid & outdated_cells(self._kind, contents) & ~contents.kept
        contents.replacement[done := chosen & (contents.status == Status.DONE)] = Status.PENDING
        self.cells += int(done.sum())
        self._drop(self._journalled, contents, chosen)
        # An unfinished cell would otherwise be finished from its outdated records.
        self._drop(self._outdated, contents, in_grid & (contents.progress != Status.DONE))

    def _drop(self, keys: set[CellKey], contents: Contents, cells: Mask) -> None:
        """Records name the cell that was computed, which may be a scaling of that in the grid."""
        if keys:
            shared, _ = self._kind.shared(columns_of(contents.axes, np.flatnonzero(cells)))
            self.dropped |= keys.intersection(map(key_of, to_cells(shared)))
