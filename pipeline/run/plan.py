"""What a run would take, estimated from a few sampled cells. Nothing is written."""

import math
import resource
import sys
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from engine import InputError
from pipeline.run.tasks import run_task
from pipeline.run.work.replicates import TrialProgress
from pipeline.run.work.work_list import WorkList
from pipeline.store.journal import Journal
from pipeline.store.layout import Layout, Status
from pipeline.store.opening import layout_for, start_for, store_path
from sweeps.kinds.base import Cell, Kind, Search
from sweeps.kinds.replicated import SET_UP, Replicated, Trial
from sweeps.sweep import Sweep

# Sampling stops at whichever limit comes first. More samples would be steadier, but someone waits.
_SAMPLES, _SAMPLED_REPLICATES, _SAMPLING_SECONDS = 16, 3, 8.0
_START_SECONDS = 3.0  # a local cluster was measured to start in 2 to 3 s
# The driver's memory, without cells and for each cell, is rounded from measurements. It gives about
# 400 MB for a million cells before their numbers, where benchmarks/scale.py measures 394 MB in all.
_DRIVER_BYTES, _BYTES_PER_CELL = 150e6, 250
# A rough allowance for doubles, which hardly compress, and the usual block of a file system.
_DISK_BYTES_PER_NUMBER, _BLOCK_BYTES = 6, 4096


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


def combined(plans: list[Plan]) -> Estimate:
    """The estimate for sweeps that run in turn. They reuse memory, and all else adds up."""
    columns = {f.name: [getattr(plan, f.name) for plan in plans] for f in fields(Estimate)}
    memory = ("worker_bytes", "driver_bytes")
    return Estimate(**{k: max(v) if k in memory else sum(v) for k, v in columns.items()})


def wall_seconds(plans: list[Plan], workers: int) -> float:
    """How long these sweeps take in turn on this many workers."""
    start = _START_SECONDS * any(plan.to_do for plan in plans)
    return start + sum(plan.cpu_seconds / max(min(workers, plan.most_workers), 1) for plan in plans)


def plan_sweep(sweep: Sweep, out: Path, recompute: str | None = None) -> Plan:
    """Scale the kind's rough costs by timing some cells, if any are cheap enough to sample."""
    path, kind = store_path(out, sweep), sweep.kind
    layout = layout_for(path, sweep)
    contents, _, reset, reopened = start_for(path, sweep, layout, recompute)
    trials = [*reset.journals.get("trials", Journal(path, "trials")), *reopened]
    contents.status[contents.status == Status.FAILED] = Status.PENDING
    work = WorkList(layout, contents, sweep.grid)
    costs = TrialProgress(work, kind, trials).costs if isinstance(kind, Replicated) else work.costs
    ratios = _sample(kind, work)
    cells = int((contents.status != Status.OUTSIDE_GRID).sum())
    unit = 1 if sys.platform == "darwin" else 1024
    peak = unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    held = 8 * layout.numbers + _BYTES_PER_CELL * work.cell_count
    return Plan(
        sweep=sweep.name,
        cells=cells,
        to_do=work.cell_count,
        sampled=len(ratios),
        cpu_seconds=float(costs.sum() * np.mean(ratios or 1)),
        most_workers=len(work) * _tasks_per_problem(kind),
        worker_bytes=int(max(peak - held, _DRIVER_BYTES)),
        driver_bytes=int(_DRIVER_BYTES + held),
        disk_bytes=_disk_bytes(layout, cells),
    )


def _tasks_per_problem(kind: Kind) -> int:
    if isinstance(kind, Replicated):
        return kind.replicates * len(kind.arm_names)
    return kind.usual_probes if isinstance(kind, Search) else 1


def _sample(kind: Kind, work: WorkList) -> list[float]:
    """Return real over rough seconds, for problems drawn in proportion to their cost."""
    costs = work.costs / _tasks_per_problem(kind)
    weights = np.where(costs < _SAMPLING_SECONDS, costs, 0)
    if not weights.any():
        return []
    kind.warm_up()
    random, ratios = np.random.default_rng(0), list[float]()
    deadline = time.monotonic() + _SAMPLING_SECONDS
    for problem in random.choice(len(costs), _SAMPLES, p=weights / weights.sum()):
        [cell] = work.inputs([problem])
        with warnings.catch_warnings(action="ignore"):
            if isinstance(kind, Replicated):
                ratios.extend(_sample_trials(kind, cell, random))
            else:
                seconds = run_task(kind, _with_probe(kind, cell, random)).seconds
                ratios.append(seconds / costs[problem])
        if time.monotonic() > deadline:
            break
    return ratios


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


def _disk_bytes(layout: Layout, cells: int) -> int:
    """Count the numbers, and one block for each file and folder."""
    arrays, size = len(layout.variables) + 1, math.prod(layout.shape)
    chunks = math.ceil(size / math.prod(layout.chunks))
    entries = arrays * (2 + len(layout.shape) + 2 * chunks) + 8 * len(layout.axes)
    return int(_DISK_BYTES_PER_NUMBER * layout.numbers * cells / size + _BLOCK_BYTES * entries)
