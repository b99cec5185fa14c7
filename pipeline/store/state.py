"""How far a store has come, read without disturbing its driver."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from engine import InputError
from pipeline.store.contents import read_attributes, read_axes, read_checked
from pipeline.store.journal import Journal
from pipeline.store.layout import Status
from pipeline.store.lock import holder


@dataclass(frozen=True)
class State:
    """`cells` is `done` + `failed` + `pending`. A failure has a `cell` and a `message`."""

    store: str
    cells: int
    done: int
    failed: int
    pending: int
    failures: list[dict[str, Any]]
    driver: dict[str, Any] | None


def read_state(path: Path) -> State:
    """The state of one store."""
    axes, _ = read_axes(path)
    status = read_checked(path, "status", len(axes)).values
    pending, done, failed, _ = np.bincount(status.ravel(), minlength=len(Status)).tolist()
    latest = {}
    for record in Journal(path, "failures"):
        position = tuple(np.searchsorted(axes[name], record["cell"][name]) for name in axes)
        if status[position] == Status.FAILED:
            latest[position] = record
    failures = [latest[position] for position in sorted(latest)]
    return State(
        str(path), done + failed + pending, done, failed, pending, failures, holder(path.resolve())
    )


def find_stores(path: Path) -> list[Path]:
    """The store at this path, or those in this folder."""
    path = path.expanduser()
    if not os.path.exists(path):
        raise InputError(f"{path}: no such store. Give a path such as results/quickstart.zarr.")
    if os.path.exists(path / "zarr.json") or not os.path.isdir(path):
        read_attributes(path)
        return [path]
    if stores := [store for store in sorted(path.glob("[!.]*.zarr")) if _is_ours(store)]:
        return stores
    raise InputError(
        f"{path} is not a popdesign store, and holds none. Give a path such as "
        "results/quickstart.zarr."
    )


def _is_ours(path: Path) -> bool:
    try:
        return b'"popdesign_version"' in (path / "zarr.json").read_bytes()
    except OSError:
        return False
