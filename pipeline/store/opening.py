"""Making a store suit a sweep: creating, resuming, extending, repairing, migrating, resetting.

All are one operation. The old store is read and checked, its cells are copied by value onto the
axes now wanted, and if anything differs a new store is built beside it and swapped in.
"""

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from popdesign.pipeline.store.additions import Additions
from popdesign.pipeline.store.arrays.documents import ROOT
from popdesign.pipeline.store.arrays.metadata import EARLIER, FORMAT_VERSION
from popdesign.pipeline.store.arrays.writing import ChunkWriter, create_arrays, write_metadata
from popdesign.pipeline.store.journal import LOGS, Journal, key_of
from popdesign.pipeline.store.layout import JOURNAL, Status
from popdesign.pipeline.store.leases.files import sync_folders
from popdesign.pipeline.store.leases.lease import Lease
from popdesign.pipeline.store.leases.swap import empty_trash
from popdesign.pipeline.store.matching import check_results
from popdesign.pipeline.store.partitions import shape_of
from popdesign.pipeline.store.space import check_free_space
from popdesign.pipeline.store.store import Store, summarise
from popdesign.pipeline.store.target import Target
from popdesign.sweeps.sweep import Sweep

logger = logging.getLogger(__name__)


class Prepared(NamedTuple):
    """A store that is ready for a run. Nothing has changed until `begin` is called."""

    begin: Callable[[], Store]
    recomputed: int  # how many done cells the run is to replace


def store_path(out: Path, sweep: Sweep) -> Path:
    """Where a sweep's results go. A link is followed, so that a swap replaces its target."""
    path = out / f"{sweep.name}.zarr"
    return path.resolve() if os.path.islink(path) else path


def has_cells_to_recompute(lease: Lease, sweep: Sweep, recompute: str) -> bool:
    """Whether a recompute would replace any cell, or drop any record. This writes nothing."""
    with lease.errors():
        target = Target(lease.store, sweep, recompute)
        return bool(target.old) and any(target.recomputed or target.dropped for _ in target)


@contextmanager
def opened(lease: Lease, sweep: Sweep, recompute: str | None = None) -> Iterator[Store]:
    """The store, made to suit the sweep. It is saved on the way out, whatever happens."""
    store = prepare(lease, sweep, recompute).begin()
    empty_trash(lease.store)
    try:
        yield store
    finally:
        store.flush()


def prepare(lease: Lease, sweep: Sweep, recompute: str | None) -> Prepared:
    """Check the store, and build a new one beside it if it has to change."""
    with lease.errors():
        target = Target(lease.store, sweep, recompute)
        if store := _as_it_is(lease, target):
            return Prepared(lambda: store, target.recomputed)
        if target.old:
            check_results(target.old, target.layout, bool(recompute))
        target.check_free_space()
        return Prepared(lease.errors()(_build(lease, target)), target.recomputed)


def _as_it_is(lease: Lease, target: Target) -> Store | None:
    """The store, if it holds what it should already."""
    old, layout, summaries = target.old, target.layout, []
    if not old or old.shape != layout.shape or not old.metadata.is_sound:
        return None
    if old.kind and not old.kind.has_model_of(layout.kind):
        return None  # its imports have been rewritten, which is to be checked and recorded
    # A finished store of an earlier format may be read-only, or shared with an earlier release.
    is_current = old.attributes["format_version"] == FORMAT_VERSION and old.generation
    # A new method's code must not be written where nothing says what it means.
    wanted = [(v.name, " ".join(v.flags or v.masks)) for v in layout.variables]
    held = [(n, old.arrays[n].attrs.get("flag_meanings", "")) for n in old.attributes["variables"]]
    is_writable = is_current and old.chunks == layout.chunks and held == wanted
    for number, (contents, is_unchanged, _) in enumerate(target):
        summaries.append(summary := summarise(layout, number, contents))
        has_work = summary.counts[Status.PENDING] or summary.counts[Status.FAILED]
        if not is_unchanged or target.dropped or (has_work and not is_writable):
            return None
    if old.attributes["sweep_file"] != (target.sweep_file() if is_current else target.sweep.text):
        return None
    pending = (
        (region, summary.status.reshape(shape_of(region)) == Status.PENDING)
        for (region, _), summary in zip(layout.partitions, summaries, strict=True)
    )
    check_free_space(lease.store, layout, pending, is_new=False)
    return Store(lease, target, summaries, contents)


def _build(lease: Lease, target: Target) -> Callable[[], Store]:
    """Build the new store. The old one is as it was until the function returned swaps them."""
    new, layout, old, summaries = lease.begin_store(), target.layout, target.old, []
    ours = create_arrays(lease, new, layout)
    additions = Additions(old, ours, layout) if old else None
    writer, copier = ChunkWriter(lease, new, ours), ChunkWriter(lease, new, ours, EARLIER)
    for number, (contents, _, reopened) in enumerate(target):
        at, status, kept = layout.partitions[number], contents.status, contents.kept
        done = status == Status.DONE
        writer.write_values(at, contents.values, done, np.flatnonzero(done))
        writer.write_status(at, contents.saved_status, np.flatnonzero(status != Status.PENDING))
        # The cells that are to be replaced get a second copy.
        copier.write_values(at, contents.values, kept, np.flatnonzero(kept))
        copier.write_status(at, contents.replacement, np.flatnonzero(kept))
        Journal(new, "trials").extend(lease, reopened)
        summaries.append(summarise(layout, number, contents))
    target.warn_of_damage()
    ours[ROOT]["attributes"]["sweep_file"] = target.sweep_file()
    if old:
        for name in LOGS:
            gone = target.dropped if name != "failures" else ()
            records = Journal(old.path, name)
            left = (r for r in records if not gone or key_of(r["cell"]) not in gone)
            Journal(new, name).extend(lease, left)

    def swap_in() -> Store:
        # This comes last, since the user may still be adding to the old store.
        write_metadata(lease, new, ours, additions.carry_over(lease, new) if additions else ours)
        sync_folders([new, new / JOURNAL])
        if old and not old.metadata.is_sound:
            logger.warning(f"{lease.store}: damaged or overwritten metadata is being repaired.")
        lease.swap_in(additions.check_unchanged if additions else lambda _: None)
        return Store(lease, target, summaries, contents)

    return swap_in
