"""Bringing a store into line with a sweep file: creating, resuming, extending and repairing.

All four are one operation. The old store is read and checked, its cells are copied by value
onto the axes now wanted, and if anything differs a new store is built beside it and swapped in.
"""

import json
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from engine import InputError
from pipeline.errors import disk_errors, make_folder
from pipeline.store import writing
from pipeline.store.contents import Contents, read_attributes, read_axes, read_contents
from pipeline.store.journal import Journal
from pipeline.store.layout import JOURNAL, Layout, Status
from pipeline.store.lock import beside, locked
from pipeline.store.store import Store
from pipeline.store.trials import Record, reopen
from sweeps.grid import merged
from sweeps.kinds.replicated import Replicated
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
    attributes, kind = read_attributes(existing), sweep.kind
    stored = {"kind": attributes["kind"], "the list of axes": attributes["axes"]}
    wanted = {"kind": kind.name, "the list of axes": list(sweep.grid.axes)}
    if stored["kind"] == wanted["kind"]:
        settings = type(kind).model_validate(json.loads(attributes["settings"]))
        settings, kind = settings.joined(kind), kind.joined(settings)
        stored, wanted = settings.model_dump() | stored, kind.model_dump() | wanted
    if change := _difference(stored, wanted):
        raise InputError(
            f"{path} was computed with {change}. Change it back, rename the sweep file, or use "
            "another --out."
        )
    return Layout(kind, merged(read_axes(existing)[0], sweep.grid.axes))


def _difference(stored: dict[str, Any], wanted: dict[str, Any], within: str = "") -> str | None:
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
    path: Path, sweep: Sweep, layout: Layout, keep: Callable[[Record], None]
) -> tuple[Contents, bool]:
    """What the store should hold as a run begins, and whether it does so already.

    The trials of cells that are opened again, for more of them, go to `keep`.
    """
    contents, existing = Contents.empty(layout), _existing(path)
    old = read_contents(existing) if existing else None
    if old:
        contents.take(old)
    wanted, status = sweep.grid.costs(layout.axes) > 0, contents.status
    status[wanted & (status == Status.OUTSIDE_GRID)] = Status.PENDING
    status[~wanted & (status != Status.DONE)] = Status.OUTSIDE_GRID
    if isinstance(sweep.kind, Replicated):
        reopen(layout, contents, sweep.kind, wanted, keep)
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
            trials = Journal(path, "trials")
            contents, current = contents_for(path, sweep, layout, trials.add)
            trials.flush()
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
