"""How far a store has come, read without disturbing its driver."""

import bisect
import functools
import os
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from engine import InputError
from pipeline.errors import RunError
from pipeline.store.accuracy import stored_kind
from pipeline.store.arrays.metadata import in_one_generation, is_store, read_attributes
from pipeline.store.arrays.reader import Reader
from pipeline.store.journal import Failure, Journal
from pipeline.store.layout import Status
from pipeline.store.leases.holder import DriverInfo, live_driver
from pipeline.store.leases.swap import await_swap, set_aside, swap_folders
from pipeline.store.summary import Summary
from sweeps.kinds.base import Axes

# A limit of policy on the failures that are listed. The journal has them all.
MOST_FAILURES = 10_000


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
    kept: int  # of the pending and failed cells, those that show their earlier results meanwhile
    withdrawn: int  # and those whose earlier results are only stored, since a replacement failed
    outdated: int  # of the cells with results, those that this release would correct
    cautions: Counter[str]  # of the cells with results, how many have each kind


def read_state(path: Path) -> State:
    """The state of one store, with every done cell checked."""

    def read(store: Path) -> State:
        reader = Reader(store)
        kind = stored_kind(reader.attributes)
        summaries = [Summary.of(at, reader.read(at.region), kind) for at in reader.partitions]
        return state_of(store, reader.axes, summaries)

    return in_one_generation(path, read)


def state_of(path: Path, axes: Axes, summaries: Sequence[Summary]) -> State:
    """The state of a store whose partitions have been summed up."""
    pending, done, failed, _ = (sum(s.counts[state] for s in summaries) for state in Status)
    starts = [summary.partition.start for summary in summaries]
    status_in = functools.lru_cache(64)(lambda number: summaries[number].status)

    @functools.lru_cache(10_000)
    def locate(*values: Any) -> tuple[int, Status]:
        position = 0
        for axis, value in zip(axes.values(), values, strict=True):
            position = position * len(axis) + bisect.bisect_left(axis, value)
        number = bisect.bisect_right(starts, position) - 1
        return position, status_in(number)[position - starts[number]]

    def located(journal: str) -> Iterator[tuple[int, Status, Any]]:
        for record in Journal(path, journal):
            yield *locate(*(record["cell"][name] for name in axes)), record

    failures: dict[int, Failure] = {}
    for position, status, record in located("failures") if failed else ():
        if status == Status.FAILED and (position in failures or len(failures) < MOST_FAILURES):
            failures[position] = record
        elif len(failures) == MOST_FAILURES:
            break
    numbers = defaultdict[tuple[int, str], int](int)  # a bit for each, since a trial may repeat
    for position, status, trial in located("trials"):
        if trial["number"] and trial["findings"] and status != Status.DONE:
            numbers[position, trial["arm"]] |= 1 << trial["number"]
    return State(
        *(str(path), done + failed + pending, done, failed, pending),
        failures=[failures[position] for position in sorted(failures)],
        driver=live_driver(path.resolve()),
        replicates_saved=sum(bits.bit_count() for bits in numbers.values()),
        lost=sum(summary.lost for summary in summaries),
        kept=sum(summary.kept for summary in summaries),
        withdrawn=sum(summary.withdrawn for summary in summaries),
        outdated=sum(summary.outdated_count for summary in summaries),
        cautions=sum((summary.cautions for summary in summaries), Counter[str]()),
    )


def find_stores(path: Path) -> list[Path]:
    """The store at this path, or those in this folder."""
    path = path.expanduser()
    leased = (path / lease.name[1:].removesuffix(".lease") for lease in path.glob(".*.zarr.lease"))
    for store in [*[path] * (path.suffix == ".zarr"), *leased, *swap_folders(path).values()]:
        await_swap(store)
        if not os.path.exists(store) and set_aside(store) and live_driver(store) is None:
            raise InputError(
                f"{store} was set aside by a run that was killed. Nothing is lost: run its sweep "
                "again to put it back."
            )
    if not os.path.exists(path):
        raise InputError(f"{path}: no such store. Give a path such as results/quickstart.zarr.")
    if os.path.exists(path / "zarr.json") or not os.path.isdir(path) or _is_ours(path):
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
        return is_store(path)
    except (OSError, RunError):
        return False
