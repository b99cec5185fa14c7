"""Bringing a store into line with a sweep file: creating, resuming, extending and repairing.

All four are one operation. The old store is read and checked, its cells are copied by value
onto the axes now wanted, and if anything differs a new store is built beside it and swapped in.
"""

import json
import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from engine import InputError
from pipeline.errors import disk_errors, make_folder
from pipeline.store import writing
from pipeline.store.contents import Contents, read_attributes, read_axes, read_contents
from pipeline.store.layout import JOURNAL, Layout, Status
from pipeline.store.lock import beside, locked
from pipeline.store.store import Store
from sweeps.grid import merged
from sweeps.sweep import Sweep


def store_path(out: str | os.PathLike[str], sweep: Sweep) -> Path:
    """Where a sweep's results go. A link is followed, so that a swap replaces its target."""
    path = Path(out).expanduser() / f"{sweep.name}.zarr"
    return path.resolve() if os.path.islink(path) else path


def layout_for(path: Path, sweep: Sweep) -> Layout:
    """The layout that holds the store's cells and the sweep's. Writes nothing."""
    existing = _existing(path)
    if existing is None:
        return Layout(sweep.kind, sweep.grid.axes)
    attributes = read_attributes(existing)
    stored = {"kind": attributes["kind"], "the list of axes": attributes["axes"]}
    wanted = {"kind": sweep.kind.name, "the list of axes": list(sweep.grid.axes)}
    if stored["kind"] == wanted["kind"]:
        settings = type(sweep.kind).model_validate(json.loads(attributes["settings"]))
        stored, wanted = settings.model_dump() | stored, sweep.kind.model_dump() | wanted
    for name, value in stored.items():
        if wanted[name] != value:
            change = f"{name} = {value}, but the sweep file now has {wanted[name]}"
            change = "another version of the model's file" if name == "model_source" else change
            raise InputError(
                f"{path} was computed with {change}. Change it back, rename the sweep file, or use "
                "another --out."
            )
    return Layout(sweep.kind, merged(read_axes(existing)[0], sweep.grid.axes))


def contents_for(path: Path, sweep: Sweep, layout: Layout) -> tuple[Contents, bool]:
    """What the store should hold as a run begins, and whether it does so already."""
    contents, existing = Contents.empty(layout), _existing(path)
    old = read_contents(existing) if existing else None
    if old:
        contents.take(old)
    wanted, status = sweep.grid.costs(layout.axes) > 0, contents.status
    status[wanted & (status == Status.OUTSIDE_GRID)] = Status.PENDING
    status[~wanted & (status != Status.DONE)] = Status.OUTSIDE_GRID
    if not existing or not old or old.damaged or old.values.keys() != contents.values.keys():
        return contents, False
    same_text = read_attributes(existing)["sweep_file"] == sweep.text
    return contents, same_text and np.array_equal(old.status, status)


@contextmanager
def open_store(path: Path, sweep: Sweep) -> Iterator[Store]:
    """The store, locked and ready for the sweep. It is saved on the way out, whatever happens."""
    layout_for(path, sweep)
    make_folder(path.parent)
    with ExitStack() as cleanup:
        with disk_errors(path):
            cleanup.enter_context(locked(path))
            _recover(path)
            layout = layout_for(path, sweep)
            contents, current = contents_for(path, sweep, layout)
            if not current:
                _replace(path, layout, contents, sweep.text)
        store = Store(path, layout, contents)
        cleanup.callback(store.flush)
        yield store


def _existing(path: Path) -> Path | None:
    """The store, which is under another name if a swap was cut short."""
    return next((p for p in (path, beside(path, "old")) if os.path.lexists(p)), None)


def _recover(path: Path) -> None:
    if _existing(path) not in (path, None):
        beside(path, "old").rename(path)
    for role in ("new", "old", "trash"):
        shutil.rmtree(beside(path, role), ignore_errors=True)
    for leftover in list(path.glob("*/c/**/*.partial")):
        leftover.unlink()


def _replace(path: Path, layout: Layout, contents: Contents, text: str) -> None:
    new, old = beside(path, "new"), beside(path, "old")
    try:
        writing.create(new, layout, contents, text)
        if path.exists():
            _carry_over(path, new)
            path.rename(old)
        new.rename(path)
        writing.sync(path.parent, [])
        if old.exists():
            old.rename(beside(path, "trash"))  # a half-deleted store must never be recovered
    finally:
        _recover(path)


def _carry_over(old: Path, new: Path) -> None:
    """The journals, and anything that the user has put in the folder."""
    for source in [*old.iterdir(), *old.glob(f"{JOURNAL}/*")]:
        target = new / source.relative_to(old)
        if not target.exists():
            (shutil.copytree if source.is_dir() else shutil.copy2)(source, target)
            writing.sync(new, [target])
