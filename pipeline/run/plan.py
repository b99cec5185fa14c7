"""What a run would take, estimated from a few sampled cells. Nothing is written."""

import resource
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from popdesign.engine.errors import InputError
from popdesign.pipeline.run.tasks import run_task
from popdesign.pipeline.run.work.replicates import lacking_trials
from popdesign.pipeline.run.work.work_list import Problems
from popdesign.pipeline.store.journal import CellKey, Journal, TrialRecord, key_of
from popdesign.pipeline.store.layout import Status
from popdesign.pipeline.store.opening import store_path
from popdesign.pipeline.store.space import frame_bytes, results_bytes
from popdesign.pipeline.store.target import Target
from popdesign.sweeps.grid import to_cells
from popdesign.sweeps.kinds.base import Cell, Kind, Search
from popdesign.sweeps.kinds.replicated import SET_UP, Replicated, Trial
from popdesign.sweeps.sweep import Sweep

_SAMPLES = 16  # more would be steadier, but someone waits
_SAMPLED_REPLICATES = 3  # of each of those
_SAMPLING_SECONDS = 8.0  # for all of them
_BULK_SECONDS = 0.05  # for timing many copies of a quick cell
# These are rounded from measurements by benchmarks/scale.py.
_DRIVER_SECONDS = 4e-6  # for each cell, which more workers cannot shorten
_CHUNK_SECONDS = 0.008  # to save one chunk of one array, which is most of a sparse grid's run
_CLUSTER_SECONDS = 3.0  # to start a local cluster
_DRIVER_BYTES = 150e6  # without cells
_BYTES_PER_CELL = 150  # in the driver, besides its results
_HELD_PARTITIONS = 3  # by the driver at a time


@dataclass(frozen=True)
class Estimate:
    """What one sweep or several need. `sampled` counts the timings that this rests on."""

    cells: int
    to_do: int
    sampled: int
    cpu_seconds: float
    disk_bytes: int
    worker_bytes: int
    driver_bytes: int


@dataclass(frozen=True)
class Plan(Estimate):
    """The estimate for one sweep, and how many workers it could keep busy."""

    sweep: str
    most_workers: int
    driver_seconds: float


def combined(plans: list[Plan]) -> Estimate:
    """The estimate for sweeps that run in turn. They reuse memory, and all else adds up."""
    columns = {f.name: [getattr(plan, f.name) for plan in plans] for f in fields(Estimate)}
    memory = ("worker_bytes", "driver_bytes")
    return Estimate(**{k: max(v) if k in memory else sum(v) for k, v in columns.items()})


def wall_seconds(plans: list[Plan], workers: int) -> float:
    """How long these sweeps take in turn on this many workers."""
    launch = _CLUSTER_SECONDS * any(plan.to_do for plan in plans)
    computing = (plan.cpu_seconds / max(min(workers, plan.most_workers), 1) for plan in plans)
    return launch + sum(map(max, computing, (plan.driver_seconds for plan in plans)))


def plan_sweep(sweep: Sweep, out: Path, recompute: str | None = None) -> Plan:
    """Scale the kind's rough costs by timing some cells, if any are cheap enough to sample."""
    path, kind = store_path(out, sweep), sweep.kind
    target, journal = Target(path, sweep, recompute), Journal(path, "trials")
    layout, random, sample = target.layout, np.random.default_rng(0), _Reservoir()
    cells = to_do = count = largest = chunks = 0
    cost = 0.0
    for partition, (contents, _, reopened) in zip(layout.partitions, target, strict=True):
        status, largest = contents.progress, max(largest, contents.status.size)
        cells += int((status != Status.OUTSIDE_GRID).sum())
        if not len(left := np.flatnonzero(np.isin(status, [Status.PENDING, Status.FAILED]))):
            continue
        places = np.array(np.unravel_index(left, status.shape)).T // layout.chunks
        chunks += 1 + int(np.diff(places, axis=0).any(axis=1).sum())
        problems = Problems(layout, partition, left, sweep.grid)
        costs = problems.costs
        if isinstance(kind, Replicated):
            records_of = _trials(journal, target.dropped, reopened)
            costs = lacking_trials(layout, problems, kind, records_of)[1]
        sample.offer(problems, kind.tasks_per_cell, random)
        to_do, count, cost = to_do + len(left), count + len(problems), cost + float(costs.sum())
    target.warn_of_damage()
    ratios = _time(kind, sample.drawn, random)
    unit = 1 if sys.platform == "darwin" else 1024
    peak = unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # Cells that await a replacement are on the disk twice.
    results = results_bytes(layout, target.cells_in_store())[1] * (1 + target.kept / cells)
    held = (8 * layout.cell_numbers + _BYTES_PER_CELL) * largest
    arrays = len(layout.variables) + 3  # the checksums, and the status before and after
    return Plan(
        sweep=sweep.name,
        cells=cells,
        to_do=to_do,
        sampled=len(ratios),
        cpu_seconds=float(cost * np.mean(ratios or 1)),
        most_workers=count * kind.tasks_per_cell,
        driver_seconds=_DRIVER_SECONDS * to_do + _CHUNK_SECONDS * chunks * arrays,
        worker_bytes=int(max(peak - held, _DRIVER_BYTES)),
        driver_bytes=int(_DRIVER_BYTES + held * min(len(layout.partitions), _HELD_PARTITIONS)),
        disk_bytes=frame_bytes(layout) + int(results),
    )


