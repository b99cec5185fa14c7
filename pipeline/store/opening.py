"""Fitting a store to a sweep file: creating, resuming, extending, repairing, migrating, resetting.

All are one operation. The old store is read and checked, its cells are copied by value onto the
axes now wanted, and if anything differs a new store is built inside the lease and swapped in.
"""

import json
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from engine import InputError
from pipeline.errors import is_present, make_folder
from pipeline.store.arrays.metadata import in_one_generation, read_attributes, read_generation
from pipeline.store.arrays.reader import read_axes
from pipeline.store.arrays.writing import ChunkWriter, create_store
from pipeline.store.dimensions import axis_of, new_names
from pipeline.store.journal import Journal, key_of
from pipeline.store.layout import JOURNAL, Layout, Status
from pipeline.store.leases.lease import Lease, hold, set_aside, sync_paths
from pipeline.store.space import check_free_space
from pipeline.store.start import Start
from pipeline.store.store import Store, summarise
from sweeps.grid import merged
from sweeps.kinds.base import MODEL_FILE_SETTINGS
from sweeps.sweep import Sweep

_CHECKPOINTS = ("probes", "trials")

_Settings = Mapping[str, object]


def store_path(out: Path, sweep: Sweep) -> Path:
    """Where a sweep's results go. A link is followed, so that a swap replaces its target."""
    path = out / f"{sweep.name}.zarr"
    return path.resolve() if os.path.islink(path) else path


def layout_for(path: Path, sweep: Sweep) -> Layout:
    """The layout that holds both the store's cells and the sweep's. This writes nothing."""
    if existing := _existing(path):
        return in_one_generation(existing, lambda store: _joint_layout(store, path, sweep))
    return Layout(sweep.kind, sweep.grid.axes)


def _joint_layout(existing: Path, path: Path, sweep: Sweep) -> Layout:
    attributes, kind = read_attributes(existing), sweep.kind
    stored = {
        "kind": attributes["kind"],
        "the list of axes": list(map(axis_of, attributes["axes"])),
    }
    wanted = {"kind": kind.name, "the list of axes": list(sweep.grid.axes)}
    if stored["kind"] == wanted["kind"]:
        settings = type(kind).model_validate(json.loads(attributes["settings"]))
        if settings.has_model_of(kind):  # Earlier releases stored names as they were typed.
            settings = settings.with_model_file(kind.model_file).normalised()
        settings, kind = settings.joined(kind), kind.joined(settings)
        if settings.varied.keys() == kind.varied.keys():  # or else the axes differ
            stored, wanted = settings.model_dump() | stored, kind.model_dump() | wanted
    if change := _difference(stored, wanted):
        raise InputError(
            f"{path} was computed with {change}. Change it back, or start another store: give "
            "the sweep another name, or use another --out."
        )
    return Layout(kind, merged(read_axes(existing)[0], sweep.grid.axes))


def _difference(stored: _Settings, wanted: _Settings, within: str = "") -> str | None:
    """Describe the first setting that differs, if any does."""
    for name, old in stored.items():
        if (new := wanted[name]) == old:
            continue
        if name in MODEL_FILE_SETTINGS and not within:
            return MODEL_FILE_SETTINGS[name]
        if isinstance(old, dict) and isinstance(new, dict) and old.keys() == new.keys():
            return _difference(old, new, f"{within}{'grid' if name == 'varied' else name}.")
        return f"{within}{name} = {old}, but the sweep now has {new}"
    return None


def start_for(path: Path, sweep: Sweep, layout: Layout, recompute: str | None = None) -> Start:
    """What the store at this path should hold as a run begins. This writes nothing."""
    return Start(_existing(path), sweep, layout, recompute)


def check_store(path: Path, sweep: Sweep) -> None:
    """Refuse a sweep that does not match its store, or whose new store the disk cannot hold."""
    layout = layout_for(path, sweep)
    if not _existing(path):
        check_free_space(path, layout, sweep.grid.most_cells)


