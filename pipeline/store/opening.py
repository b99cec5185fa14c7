"""Fitting a store to a sweep file: creating, resuming, extending, repairing and migrating.

All are one operation. The old store is read and checked, its cells are copied by value onto the
axes now wanted, and if anything differs a new store is built inside the lease and swapped in.
"""

import json
import logging
import os
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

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
from pipeline.store.store import Store
from pipeline.store.trials import TrialRecord, reopen
from pipeline.wording import counted
from sweeps.grid import merged
from sweeps.kinds.replicated import Replicated
from sweeps.sweep import Sweep

logger = logging.getLogger(__name__)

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


def contents_for(
    path: Path, sweep: Sweep, layout: Layout, keep: Callable[[TrialRecord], None]
) -> tuple[Contents, bool]:
    """Return what the store should hold as a run begins, and whether it does so already.

    A done cell that needs more replicates becomes pending, and its trials are passed to `keep`.
    """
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
    if isinstance(sweep.kind, Replicated):
        reopen(layout, contents, sweep.kind, wanted, keep)
    if not existing or not old or not old.whole:
        return contents, False
    # A finished store of format 1 may be read-only, or shared with an earlier release.
    if not read_generation(existing) and np.isin(status, [Status.PENDING, Status.FAILED]).any():
        return contents, False
    return contents, (
        read_attributes(existing)["sweep_file"] == sweep.text
        and old.values.keys() == contents.values.keys()
        and np.array_equal(old.status, status)
    )


@contextmanager
def open_store(path: Path, sweep: Sweep, take_over: bool = False) -> Iterator[Store]:
    """Hold the store and fit it to the sweep. It is saved on the way out, whatever happens."""
    make_folder(path.parent)
    with hold(path, take_over) as lease:
        try:
            with lease.errors():
                store = _prepare(lease, sweep)
        except InputError:
            lease.check()  # a store that another driver is swapping looks damaged
            raise
        try:
            yield store
        finally:
            store.flush()


def _prepare(lease: Lease, sweep: Sweep) -> Store:
    path, new = lease.store, lease.staging / "new"
    layout, trials = layout_for(path, sweep), Journal(new, "trials")
    for leftover in list(path.glob("*/c/**/*.partial")):  # left by zarr in format 1
        leftover.unlink()
    contents, current = contents_for(path, sweep, layout, trials.add)
    if not current:
        create_store(lease, new, layout, contents, sweep.text)
        if is_present(path):
            _carry_over(path, new)
        trials.flush(lease)
        sync_paths([new, new / JOURNAL])
        lease.swap_in(new)
        sync_paths([path.parent])
    return Store(lease, layout, contents)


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