def _trials(
    journal: Journal, dropped: set[CellKey], reopened: list[TrialRecord]
) -> Callable[[Cell], list[TrialRecord]]:
    """Look up the trials that a cell will have when the run begins."""
    by_cell = defaultdict[CellKey, list[TrialRecord]](list)
    for record in reopened:
        by_cell[key_of(record["cell"])].append(record)

    def records_of(cell: Cell) -> list[TrialRecord]:
        key = key_of(cell)
        return by_cell.get(key, []) + ([] if key in dropped else journal.records_of(cell))

    return records_of


class _Reservoir:
    """Cells that are quick to time, with the cost of one task, drawn in proportion to that."""

    def __init__(self) -> None:
        self.drawn: list[tuple[Cell, float]] = []
        self._weight = 0.0

    def offer(self, problems: Problems, tasks: int, random: np.random.Generator) -> None:
        costs = problems.costs / tasks
        weights = np.where(costs < _SAMPLING_SECONDS, costs, 0)
        if weight := weights.sum():
            self._weight += weight
            picks = random.choice(len(costs), _SAMPLES, p=weights / weight)
            cells = to_cells({name: values[picks] for name, values in problems.columns.items()})
            new = list(zip(cells, costs[picks].tolist(), strict=True))
            pairs = zip(self.drawn or new, new, strict=True)
            self.drawn = [pair[int(random.random() < weight / self._weight)] for pair in pairs]


def _time(kind: Kind, sample: list[tuple[Cell, float]], random: np.random.Generator) -> list[float]:
    """Return real over rough seconds, for as many of the sample as there is time for."""
    for variant in kind.variants() if sample else ():
        variant.warm_up()
    ratios, deadline = list[float](), time.monotonic() + _SAMPLING_SECONDS
    for cell, cost in sample:
        if isinstance(kind, Replicated):
            ratios.extend(_sample_trials(kind.at(cell), cell, random))
        else:
            seconds = run_task(kind, _with_probe(kind.at(cell), cell, random)).seconds
            ratios.append(_in_bulk(kind, cell, seconds) / cost)
        if time.monotonic() > deadline:
            break
    return ratios


def _in_bulk(kind: Kind, cell: Cell, alone: float) -> float:
    """The time for one cell among many, which for a quick cell can be far less than alone."""
    if (copies := int(_BULK_SECONDS / alone)) < 2:
        return alone
    origin = time.perf_counter()
    found = kind.compute_many({name: np.full(copies, value) for name, value in cell.items()})
    return alone if found is None else (time.perf_counter() - origin) / copies


def _sample_trials(kind: Replicated, cell: Cell, random: np.random.Generator) -> Iterator[float]:
    """Yield that ratio for one arm's set-up and a few replicates, if they are quick and work."""
    arm = kind.arm_names[int(random.integers(len(kind.arm_names)))]
    try:
        rough = kind.costs(cell, arm)
    except InputError:
        return
    if rough.set_up > _SAMPLING_SECONDS:
        return
    set_up, seconds = run_task(kind, Trial(cell, arm, SET_UP, {}))
    if not isinstance(set_up, str):
        numbers = random.integers(1, kind.replicates + 1, _SAMPLED_REPLICATES).tolist()
        each = np.mean([run_task(kind, Trial(cell, arm, n, set_up)).seconds for n in numbers])
        real = seconds + kind.replicates * each
        yield real / (rough.set_up + kind.replicates * rough.replicate)


def _with_probe(kind: Kind, cell: Cell, random: np.random.Generator) -> Cell:
    if isinstance(kind, Search) and isinstance(step := kind.advance(cell, {}), tuple):
        return {**cell, kind.probed: float(random.choice(step.needed))}
    return cell
