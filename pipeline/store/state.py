"""How far a store has come, read without disturbing its driver."""

import bisect
import functools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from engine import InputError
from pipeline.store.accuracy import count_approximate, count_outdated
from pipeline.store.arrays.contents import (
    Contents,
    in_one_generation,
    read_attributes,
    read_contents,
)
from pipeline.store.journal import Failure, Journal
from pipeline.store.layout import Status
from pipeline.store.leases.holder import DriverInfo, live_driver
from pipeline.store.leases.lease import set_aside


class State(NamedTuple):
    """The progress of a store. `cells` is the sum of `done`, `failed` and `pending`."""

    store: str
    cells: int
    done: int
    failed: int
    pending: int
    failures: list[Failure]
    driver: DriverInfo | None
    replicates_saved: int  # in the journal, for cells that are not done
    lost: int  # of the pending cells, those that were done until a chunk was damaged
    outdated: int  # of the done cells, those that this release would correct
    approximate: int  # of the done cells, the approximate ones, if there are exact ones too


def read_state(path: Path) -> State:
    """The state of one store, with every done cell checked."""
    return in_one_generation(path, lambda store: state_of(store, read_contents(store)))


def state_of(path: Path, contents: Contents) -> State:
    """The state of a store whose contents are at hand."""
    axes, status = contents.axes, contents.status
    pending, done, failed, _ = np.bincount(status.ravel(), minlength=len(Status)).tolist()

    def located(journal: str) -> Iterator[tuple[tuple[int, ...], Any]]:
        for record in Journal(path, journal):
            yield position(*(record["cell"][name] for name in axes)), record

    @functools.cache
    def position(*values: float) -> tuple[int, ...]:
        return tuple(map(bisect.bisect_left, axes.values(), values))

    latest = {at: record for at, record in located("failures") if status[at] == Status.FAILED}
    failures = [latest[at] for at in sorted(latest)]
    waiting = {
        (at, trial["arm"], trial["number"])
        for at, trial in located("trials")
        if trial["number"] and status[at] != Status.DONE
    }
    counts = (done + failed + pending, done, failed, pending)
    driver = live_driver(path.resolve())
    accuracy = count_outdated(path, contents), count_approximate(contents)
    return State(str(path), *counts, failures, driver, len(waiting), contents.lost, *accuracy)


def find_stores(path: Path) -> list[Path]:
    """The store at this path, or those in this folder."""
    path = path.expanduser()
    leased = (path / lease.name[1:].removesuffix(".lease") for lease in path.glob(".*.zarr.lease"))
    for store in [path, *leased] if path.suffix == ".zarr" else leased:
        if not os.path.exists(store) and set_aside(store) and live_driver(store) is None:
            raise InputError(
                f"{store} was set aside by a run that was killed. Nothing is lost: run its sweep "
                "again to put it back."
            )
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
