"""Fitting a store to a sweep file: creating, resuming, extending, repairing, migrating, resetting.

All are one operation. The old store is read and checked, its cells are copied by value onto the
axes now wanted, and if anything differs a new store is built inside the lease and swapped in.
"""

import json
import logging
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from engine import InputError
from pipeline.errors import is_present, make_folder
from pipeline.store.arrays.contents import (
    Contents,
    in_one_generation,
    read_attributes,
    read_axes,
    read_contents,
    read_generation,
)
from pipeline.store.arrays.writing import create_store
from pipeline.store.journal import Journal
from pipeline.store.layout import JOURNAL, Layout, Status
from pipeline.store.leases.lease import Lease, hold, set_aside, sync_paths
from pipeline.store.recompute import Reset
from pipeline.store.store import Store
from pipeline.store.trials import TrialRecord, reopen
from pipeline.wording import counted
from sweeps.grid import merged
from sweeps.kinds.replicated import Replicated
from sweeps.revisions import ENGINE_REVISION
from sweeps.sweep import Sweep

logger = logging.getLogger(__name__)

_Settings = Mapping[str, object]


class Start(NamedTuple):
    """What a store should hold as a run begins, and whether it does so already."""

    contents: Contents
    is_current: bool
    reset: Reset
    reopened: list[TrialRecord]  # the trials of done cells that need more replicates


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
    stored = {"kind": attributes["kind"], "the list of axes": attributes["axes"]}
    wanted = {"kind": kind.name, "the list of axes": list(sweep.grid.axes)}
    if stored["kind"] == wanted["kind"]:
        settings = type(kind).model_validate(json.loads(attributes["settings"]))
        if (settings.model, settings.model_source) == (kind.model, kind.model_source):
            settings = settings.normalised()  # Earlier releases stored names as they were typed.
        settings, kind = settings.joined(kind), kind.joined(settings)
        stored, wanted = settings.model_dump() | stored, kind.model_dump() | wanted
    if change := _difference(stored, wanted):
        raise InputError(
            f"{path} was computed with {change}. Change it back, rename the sweep file, or use "
            "another --out."
        )
    return Layout(kind, merged(read_axes(existing)[0], sweep.grid.axes))


def _difference(stored: _Settings, wanted: _Settings, within: str = "") -> str | None:
    """Describe the first setting that differs, if any does."""
    for name, old in stored.items():
        if (new := wanted[name]) == old:
            continue
        if name == "model_source" and not within:
            return "another version of the model's file"
        if isinstance(old, dict) and isinstance(new, dict) and old.keys() == new.keys():
            return _difference(old, new, f"{within}{name}.")
        return f"{within}{name} = {old}, but the sweep file now has {new}"
    return None


def start_for(path: Path, sweep: Sweep, layout: Layout, recompute: str | None = None) -> Start:
    """A done cell becomes pending if it is to be recomputed, or needs more replicates."""
    contents, existing = Contents.empty(layout), _existing(path)
    old = read_contents(existing) if existing else None
    if old:
        contents.take(old)
        if damaged := old.lost + old.unsaved:
            logger.warning(
                f"{path}: {counted(damaged, 'cell')} had a damaged, missing, misplaced or "
                "half-saved chunk, and will be computed again."
            )
    wanted, status = sweep.grid.costs(layout.axes) > 0, contents.status
    status[wanted & (status == Status.OUTSIDE_GRID)] = Status.PENDING
    status[~wanted & (status != Status.DONE)] = Status.OUTSIDE_GRID
    reset = Reset.apply(recompute, existing or path, layout, contents, wanted)
    reopened: list[TrialRecord] = []
    if isinstance(sweep.kind, Replicated):
        reopen(layout, contents, sweep.kind, wanted, reopened.append)
    is_current = existing and old and not reset.journals and _fits(existing, old, contents, sweep)
    return Start(contents, bool(is_current), reset, reopened)


def _fits(store: Path, old: Contents, contents: Contents, sweep: Sweep) -> bool:
    """Whether the store can be used as it is."""
    # A finished store of an earlier format may be read-only, or shared with an earlier release.
    is_finished = not np.isin(contents.status, [Status.PENDING, Status.FAILED]).any()
    differing = old.values.keys() ^ contents.values.keys()
    return (
        old.whole
        and (is_finished or bool(read_generation(store)))
        and differing <= ({ENGINE_REVISION.name} if is_finished else set())
        and read_attributes(store)["sweep_file"] == sweep.text
        and np.array_equal(old.status, contents.status)
    )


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
    path, new = lease.store, lease.staging / "new"
    layout, trials = layout_for(path, sweep), Journal(new, "trials")
    for leftover in list(path.glob("*/c/**/*.partial")):  # left by zarr in format 1
        leftover.unlink()
    contents, is_current, reset, reopened = start_for(path, sweep, layout, recompute)
    if not is_current:
        create_store(lease, new, layout, contents, sweep.text)
        if is_present(path):
            _carry_over(path, new)
        for name, records in reset.journals.items():
            Journal(new, name).replace(lease, records)
        for record in reopened:
            trials.add(record)
        trials.flush(lease)
        sync_paths([new, new / JOURNAL])
        lease.swap_in(new)
        sync_paths([path.parent])
    return Store(lease, layout, contents, reset.cells)


def _existing(path: Path) -> Path | None:
    try:
        return path if is_present(path) else set_aside(path)
    except OSError as error:
        raise InputError(f"cannot look at {path}: {error.strerror}. Check --out.") from None


def _carry_over(old: Path, new: Path) -> None:
    """Copy the journals, and anything that the user has put in the folder."""
    journal = (old / JOURNAL).iterdir() if is_present(old / JOURNAL) else ()
    for entry in [*old.iterdir(), *journal]:
        if not is_present(target := new / entry.relative_to(old)):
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
