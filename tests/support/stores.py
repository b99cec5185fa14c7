"""Filling and comparing stores without a cluster."""

import math

from pipeline.run.tasks import run_task
from pipeline.run.work.queues import TaskQueue
from pipeline.run.work.work_list import WorkList
from pipeline.store.opening import open_store
from sweeps.sweep import load_sweeps


def fill(store, sweep):
    queue = TaskQueue(WorkList(store.layout, store.contents, sweep.grid), store)
    while tasks := queue.take(math.inf):
        queue.accept(tasks, [run_task(sweep.kind, cell) for cell in queue.inputs(tasks)])
    return queue.cells_done


def run_here(file, path):
    """Returns how many cells were computed."""
    [sweep] = load_sweeps(file)
    with open_store(path, sweep) as store:
        return fill(store, sweep)


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
