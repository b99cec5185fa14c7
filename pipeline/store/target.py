"""What a store should hold as a run begins, worked out one partition at a time."""

import logging
import zlib
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from popdesign.engine.arrays import Integers
from popdesign.engine.errors import InputError, spelling
from popdesign.pipeline.errors import is_present
from popdesign.pipeline.signals import check_signals
from popdesign.pipeline.store import journal
from popdesign.pipeline.store.arrays.contents import Contents
from popdesign.pipeline.store.arrays.metadata import in_one_generation
from popdesign.pipeline.store.arrays.reader import Reader
from popdesign.pipeline.store.journal import CellKey, Journal, TrialRecord, key_of
from popdesign.pipeline.store.layout import Layout, Status
from popdesign.pipeline.store.leases.swap import set_aside
from popdesign.pipeline.store.matching import joint_layout
from popdesign.pipeline.store.partitions import Region, axes_in, shape_of
from popdesign.pipeline.store.space import check_free_space
from popdesign.pipeline.wording import counted
from popdesign.sweeps.grid import columns_of, to_cells
from popdesign.sweeps.kinds.base import MODEL_FILE_SETTINGS, Kind
from popdesign.sweeps.kinds.codes import Mask
from popdesign.sweeps.kinds.replicated import Replicated
from popdesign.sweeps.revisions import REVISION
from popdesign.sweeps.sweep import Sweep, read_dictionary

logger = logging.getLogger(__name__)

_MOST_BLOCKS = 100  # of a grid that a person is to read
_MOST_PIECES = 20_000  # held in memory to be joined into those
_HEADING = "# popdesign wrote this, to cover the cells of all the sweeps run on this store.\n"
_SCATTERED = "# They are too scattered to list, so see 'status' for which of these they are.\n"

# The positions along each axis.
Block = tuple[Integers, ...]


class TargetPartition(NamedTuple):
    """What a partition should hold, and whether the store holds that already."""

    contents: Contents
    is_unchanged: bool
    reopened: list[TrialRecord]  # for the journal, of the cells that are to be replaced


class Target:
    """The partitions in turn, with the cells of any old store copied in. This writes nothing.

    A done cell becomes pending if it is damaged. If it is to be recomputed, or needs more
    replicates, it keeps its values until it is replaced. Each pass fills in the attributes.

    Attributes:
        kept: How many cells await a replacement.
        recomputed: How many of those `recompute` has chosen, which is 'all' or 'outdated'.
        dropped: The cells whose records must leave the journals.
        outdated_outside_grid: How many outdated cells no run of this sweep would replace.
    """

    def __init__(self, path: Path, sweep: Sweep, recompute: str | None = None) -> None:
        self._path, self.sweep, self._recompute = path, sweep, checked_recompute(recompute)
        self.old = in_one_generation(old, Reader) if (old := existing_store(path)) else None
        self.layout = (
            joint_layout(self.old, path, sweep) if self.old else Layout(sweep.kind, sweep.grid.axes)
        )
        self._journalled, self._outdated = set[CellKey](), set[CellKey]()
        for name in ("probes", "trials"):
            for record in Journal(old, name) if old and recompute else ():
                self._journalled.add(key := key_of(record["cell"]))
                if journal.revision_of(self.layout.kind, record) < REVISION:
                    self._outdated.add(key)

    def __iter__(self) -> Iterator[TargetPartition]:
        self.kept = self.recomputed = self.outdated_outside_grid = self._damaged = 0
        self.dropped = set[CellKey]()
        self._has_other_cells = False  # than those of the sweep's grid
        self._in_store: list[tuple[Region, bytes]] = []
        for partition in self.layout.partitions:
            yield self._of(partition.region)
            if len(self.layout.partitions) > 1:
                check_signals()

    def check_free_space(self) -> None:
        """Refuse if the disk cannot hold a new store with the sweep's cells."""
        layout, costs = self.layout, self.sweep.grid.costs
        cells = ((at, costs(axes_in(layout.axes, at)) > 0) for at, _ in layout.partitions)
        check_free_space(self._path, layout, cells, is_copy=bool(self.old))

    def cells_in_store(self) -> Iterator[tuple[Region, Mask]]:
        """For each partition of the pass, the cells that are done or wanted."""
        for region, packed in self._in_store:
            yield region, np.frombuffer(zlib.decompress(packed), bool).reshape(shape_of(region))

    def warn_of_damage(self) -> None:
        """Say how many cells the pass has found damaged, if any."""
        if self._damaged:
            logger.warning(
                f"{self._path}: {counted(self._damaged, 'cell')} had a damaged, missing, misplaced "
                "or half-saved chunk, and will be computed again."
            )

    def sweep_file(self) -> str:
        """One that covers every cell of the store. It is the sweep's own if that does."""
        kind, axes = self.layout.kind, self.layout.axes
        if not self._has_other_cells and _settings(kind) == _settings(self.sweep.kind):
            return self.sweep.text
        pieces = (
            tuple(at + part.start for at, part in zip(block, region, strict=True))
            for region, cells in self.cells_in_store()
            for block in _blocks_of(cells)
        )
        blocks, heading = list(islice(pieces, _MOST_PIECES)), _HEADING
        if len(blocks) == _MOST_PIECES or len(blocks := _joined(blocks)) > _MOST_BLOCKS:
            blocks, heading = [tuple(map(np.arange, self.layout.shape))], heading + _SCATTERED
        grid = [
            {name: _written(kind, name, axes[name][at]) for name, at in zip(axes, one, strict=True)}
            for one in blocks
        ]
        sweep = {"kind": kind.name, **_settings(kind), "grid": grid if len(grid) > 1 else grid[0]}
        return heading + read_dictionary(sweep, self.sweep.name)[1]

    def _of(self, region: Region) -> TargetPartition:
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
        if self._recompute:
            self._choose_to_recompute(contents, wanted)
        reopened: list[TrialRecord] = []
        if isinstance(kind := self.layout.kind, Replicated):
            assert isinstance(self.sweep.kind, Replicated)
            if self._recompute:
                reopened += journal.to_make_again(kind, contents, contents.kept & wanted)
            reopened += journal.reopen(self.layout, contents, self.sweep.kind, wanted)
        self.kept += int(np.count_nonzero(contents.kept))
        outside = contents.outdated(kind, ~wanted & ~contents.withdrawn)
        self.outdated_outside_grid += int(outside.sum())
        in_store = contents.saved_status != Status.OUTSIDE_GRID
        self._has_other_cells |= bool((in_store & ~wanted).any())
        self._in_store.append((region, zlib.compress(in_store.tobytes(), 1)))
        is_unchanged = old is not None and old.whole and np.array_equal(old.status, status)
        is_unchanged &= old is not None and np.array_equal(old.replacement, replacement)
        return TargetPartition(contents, is_unchanged, reopened)

    def _choose_to_recompute(self, contents: Contents, in_grid: Mask) -> None:
        kind, chosen = self.layout.kind, in_grid
        if self._recompute == "outdated":  # a replacement that is under way goes on
            chosen = in_grid & contents.outdated(kind) & ~contents.kept
        contents.replacement[done := chosen & (contents.status == Status.DONE)] = Status.PENDING
        self.recomputed += int(done.sum())
        # An unfinished cell would otherwise be finished from its outdated records.
        unfinished = in_grid & (contents.progress != Status.DONE)
        for keys, cells in ((self._journalled, chosen), (self._outdated, unfinished)):
            if keys:  # they name the cell that was computed, of which these may be scalings
                shared, _ = kind.shared(columns_of(contents.axes, np.flatnonzero(cells)))
                self.dropped |= keys.intersection(map(key_of, to_cells(shared)))