@contextmanager
def open_store(
    path: Path, sweep: Sweep, take_over: bool = False, recompute: str | None = None
) -> Iterator[Store]:
    """Hold the store and fit it to the sweep. It is saved on the way out, whatever happens."""
    make_folder(path.parent)
    with hold(path, take_over) as lease:
        try:
            with lease.errors():
                store = _prepare(lease, sweep, recompute)
        except InputError:
            lease.check()  # a store that another driver is swapping looks damaged
            raise
        try:
            yield store
        finally:
            store.flush()


def _prepare(lease: Lease, sweep: Sweep, recompute: str | None) -> Store:
    path = lease.store
    layout = layout_for(path, sweep)
    start = start_for(path, sweep, layout, recompute)
    for leftover in list(path.glob("*/c/**/*.partial")):  # left by zarr in format 1
        leftover.unlink()
    if not (store := _as_it_is(lease, start)):
        return _rebuilt(lease, start_for(path, sweep, layout, recompute))
    check_free_space(path, layout, sum(s.counts[Status.PENDING] for s in store.summaries))
    return store


def _as_it_is(lease: Lease, start: Start) -> Store | None:
    """The store, if it holds what it should already."""
    old, layout, summaries = start.old, start.layout, []
    if not old or (old.attributes["sweep_file"], old.shape) != (start.sweep.text, layout.shape):
        return None
    differing = {v.name for v in layout.variables} ^ set(old.attributes["variables"])
    # A finished store of an earlier format may be read-only, or shared with an earlier release.
    is_writable = not differing and old.chunks == layout.chunks and read_generation(old.path)
    for number, (contents, is_unchanged, _) in enumerate(start):
        summaries.append(summary := summarise(layout, number, contents))
        has_work = summary.counts[Status.PENDING] or summary.counts[Status.FAILED]
        if not is_unchanged or start.reset.dropped or (has_work and not is_writable):
            return None
    return Store(lease, layout, summaries, contents, 0)


def _rebuilt(lease: Lease, start: Start) -> Store:
    path, new, layout, summaries = lease.store, lease.staging / "new", start.layout, []
    check_free_space(path, layout, start.sweep.grid.most_cells, is_copy=bool(start.old))
    create_store(lease, new, layout, start.sweep.text)
    writer, trials = ChunkWriter(lease, new, layout), Journal(new, "trials")
    for number, (contents, _, reopened) in enumerate(start):
        partition, status = layout.partitions[number], contents.status
        writer.write_values(partition, contents, np.flatnonzero(status == Status.DONE))
        writer.write_status(partition, contents, np.flatnonzero(status != Status.PENDING))
        trials.extend(lease, reopened)
        summaries.append(summarise(layout, number, contents))
    start.warn_of_damage(path)
    if is_present(path):
        dropped = start.reset.dropped
        for name in _CHECKPOINTS:
            kept = (
                r for r in Journal(path, name) if not dropped or key_of(r["cell"]) not in dropped
            )
            Journal(new, name).extend(lease, kept)
        _carry_over(path, new)
    sync_paths([new, new / JOURNAL])
    lease.swap_in(new)
    sync_paths([path.parent])
    return Store(lease, layout, summaries, contents, start.reset.cells)


def _existing(path: Path) -> Path | None:
    try:
        return path if is_present(path) else set_aside(path)
    except OSError as error:
        raise InputError(f"cannot look at {path}: {error.strerror}. Check --out.") from None


def _carry_over(old: Path, new: Path) -> None:
    """Copy the failures, and anything that the user has put in the folder."""
    journal = (old / JOURNAL).iterdir() if is_present(old / JOURNAL) else ()
    journal = (entry for entry in journal if entry.name.removesuffix(".log") not in _CHECKPOINTS)
    attributes = read_attributes(old)
    renamed = new_names(attributes["axes"], attributes["kind"])
    for entry in [*old.iterdir(), *journal]:
        if entry.name not in renamed and not is_present(target := new / entry.relative_to(old)):
            _copy(entry, target)


def _copy(source: Path, target: Path) -> None:
    if source.is_symlink():
        target.symlink_to(source.readlink())
        return
    if source.is_dir():
        target.mkdir()
        for entry in source.iterdir():
            _copy(entry, target / entry.name)
    else:
        shutil.copy2(source, target)
    sync_paths([target])
