"""Running sweeps from start to finish, or from where they stopped."""

import logging
import math
import os
import time
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from engine import InputError
from pipeline.cluster.jobs.leftovers import cancel_leftovers
from pipeline.cluster.jobs.records import real_paths
from pipeline.cluster.jobs.scripts import own_job_name
from pipeline.cluster.network import remove_stale_folders
from pipeline.cluster.pool import Pool, open_pool
from pipeline.cluster.profiles import Profile, choose_profile
from pipeline.errors import disk_errors
from pipeline.run.driver import Driver
from pipeline.run.progress import ProgressReporter
from pipeline.run.stopping import Stop
from pipeline.run.work.queues import CellQueue, TaskQueue
from pipeline.run.work.replicates import ReplicateQueue
from pipeline.run.work.searches import SearchQueue
from pipeline.run.work.work_list import WorkList
from pipeline.store.layout import Status
from pipeline.store.leases.holder import refuse_if_held
from pipeline.store.opening import layout_for, open_store, store_path
from pipeline.store.state import State, state_of
from pipeline.store.store import Store
from sweeps.kinds.base import Search
from sweeps.kinds.replicated import Replicated
from sweeps.sweep import Sweep, load_sweeps

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

logger = logging.getLogger(__name__)

_SAVE_SECONDS = 1.0


class Outcome(NamedTuple):
    """What a run did to one store."""

    state: State
    computed: int
    progressed: bool
    seconds: float
    value_range: tuple[str, float, float] | None  # the first variable's name, least and greatest
    totals: dict[str, int]  # the totals of the variables that count something


def run_sweep(
    sweep: str | os.PathLike[str],
    out: str | os.PathLike[str] = "results",
    *,
    workers: int | None = None,
    cluster: str | os.PathLike[str] | None = None,
    profile: str | None = None,
    client: "Client | None" = None,
    progress: bool = True,
    take_over: bool = False,
) -> "xr.Dataset | dict[str, xr.Dataset]":
    """Compute the cells of a sweep that are not in its store yet, and return all of them.

    A cell that fails has status 2, is logged as a warning, and is tried again by the next run.

    Args:
        sweep: A sweep file, a folder of them, or the name of a bundled study.
        out: The folder for the stores.
        workers: How many worker processes; by default, one for each core.
        cluster: A cluster file.
        profile: The profile to use from it.
        client: A Dask client to use instead. It is left open.
        progress: Show progress on standard error.
        take_over: Take the stores at once from any run that holds them, which then stops.

    Returns:
        The dataset; for several sweep files, a dictionary of datasets by name.

    Raises:
        InputError: For a bad sweep or cluster file, or a store that does not match or is in use.
        RunError: If the disk or the cluster fails, or another run takes the store over.
    """
    from pipeline.store.reading import open_results

    if client is not None and (workers or cluster or profile):
        raise InputError("client is given, so leave out workers, cluster and profile.")
    sweeps, place = load_sweeps(sweep), client or choose_profile(cluster, profile, workers)
    datasets = {}
    outcomes = run_all(sweeps, out, place, progress=progress, take_over=take_over)
    for one, outcome in zip(sweeps, outcomes, strict=True):
        state = outcome.state
        if state.failed:
            logger.warning(
                "%s: %d cells failed. See: popdesign status %s", one.name, state.failed, state.store
            )
        datasets[one.name] = open_results(state.store)
    return datasets if len(sweeps) > 1 else datasets[sweeps[0].name]


def check_stores(sweeps: list[Sweep], out: str | os.PathLike[str], take_over: bool) -> None:
    """Refuse, before anything is written, a run that would be refused halfway."""
    for sweep in sweeps:
        layout_for(path := store_path(out, sweep), sweep)
        with disk_errors(path):
            refuse_if_held(path, take_over)


def run_all(
    sweeps: list[Sweep],
    out: str | os.PathLike[str],
    place: "Profile | Client",
    *,
    progress: bool = True,
    retry: bool = True,
    take_over: bool = False,
    seconds: float = math.inf,
) -> list[Outcome]:
    """Run sweeps in turn for at most `seconds`. The cluster starts only if there is work for it."""
    check_stores(sweeps, out, take_over)
    outcomes, pool = [], None
    folder, paths = Path(out).expanduser(), [store_path(out, sweep) for sweep in sweeps]
    with Stop(seconds) as stop, ExitStack() as cleanup:
        stores = [
            cleanup.enter_context(open_store(path, sweep, take_over=take_over, sleep=stop.sleep))
            for path, sweep in zip(paths, sweeps, strict=True)
        ]
        remove_stale_folders(folder, real_paths(paths))
        cancel_leftovers(folder, paths, own_job_name())
        for sweep, store in zip(sweeps, stores, strict=True):
            start, queue = time.monotonic(), _queue_for(sweep, store, retry)
            if queue.unsolved and not stop.due:
                pool = pool or cleanup.enter_context(open_pool(place, folder, paths))
                with ProgressReporter(sweep.name, queue, progress) as reporter:
                    _drive(pool, queue, reporter, stop)
            store.flush()
            outcomes.append(_finish(queue, time.monotonic() - start))
    return outcomes


def _queue_for(sweep: Sweep, store: Store, retry: bool) -> TaskQueue:
    if retry:
        store.mark(np.flatnonzero(store.contents.status == Status.FAILED), Status.PENDING)
        store.flush()
        store.failures.clear(store.lease)
    work = WorkList(store.layout, store.contents, sweep.grid)
    if isinstance(sweep.kind, Search):
        return SearchQueue(work, store, sweep.kind)
    if isinstance(sweep.kind, Replicated):
        return ReplicateQueue(work, store, sweep.kind)
    return CellQueue(work, store)


def _drive(pool: Pool, queue: TaskQueue, reporter: ProgressReporter, stop: Stop) -> None:
    driver, next_save = Driver(pool, queue), 0.0
    try:
        while queue.unsolved and not stop.due:
            workers = pool.maintain(queue.parallelism)
            driver.step(workers)
            if time.monotonic() > next_save:
                queue.store.flush()
                reporter.update(len(workers))
                next_save = time.monotonic() + _SAVE_SECONDS
        queue.store.flush()
        reporter.update(0)
    finally:
        driver.close()


def _finish(queue: TaskQueue, seconds: float) -> Outcome:
    store = queue.store
    state = state_of(store.path, store.contents)
    if state.done == state.cells:
        store.probes.clear(store.lease)
        if not state.replicates_saved:  # of cells that have left the grid, and may come back
            store.trials.clear(store.lease)
    first = store.layout.variables[0]
    values = store.contents.values[first.name]
    value_range = None
    if np.isfinite(values).any():
        value_range = (first.long_name, float(np.nanmin(values)), float(np.nanmax(values)))
    counters = (variable.name for variable in store.layout.variables if variable.tally)
    totals = {name: int(np.nansum(store.contents.values[name])) for name in counters}
    return Outcome(state, queue.cells_done, queue.saved > 0, seconds, value_range, totals)
