"""Running sweeps from start to finish, or from where they stopped."""

import logging
import math
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from distributed import Client

from popdesign.engine.errors import InputError
from popdesign.pipeline.cluster.jobs.scripts import own_job_name
from popdesign.pipeline.cluster.jobs.tracker import cancel_leftovers
from popdesign.pipeline.cluster.network import remove_stale_folders
from popdesign.pipeline.cluster.pool import Pool, open_pool
from popdesign.pipeline.cluster.profiles import Managed, Profile, choose_profile
from popdesign.pipeline.errors import disk_errors
from popdesign.pipeline.run.driver import Driver, has_work
from popdesign.pipeline.run.progress import ProgressBar
from popdesign.pipeline.run.work.queues import TaskQueue
from popdesign.pipeline.run.work.replicates import ReplicateQueue
from popdesign.pipeline.run.work.searches import SearchQueue
from popdesign.pipeline.run.work.work_list import WorkList
from popdesign.pipeline.signals import deferred_signals, sleep
from popdesign.pipeline.store.layout import MOST_NUMBERS, Layout
from popdesign.pipeline.store.leases.holder import refuse_if_held
from popdesign.pipeline.store.leases.lease import hold
from popdesign.pipeline.store.opening import has_cells_to_recompute, opened, prepare, store_path
from popdesign.pipeline.store.state import State, outdated_note
from popdesign.pipeline.store.store import Store
from popdesign.pipeline.store.target import Target, checked_recompute, existing_store
from popdesign.sweeps.kinds.base import Search
from popdesign.sweeps.kinds.replicated import Replicated
from popdesign.sweeps.sweep import Sweep, sweeps_from

if TYPE_CHECKING:
    import xarray as xr

logger = logging.getLogger(__name__)


class Outcome(NamedTuple):
    """What a run did to one store."""

    state: State
    computed: int
    progressed: bool
    seconds: float
    outdated_outside_grid: int
    layout: Layout


@dataclass
class Run:
    """The sweeps to compute, the folder for their stores, and the options of the run."""

    sweeps: list[Sweep]
    out: Path
    take_over: bool
    retry_failed: bool = True
    show_progress: bool = True
    recompute: str | None = None

    def __post_init__(self) -> None:
        self.recompute = checked_recompute(self.recompute)
        self.stores = [store_path(self.out, sweep) for sweep in self.sweeps]

    def check(self) -> None:
        """Refuse, before anything is written, a run that would be refused halfway."""
        for path, sweep in zip(self.stores, self.sweeps, strict=True):
            if not (target := Target(path, sweep)).old:
                target.check_free_space()
            with disk_errors(path):
                refuse_if_held(path, self.take_over)

    @contextmanager
    def recomputing_later(self) -> Iterator[int]:
        """Give the number of cells to recompute. Unless the block raises, a later run will."""
        with ExitStack() as cleanup:
            prepared = []
            for path, sweep in zip(self.stores, self.sweeps, strict=True):
                if self.recompute and existing_store(path):
                    lease = cleanup.enter_context(hold(path, self.take_over))
                    lease.write_info(is_submitting=True)
                    prepared.append(prepare(lease, sweep, self.recompute))
            yield sum(one.recomputed for one in prepared)
            for store in (one.begin() for one in prepared):
                if left := store.outdated_outside_grid:
                    logger.warning("%s: %s", store.path, outdated_note(left, left))

    def compute(self, cluster: Profile | Client, seconds: float = math.inf) -> list[Outcome]:
        """Run the sweeps in turn for at most `seconds`. A cluster starts only if there is work."""
        self.check()
        outcomes, pool, paths, deadline = [], None, self.stores, time.monotonic() + seconds
        with deferred_signals(), ExitStack() as cleanup:
            held = [
                (sweep, cleanup.enter_context(hold(path, self.take_over)))
                for path, sweep in zip(paths, self.sweeps, strict=True)
            ]
            remove_stale_folders(self.out, paths)
            cancel_leftovers(self.out, paths, own_job_name())
            which = self.recompute
            if which and any(has_cells_to_recompute(it, one, which) for one, it in held):
                pool = cleanup.enter_context(open_pool(cluster, self.out, paths))
                _await_worker(pool)
            stores = [(one, cleanup.enter_context(opened(it, one, which))) for one, it in held]
            for sweep, store in stores:
                origin = time.monotonic()
                if self.retry_failed:
                    store.retry_failures()
                queue = queue_for(sweep, store)
                if has_work(queue, deadline):
                    pool = pool or cleanup.enter_context(open_pool(cluster, self.out, paths))
                    with ProgressBar(sweep.name, queue, self.show_progress) as progress:
                        Driver(pool, queue).run(progress, deadline)
                state = store.finish()
                work = queue.cells_done, queue.saved > 0, time.monotonic() - origin
                outcomes.append(Outcome(state, *work, store.outdated_outside_grid, store.layout))
        return outcomes


