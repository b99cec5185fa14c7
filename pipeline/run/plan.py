"""What a run would take, from a few sampled cells. Writes nothing."""

import math
import os
import resource
import sys
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from engine import InputError
from pipeline.run.tasks import run_task
from pipeline.run.work.replicates import RemainingTrials
from pipeline.run.work.work_list import WorkList
from pipeline.store.journal import Journal
from pipeline.store.layout import Layout, Status
from pipeline.store.opening import contents_for, layout_for, store_path
from sweeps.kinds.base import Cell, Kind, Search
from sweeps.kinds.replicated import SET_UP, Replicated, Trial
from sweeps.sweep import Sweep

_SAMPLES, _SAMPLED_REPLICATES, _SAMPLING_SECONDS = 16, 3, 8.0
# Measured: starting the cluster, and the driver's memory without cells and for each cell.
START_SECONDS, _DRIVER_BYTES, _BYTES_PER_CELL = 3.0, 150e6, 250
_FILE_BYTES = 4096


@dataclass(frozen=True)
class Plan:
    """Estimates for one sweep. If no cell is cheap enough to sample, the rough costs stand."""

    sweep: str
    cells: int
    to_do: int
    sampled: int
    cpu_seconds: float
    most_workers: int
    worker_bytes: int
    driver_bytes: int
    disk_bytes: int

    def seconds(self, workers: int) -> float:
        """With this many workers, once they have started."""
        return self.cpu_seconds / max(min(workers, self.most_workers), 1)


def plan_sweep(sweep: Sweep, out: str | os.PathLike[str]) -> Plan:
    """Scales the kind's rough costs by how some real cells compare with theirs."""
    path = store_path(out, sweep)
    layout = layout_for(path, sweep)
    trials = list(Journal(path, "trials"))
    contents, _ = contents_for(path, sweep, layout, trials.append)
    contents.status[contents.status == Status.FAILED] = Status.PENDING
    work = WorkList(layout, contents, sweep.grid)
    kind = sweep.kind
    costs = (
        RemainingTrials(work, kind, trials).costs if isinstance(kind, Replicated) else work.costs
    )
    ratios = _sample(kind, work) if len(work) else []
    cells = int((contents.status != Status.OUTSIDE_GRID).sum())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    held = 8 * layout.numbers + _BYTES_PER_CELL * work.cell_count
    return Plan(
        sweep=sweep.name,
        cells=cells,
        to_do=work.cell_count,
        sampled=len(ratios),
        cpu_seconds=float(costs.sum() * (np.mean(ratios) if ratios else 1)),
        most_workers=len(work) * _tasks_per_problem(kind),
        worker_bytes=int(max(peak - held, _DRIVER_BYTES)),
        driver_bytes=int(_DRIVER_BYTES + held),
        disk_bytes=_disk(layout, cells),
    )


def _tasks_per_problem(kind: Kind) -> int:
    if isinstance(kind, Replicated):
        return kind.replicates * len(kind.arm_names)
    return kind.usual_probes if isinstance(kind, Search) else 1


def _sample(kind: Kind, work: WorkList) -> list[float]:
    """Real over rough seconds, for problems drawn in proportion to their cost."""
    costs = work.costs / _tasks_per_problem(kind)
    weights = np.where(costs < _SAMPLING_SECONDS, costs, 0)
    if not weights.any():
        return []
    kind.warm_up()
    random, ratios = np.random.default_rng(0), list[float]()
    deadline = time.monotonic() + _SAMPLING_SECONDS
    for problem in random.choice(len(costs), _SAMPLES, p=weights / weights.sum()):
        [task_input] = work.inputs([problem])
        with warnings.catch_warnings(action="ignore"):
            if isinstance(kind, Replicated):
                ratios.extend(_sample_trials(kind, task_input, random))
            else:
                seconds = run_task(kind, _with_probe(kind, task_input, random)).seconds
                ratios.append(seconds / costs[problem])
        if time.monotonic() > deadline:
            break
    return ratios


def _sample_trials(kind: Replicated, cell: Cell, random: np.random.Generator) -> Iterator[float]:
    """From one arm's set-up and a few of its replicates, if that is quick and works."""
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
        yield (seconds + kind.replicates * each) / (
            rough.set_up + kind.replicates * rough.replicate
        )


def _with_probe(kind: Kind, cell: Cell, random: np.random.Generator) -> Cell:
    if isinstance(kind, Search) and isinstance(step := kind.advance(cell, {}), tuple):
        return {**cell, kind.probed: float(random.choice(step.needed))}
    return cell


def _disk(layout: Layout, cells: int) -> int:
    """The numbers hardly compress, and each file and folder takes at least one block."""
    arrays = len(layout.variables) + 1
    chunks = math.ceil(math.prod(layout.shape) / math.prod(layout.chunks))
    entries = arrays * (2 + len(layout.shape) + 2 * chunks) + 8 * len(layout.axes)
    return int(6 * layout.numbers * cells / math.prod(layout.shape) + _FILE_BYTES * entries)
