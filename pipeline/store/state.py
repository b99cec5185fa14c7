"""How far a store has come, summed up partition by partition without disturbing its driver."""

import bisect
import functools
import math
import os
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from popdesign.engine.cautions import CautionKind
from popdesign.engine.errors import InputError
from popdesign.pipeline.errors import RunError
from popdesign.pipeline.store.arrays.contents import Contents
from popdesign.pipeline.store.arrays.metadata import Metadata, in_one_generation, is_store
from popdesign.pipeline.store.arrays.reader import Reader
from popdesign.pipeline.store.journal import Failure, Journal
from popdesign.pipeline.store.layout import Status
from popdesign.pipeline.store.leases.holder import DriverInfo, live_driver
from popdesign.pipeline.store.leases.swap import await_swap, set_aside, swap_folders
from popdesign.pipeline.store.partitions import Partition
from popdesign.pipeline.wording import counted
from popdesign.sweeps.kinds.base import Axes, Kind
from popdesign.sweeps.kinds.codes import APPROXIMATE_CODES, CAUTION_MASKS
from popdesign.sweeps.kinds.information import CAUTIONS

MOST_FAILURES = 10_000  # that are listed; the journal has them all
_APPROXIMATE = "approximate"
_SENTENCES: dict[str, str] = {
    _APPROXIMATE: "the information is an approximation, and not exact.",
    **{kind: kind.sentence for kind in CautionKind},
}


class Summary:
    """Counts of a partition's cells as in `State`, and the range and the sum of some variables."""

    def __init__(
        self, at: Partition, contents: Contents, kind: Kind | None, summed: Iterable[str] = ()
    ) -> None:
        self.partition, self.lost = at, contents.lost
        withdrawn = contents.withdrawn & (contents.replacement != Status.OUTSIDE_GRID)
        contents = contents.shown()
        status, arrays = contents.progress, {name: contents.values[name] for name in summed}
        self.counts = {state: int(np.count_nonzero(status == state.value)) for state in Status}
        self.kept = int(np.count_nonzero(status != contents.status))
        self.withdrawn = int(np.count_nonzero(withdrawn))
        self.outdated = int(contents.outdated(kind).sum()) if kind else 0
        self.cautions = _count_cautions(contents)
        finite = {name: array for name, array in arrays.items() if np.isfinite(array).any()}
        self.ranges = {name: (np.nanmin(array), np.nanmax(array)) for name, array in finite.items()}
        self.totals = {name: float(np.nansum(array)) for name, array in arrays.items()}
        self._status = zlib.compress(status.tobytes(), 1)  # long runs of one state take little room

    @property
    def status(self) -> NDArray[np.int8]:
        """The state of the work on each cell, in flat order."""
        return np.frombuffer(zlib.decompress(self._status), np.int8)


def _count_cautions(contents: Contents) -> Counter[str]:
    methods = contents.values.get("method_used", contents.values.get("method", ()))
    is_approximate = np.isin(methods, APPROXIMATE_CODES).reshape(contents.status.size, -1)
    stored = np.asarray(contents.values.get(CAUTIONS.name, ()))
    flags = stored[stored > 0].astype(int)  # cells that are not done hold NaN
    counts = {str(kind): int(np.count_nonzero(flags & bit)) for kind, bit in CAUTION_MASKS.items()}
    return +Counter({_APPROXIMATE: int(is_approximate.any(axis=1).sum()), **counts})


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
    ranges: dict[str, tuple[float, float]]  # of those summed variables that have a finite value
    totals: dict[str, float]

    def notes(self, outdated_outside_grid: int = 0) -> Iterator[tuple[str, str]]:
        """What there is to say of outdated cells and of cautions, with a word for each."""
        if self.outdated:
            yield "outdated", outdated_note(self.outdated, outdated_outside_grid)
        cells = counted(self.done + self.kept, "cell")
        for kind, sentence in _SENTENCES.items():
            if count := self.cautions[kind]:
                yield "caution", f"In {count:,} of {cells}, {sentence}"


def summed(states: list[State]) -> dict[str, object]:
    """The counts and failures of several stores together, as JSON."""
    keys: tuple[str, ...] = ("cells", "done", "failed", "pending", "replicates_saved", "lost")
    keys += ("kept", "withdrawn", "outdated")
    # With no store yet the counts are null, since no cell pending would read as finished.
    counts = {key: sum(getattr(s, key) for s in states) if states else None for key in keys}
    failures = [{**failure, "store": s.store} for s in states for failure in s.failures]
    cautions = sum((state.cautions for state in states), Counter[str]())
    counts[_APPROXIMATE] = cautions.pop(_APPROXIMATE, 0) if states else None
    stores = [state.store for state in states]
    return counts | {"cautions": dict(cautions), "stores": stores, "failures": failures}


def outdated_note(outdated: int, outside_grid: int) -> str:
    """Say how many cells this release would correct, and how to have that done."""
    text = (
        f"this release would correct {counted(outdated, 'cell')}, where an earlier one may have "
        "taken the diffusion unasked, or given standard errors on a boundary."
    )
    if outside_grid < outdated:
        text += " Run the sweep with --recompute outdated."
    if outside_grid:
        text += (
            f" The sweep file's grid leaves out {outside_grid:,} of them. Put their values back "
            "in it for --recompute outdated to reach them."
        )
    return text


def read_state(path: Path) -> State:
    """The state of one store, with every done cell checked."""

    def read(store: Path) -> State:
        reader = Reader(store)
        summaries = [Summary(at, reader.read(at.region), reader.kind) for at in reader.partitions]
        return state_of(store, reader.axes, summaries)

    return in_one_generation(path, read)


def state_of(path: Path, axes: Axes, summaries: Sequence[Summary]) -> State:
    """The state of a store whose partitions have been summed up."""
    pending, done, failed, _ = (sum(s.counts[state] for s in summaries) for state in Status)
    offsets = [summary.partition.offset for summary in summaries]
    status_in = functools.lru_cache(64)(lambda number: summaries[number].status)

    @functools.lru_cache(10_000)
    def locate(*values: Any) -> tuple[int, Status]:
        position = 0
        for axis, value in zip(axes.values(), values, strict=True):
            position = position * len(axis) + bisect.bisect_left(axis, value)
        number = bisect.bisect_right(offsets, position) - 1
        return position, status_in(number)[position - offsets[number]]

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
    ends = {n: [x for s in summaries for x in s.ranges.get(n, ())] for n in summaries[0].totals}
    return State(
        *(str(path), done + failed + pending, done, failed, pending),
        failures=[failures[position] for position in sorted(failures)],
        driver=live_driver(path.resolve()),
        replicates_saved=sum(bits.bit_count() for bits in numbers.values()),
        lost=sum(summary.lost for summary in summaries),
        kept=sum(summary.kept for summary in summaries),
        withdrawn=sum(summary.withdrawn for summary in summaries),
        outdated=sum(summary.outdated for summary in summaries),
        cautions=sum((summary.cautions for summary in summaries), Counter[str]()),
        ranges={name: (float(min(x)), float(max(x))) for name, x in ends.items() if x},
        totals={name: math.fsum(summary.totals[name] for summary in summaries) for name in ends},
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
        Metadata(path)  # refuses what is no store of ours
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
