"""Fitting a store to a sweep file: creating, resuming, extending, repairing, migrating, resetting.

All are one operation. The old store is read and checked, its cells are copied by value onto the
axes now wanted, and if anything differs a new store is built beside it and swapped in.
"""

import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from engine import InputError
from pipeline.errors import is_present
from pipeline.store.arrays.metadata import FORMAT_VERSION, in_one_generation, read_attributes
from pipeline.store.arrays.reader import read_axes
from pipeline.store.dimensions import axis_of
from pipeline.store.layout import Layout, Status
from pipeline.store.leases.lease import Lease
from pipeline.store.leases.swap import empty_trash, set_aside
from pipeline.store.matching import check_results
from pipeline.store.partitions import shape_of
from pipeline.store.rebuilding.building import build
from pipeline.store.rebuilding.description import describe_store
from pipeline.store.space import cells_of_grid, check_free_space
from pipeline.store.start import Start
from pipeline.store.store import Store, summarise
from sweeps.grid import merged
from sweeps.kinds.base import MODEL_FILE_SETTINGS
from sweeps.sweep import Sweep

_Settings = Mapping[str, object]


class Prepared(NamedTuple):
    """A store that is ready for a run. Nothing has changed until `begin` is called."""

    begin: Callable[[], Store]
    recomputed: int  # how many done cells the run is to replace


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
    if stored["kind"] == wanted["kind"] and attributes["settings"]:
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
        check_free_space(path, layout, cells_of_grid(layout, sweep.grid))


def has_cells_to_recompute(lease: Lease, sweep: Sweep, recompute: str) -> bool:
    """Whether a recompute would replace any cell, or drop any record. This writes nothing."""
    with _errors(lease):
        start = start_for(lease.store, sweep, layout_for(lease.store, sweep), recompute)
        return bool(start.old) and any(start.reset.cells or start.reset.dropped for _ in start)


@contextmanager
def fitted(lease: Lease, sweep: Sweep, recompute: str | None = None) -> Iterator[Store]:
    """Fit the store to the sweep. It is saved on the way out, whatever happens."""
    store = prepare(lease, sweep, recompute).begin()
    empty_trash(lease.store)
    try:
        yield store
    finally:
        store.flush()


def prepare(lease: Lease, sweep: Sweep, recompute: str | None) -> Prepared:
    """Check the store, and build a new one beside it if it has to change."""
    path = lease.store
    with _errors(lease):
        layout = layout_for(path, sweep)
        start = start_for(path, sweep, layout, recompute)
        if store := _as_it_is(lease, start):
            return Prepared(lambda: store, start.reset.cells)
        start = start_for(path, sweep, layout, recompute)
        if start.old:
            check_results(start.old, layout, bool(recompute))
        check_free_space(path, layout, cells_of_grid(layout, sweep.grid), is_copy=bool(start.old))
        return Prepared(_errors(lease)(build(lease, start)), start.reset.cells)


@contextmanager
def _errors(lease: Lease) -> Iterator[None]:
    try:
        with lease.errors():
            yield
    except InputError:
        lease.check()  # a store that another driver is swapping looks damaged
        raise


def _as_it_is(lease: Lease, start: Start) -> Store | None:
    """The store, if it holds what it should already."""
    old, layout, summaries = start.old, start.layout, []
    if not old or old.shape != layout.shape or not old.metadata.is_sound:
        return None
    # A finished store of an earlier format may be read-only, or shared with an earlier release.
    is_current = old.attributes["format_version"] == FORMAT_VERSION and old.generation
    is_writable = is_current and old.chunks == layout.chunks
    is_writable = is_writable and old.attributes["variables"] == [v.name for v in layout.variables]
    for number, (contents, is_unchanged, _) in enumerate(start):
        summaries.append(summary := summarise(layout, number, contents))
        has_work = summary.counts[Status.PENDING] or summary.counts[Status.FAILED]
        if not is_unchanged or start.reset.dropped or (has_work and not is_writable):
            return None
    if old.attributes["sweep_file"] != (describe_store(start) if is_current else start.sweep.text):
        return None
    pending = (
        (region, summary.status.reshape(shape_of(region)) == Status.PENDING)
        for (region, _), summary in zip(layout.partitions, summaries, strict=True)
    )
    check_free_space(lease.store, layout, pending, is_new=False)
    return Store(lease, layout, summaries, contents, start.kept)


def _existing(path: Path) -> Path | None:
    try:
        return path if is_present(path) else set_aside(path)
    except OSError as error:
        raise InputError(f"cannot look at {path}: {error.strerror}. Check --out.") from None
