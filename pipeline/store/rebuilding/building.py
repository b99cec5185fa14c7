"""Building the store that a run should begin with, beside the one that there is."""

import logging
from collections.abc import Callable
from pathlib import Path

import numpy as np

from pipeline.store.arrays.contents import Contents
from pipeline.store.arrays.documents import ROOT
from pipeline.store.arrays.metadata import EARLIER
from pipeline.store.arrays.writing import ChunkWriter, create_arrays, write_metadata
from pipeline.store.journal import LOGS, Journal, key_of
from pipeline.store.layout import JOURNAL, Status
from pipeline.store.leases.files import sync_folders
from pipeline.store.leases.lease import Lease
from pipeline.store.partitions import Partition
from pipeline.store.rebuilding.additions import Additions
from pipeline.store.rebuilding.description import describe_store
from pipeline.store.start import Start
from pipeline.store.store import Store, summarise

logger = logging.getLogger(__name__)


def build(lease: Lease, start: Start) -> Callable[[], Store]:
    """Build the new store. The old one is as it was until the function returned swaps them."""
    new, layout, old, summaries = lease.begin_store(), start.layout, start.old, []
    ours = create_arrays(lease, new, layout)
    additions = Additions(old, ours, layout) if old else None
    writer, copier = ChunkWriter(lease, new, ours), ChunkWriter(lease, new, ours, EARLIER)
    for number, (contents, _, reopened) in enumerate(start):
        _write(writer, copier, layout.partitions[number], contents)
        Journal(new, "trials").extend(lease, reopened)
        summaries.append(summarise(layout, number, contents))
    start.warn_of_damage(lease.store)
    ours[ROOT]["attributes"]["sweep_file"] = describe_store(start)
    if old:
        _copy_journals(lease, start, old.path, new)

    def swap_in() -> Store:
        # This comes last, since the user may still be adding to the old store.
        write_metadata(lease, new, ours, additions.carry_over(lease, new) if additions else ours)
        sync_folders([new, new / JOURNAL])
        if old and not old.metadata.is_sound:
            logger.warning(f"{lease.store}: damaged or overwritten metadata is being repaired.")
        lease.swap_in(additions.check_unchanged if additions else lambda _: None)
        return Store(lease, layout, summaries, contents, start.kept)

    return swap_in


def _write(writer: ChunkWriter, copier: ChunkWriter, at: Partition, contents: Contents) -> None:
    """Write a partition, and a second copy of the cells that are to be replaced."""
    status, kept = contents.status, contents.kept
    writer.write_values(at, contents.values, done := status == Status.DONE, np.flatnonzero(done))
    writer.write_status(at, contents.saved_status, np.flatnonzero(status != Status.PENDING))
    copier.write_values(at, contents.values, kept, np.flatnonzero(kept))
    copier.write_status(at, contents.replacement, np.flatnonzero(kept))


def _copy_journals(lease: Lease, start: Start, old: Path, new: Path) -> None:
    for name in LOGS:
        dropped = start.reset.dropped if name != "failures" else ()
        records = (r for r in Journal(old, name) if not dropped or key_of(r["cell"]) not in dropped)
        Journal(new, name).extend(lease, records)
