"""Filling and comparing stores without a cluster."""

import math
import tarfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from popdesign.pipeline.run.sweep import queue_for
from popdesign.pipeline.run.tasks import run_tasks
from popdesign.pipeline.store.leases.lease import hold
from popdesign.pipeline.store.opening import opened
from popdesign.sweeps.sweep import load_sweeps


@contextmanager
def open_store(path, sweep, take_over=False, recompute=None):
    with hold(path, take_over) as lease, opened(lease, sweep, recompute) as store:
        yield store


def fill(store, sweep, budget=math.inf):
    queue = queue_for(sweep, store)
    while tasks := queue.take(budget):
        queue.accept(tasks, run_tasks(store.layout.kind, queue.inputs(tasks)).results)
    return queue.cells_done


def run_here(file, path):
    """Returns how many cells were computed."""
    [sweep] = load_sweeps(file)
    with open_store(path, sweep) as store:
        return fill(store, sweep)


def unpack(archive, name, folder):
    """Unpack one store of an earlier release. Returns the paths of its sweep file and itself."""
    with tarfile.open(Path(__file__).with_name(f"{archive}.tar.gz")) as tar:
        wanted = (m for m in tar if "/" not in m.name or m.name.split("/")[1] == f"{name}.zarr")
        tar.extractall(folder, wanted, filter="data")
    return folder / f"{name}.yaml", folder / f"results/{name}.zarr"


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def fill_with_positions(store, _sweep):
    """Make every cell done at once, with its flat position as its value."""
    for number, partition in enumerate(store.layout.partitions):
        cells = partition.offset + np.arange(store.contents(number).status.size)
        store.record(cells, {"value": cells.astype(float), "seconds": np.ones(len(cells))})
        store.flush()


def cells_of(grid):
    """The number of a grid's cells."""
    return int((grid.costs(grid.axes) > 0).sum())