def checked_recompute(value: object) -> str | None:
    """The choice of which done cells to compute again, in any letter case."""
    try:
        return None if value is None else spelling(value, ("outdated", "all"), "choice")
    except InputError:
        raise InputError(
            f"recompute is {value!r}. Give 'outdated' for the cells that this release would "
            "correct, or 'all' for every cell of the grid."
        ) from None


def existing_store(path: Path) -> Path | None:
    """Where the store is, if anywhere. A run that was killed may have set it aside."""
    try:
        return path if is_present(path) else set_aside(path)
    except OSError as error:
        raise InputError(f"cannot look at {path}: {error.strerror}. Check --out.") from None


def _settings(kind: Kind) -> dict[str, Any]:
    exclude = {"varied", *MODEL_FILE_SETTINGS}
    return kind.model_dump(mode="json", exclude=exclude, exclude_defaults=True)


def _blocks_of(cells: Mask) -> Iterator[Block]:
    """Products of positions that together are exactly these cells."""
    if cells.all():
        yield tuple(map(np.arange, cells.shape))
    elif cells.any():
        rows = np.ascontiguousarray(cells).reshape(len(cells), -1)
        _, firsts, alike = np.unique(rows.view(f"V{rows.shape[1]}").ravel(), True, True)
        for first in np.sort(firsts):
            for rest in _blocks_of(cells[first]):
                yield np.flatnonzero(alike == alike[first]), *rest


def _joined(blocks: list[Block]) -> list[Block]:
    """Make one block of those that differ along a single axis."""
    for axis in reversed(range(len(blocks[0]))):
        groups = defaultdict[tuple[bytes, ...], list[Block]](list)
        for block in blocks:
            groups[tuple(at.tobytes() for i, at in enumerate(block) if i != axis)].append(block)
        blocks = []
        for group in groups.values():
            along = np.unique(np.hstack([block[axis] for block in group]))
            blocks.append((*group[0][:axis], along, *group[0][axis + 1 :]))
    return blocks


def _written(kind: Kind, axis: str, values: Any) -> Any:
    """Numbers as they are typed, and labels with what they stand for."""
    if axis not in kind.varied:
        is_whole = not (values % 1).any() and np.abs(values).max() < 2**53
        return values.astype(np.int64) if is_whole else values
    meanings = ((label, kind.varied[axis][label]) for label in values.tolist())
    return [label if meaning in (label, {}) else {label: meaning} for label, meaning in meanings]
