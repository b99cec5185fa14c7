"""Making done cells pending again, and forgetting the probes and trials that led to them."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from pipeline.store.accuracy import outdated_cells
from pipeline.store.arrays.contents import Contents
from pipeline.store.journal import Journal, ProbeRecord
from pipeline.store.layout import Layout, Status, to_cells
from pipeline.store.trials import TrialRecord
from sweeps.kinds.base import Cell, Kind
from sweeps.kinds.codes import Mask
from sweeps.kinds.replicated import SET_UP, Replicated
from sweeps.revisions import REVISION, is_outdated_probe, is_outdated_set_up

_Key = frozenset[tuple[str, float]]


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


@dataclass(frozen=True)
class Reset:
    """What a recompute discards: how many done cells, and what is left of each changed journal."""

    cells: int
    journals: Mapping[str, list[Any]]

    @classmethod
    def apply(
        cls, which: str | None, store: Path, layout: Layout, contents: Contents, in_grid: Mask
    ) -> Self:
        """Make 'all' or the 'outdated' cells of the grid pending in `contents`. Write nothing."""
        if which is None:
            return cls(0, {})
        kind, done = layout.kind, contents.status == Status.DONE
        chosen = in_grid if which == "all" else in_grid & outdated_cells(kind, contents)
        contents.status[chosen & done] = Status.PENDING
        for array in contents.values.values():
            array[chosen] = np.nan
        journals: dict[str, list[Any]] = {}
        for name, revision_of in (("probes", probe_revision), ("trials", trial_revision)):
            if not (records := list(Journal(store, name))):
                continue
            # An unfinished cell would otherwise be finished from its outdated records.
            outdated = {_key(r["cell"]) for r in records if revision_of(kind, r) < REVISION}
            dropped = _problems(layout, chosen) | (outdated & _problems(layout, in_grid & ~done))
            kept = [record for record in records if _key(record["cell"]) not in dropped]
            if len(kept) < len(records):
                journals[name] = kept
        return cls(int((chosen & done).sum()), journals)


def _problems(layout: Layout, cells: Mask) -> set[_Key]:
    """Records name the cell that was computed, which may be a scaling of the one in the grid."""
    shared, _ = layout.kind.shared(layout.columns(np.flatnonzero(cells)))
    return set(map(_key, to_cells(shared)))


def _key(cell: Cell) -> _Key:
    return frozenset(cell.items())