def run_sweep(
    sweep: str | os.PathLike[str] | Mapping[str, Any],
    out: str | os.PathLike[str] = "results",
    *,
    name: str | None = None,
    workers: int | None = None,
    cluster: str | os.PathLike[str] | None = None,
    profile: str | None = None,
    client: Client | None = None,
    progress: bool = True,
    take_over: bool = False,
    recompute: str | None = None,
) -> "xr.Dataset | dict[str, xr.Dataset]":
    """Compute the cells of a sweep that are not in its store yet, and return all of them.

    The cells are computed in parallel, and saved about every second to the Zarr store
    `OUT/NAME.zarr`. If the run is interrupted, or the grid is extended, calling this again computes
    only what is missing. A cell that fails gets status 2, is logged as a warning, and is tried
    again by the next run.

    Args:
        sweep: A dictionary with the keys of a sweep file, in which an axis may also be a range or
            an array. Or else a sweep file, a folder of them, or the name of a bundled study.
        out: The folder for the stores.
        name: The name of the store. A dictionary needs one, and a file has its own.
        workers: How many worker processes to use. The default is one for each core, or as the
            profile says.
        cluster: A cluster file, to run on a batch queue or on an existing Dask scheduler.
        profile: The name of the profile to use from the cluster file.
        client: A Dask client to use in place of `workers`, `cluster` and `profile`. It is left
            open.
        progress: Whether to show progress, on standard error or in a notebook's cell.
        take_over: Whether to take the stores at once from any run that holds them. That run then
            stops.
        recompute: Which done cells of the grid to compute again: 'outdated' for those of an
            earlier release that this one would correct, or 'all'. Each keeps its values until new
            ones are saved. To resume such a run after an interruption, leave this out.

    Returns:
        An `xarray.Dataset`, as from `open_results`. For several sweep files, a dictionary of
        datasets by the name of the file without its suffix. Results of more than 60 million
        numbers are opened lazily.

    Raises:
        InputError: For a bad sweep or cluster file, or a store that does not match or is in use.
        RunError: If the disk or the cluster fails, or another run takes the store over.

    Examples:
        The Fisher information of one count at time 1, for three birth rates:

        >>> import popdesign
        >>> sweep = {"kind": "fisher", "grid": {"n": 1, "lam": range(1, 4)}}
        >>> results = popdesign.run_sweep(sweep, name="rates", progress=False)
        >>> results.value.values.ravel().round(3).tolist()
        [1.582, 1.157, 1.052]
    """
    from popdesign.pipeline.store.reading import open_results, with_derived

    if client is not None and (workers or cluster or profile):
        raise InputError("client is given, so leave out workers, cluster and profile.")
    sweeps, folder = sweeps_from(sweep, name), Path(out).expanduser()
    run = Run(sweeps, folder, take_over, show_progress=progress, recompute=recompute)
    try:
        outcomes, datasets = run.compute(client or choose_profile(cluster, profile, workers)), {}
    except KeyboardInterrupt:
        again = "again without recompute" if run.recompute == "all" else "again"
        logger.warning(
            "Interrupted. What was finished is saved: call run_sweep %s to resume.", again
        )
        raise KeyboardInterrupt from None
    for one, outcome in zip(sweeps, outcomes, strict=True):
        state, layout = outcome.state, outcome.layout
        for _, note in state.notes(outcome.outdated_outside_grid):
            note = note.replace("--recompute outdated", "recompute='outdated'")
            logger.warning("%s: %s", one.name, note)
        if state.failed:
            logger.warning(
                "%s: %d cells failed. See: popdesign status %s", one.name, state.failed, state.store
            )
        is_large = math.prod(layout.shape) * layout.cell_numbers > MOST_NUMBERS
        results = open_results(state.store, chunks={} if is_large else None)
        datasets[one.name] = with_derived(results, layout)
    return datasets if len(datasets) > 1 else datasets[one.name]


def _await_worker(pool: Pool) -> None:
    """Some mistakes in a cluster file show only when a job is submitted, or starts."""
    try:
        while isinstance(pool.profile, Managed) and not pool.maintain(1):
            sleep(0.1)
    except KeyboardInterrupt:
        logger.warning("No worker had come, so the recomputation has not begun. Ask for it again.")
        raise


def queue_for(sweep: Sweep, store: Store) -> TaskQueue:
    """The queue of a store's pending cells."""
    work = WorkList(store, sweep.grid)
    if isinstance(sweep.kind, Search):
        return SearchQueue(work, store, sweep.kind)
    if isinstance(sweep.kind, Replicated):
        return ReplicateQueue(work, store, sweep.kind)
    return TaskQueue(work, store)
