"""Running sweeps from start to finish, or from where they stopped."""

import logging
import math
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from distributed import Client

from engine import InputError
from pipeline.cluster.jobs.leftovers import cancel_leftovers
from pipeline.cluster.jobs.scripts import own_job_name
from pipeline.cluster.network import remove_stale_folders
from pipeline.cluster.pool import Pool, open_pool
from pipeline.cluster.profiles import Managed, Profile, choose_profile
from pipeline.errors import disk_errors, is_present
from pipeline.run.driver import Driver, has_work
from pipeline.run.progress import ProgressBar
from pipeline.run.recompute import checked_recompute
from pipeline.run.work.queues import TaskQueue
from pipeline.run.work.replicates import ReplicateQueue
from pipeline.run.work.searches import SearchQueue
from pipeline.run.work.work_list import WorkList
from pipeline.signals import deferred_signals, sleep
from pipeline.store.accuracy import caution_notes
from pipeline.store.layout import Layout
from pipeline.store.leases.holder import refuse_if_held
from pipeline.store.leases.lease import hold
from pipeline.store.leases.swap import set_aside
from pipeline.store.opening import check_store, fitted, has_cells_to_recompute, prepare, store_path
from pipeline.store.partitions import axes_in
from pipeline.store.state import State, state_of
from pipeline.store.store import Store
from pipeline.store.summary import Summary, range_of, total_of
from pipeline.wording import outdated_note
from sweeps.kinds.base import Search
from sweeps.kinds.replicated import Replicated
from sweeps.sweep import Sweep, sweeps_from

if TYPE_CHECKING:
    import xarray as xr

logger = logging.getLogger(__name__)

# 480 MB of doubles. No store of an earlier release had more.
_MOST_LOADED_NUMBERS = 60_000_000


class Outcome(NamedTuple):
    """What a run did to one store."""

    state: State
    computed: int
    progressed: bool
    seconds: float
    value_range: tuple[str, float, float] | None  # the first variable's name, least and greatest
    totals: dict[str, int]  # by name, for the variables that count something
    outdated_outside_grid: int
    layout: Layout


class Run(NamedTuple):
    """The sweeps to compute, the folder for their stores, and the options of the run."""

    sweeps: list[Sweep]
    out: Path
    take_over: bool
    retry_failed: bool = True
    show_progress: bool = True
    recompute: str | None = None

    @property
    def stores(self) -> list[Path]:
        """The path of each sweep's store."""
        return [store_path(self.out, sweep) for sweep in self.sweeps]

    def check(self) -> None:
        """Refuse, before anything is written, a run that would be refused halfway."""
        for path, sweep in zip(self.stores, self.sweeps, strict=True):
            check_store(path, sweep)
            with disk_errors(path):
                refuse_if_held(path, self.take_over)

    @contextmanager
    def recomputing_later(self) -> Iterator[int]:
        """Give the number of cells to recompute. Unless the block raises, a later run will."""
        with ExitStack() as cleanup:
            prepared = []
            for path, sweep in zip(self.stores, self.sweeps, strict=True):
                if self.recompute and (is_present(path) or set_aside(path)):
                    lease = cleanup.enter_context(hold(path, self.take_over))
                    lease.write_info(is_submitting=True)
                    prepared.append((sweep, prepare(lease, sweep, self.recompute)))
            yield sum(one.recomputed for _, one in prepared)
            for sweep, one in prepared:
                if left := _outdated_outside_grid(sweep, store := one.begin()):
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
            opened = [(one, cleanup.enter_context(fitted(it, one, which))) for one, it in held]
            for sweep, store in opened:
                start = time.monotonic()
                if self.retry_failed:
                    store.retry_failures()
                queue = queue_for(sweep, store)
                if has_work(queue, deadline):
                    pool = pool or cleanup.enter_context(open_pool(cluster, self.out, paths))
                    with ProgressBar(sweep.name, queue, self.show_progress) as progress:
                        Driver(pool, queue).run(progress, deadline)
                store.flush()
                outcomes.append(_finish(sweep, queue, time.monotonic() - start))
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
    from pipeline.store.reading import open_results, with_derived

    if client is not None and (workers or cluster or profile):
        raise InputError("client is given, so leave out workers, cluster and profile.")
    recompute, folder = checked_recompute(recompute), Path(out).expanduser()
    run = Run(
        sweeps_from(sweep, name), folder, take_over, show_progress=progress, recompute=recompute
    )
    try:
        outcomes, datasets = run.compute(client or choose_profile(cluster, profile, workers)), {}
    except KeyboardInterrupt:
        again = "again without recompute" if recompute == "all" else "again"
        logger.warning(
            "Interrupted. What was finished is saved: call run_sweep %s to resume.", again
        )
        raise KeyboardInterrupt from None
    for one, outcome in zip(run.sweeps, outcomes, strict=True):
        state = outcome.state
        if state.outdated:
            note = outdated_note(state.outdated, outcome.outdated_outside_grid)
            logger.warning(
                "%s: %s", one.name, note.replace("--recompute outdated", "recompute='outdated'")
            )
        for note in caution_notes(state.cautions, state.done + state.kept):
            logger.warning("%s: %s", one.name, note)
        if state.failed:
            logger.warning(
                "%s: %d cells failed. See: popdesign status %s", one.name, state.failed, state.store
            )
        layout = outcome.layout
        is_large = math.prod(layout.shape) * layout.cell_numbers > _MOST_LOADED_NUMBERS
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


def _finish(sweep: Sweep, queue: TaskQueue, seconds: float) -> Outcome:
    """Clear the journals of a complete store, and sum the run up."""
    store, summaries, variables = queue.store, queue.store.summaries, queue.store.layout.variables
    state = state_of(store.path, store.layout.axes, summaries)
    if state.done == state.cells:
        store.probes.clear(store.lease)
        if not (
            state.replicates_saved or store.kept
        ):  # cells that have left the grid may come back
            store.trials.clear(store.lease)
    ends = range_of(summaries, variables[0].name)
    value_range = ends and (variables[0].long_name, *ends)
    totals = {v.name: int(total_of(summaries, v.name)) for v in variables if v.is_count}
    outside = _outdated_outside_grid(sweep, store)
    return Outcome(
        state,
        queue.cells_done,
        queue.saved > 0,
        seconds,
        value_range,
        totals,
        outside,
        store.layout,
    )


def _outdated_outside_grid(sweep: Sweep, store: Store) -> int:
    def outside(summary: Summary) -> int:
        costs = sweep.grid.costs(axes_in(store.layout.axes, summary.partition.region))
        return int((summary.outdated & (costs.ravel() == 0)).sum())

    return sum(outside(summary) for summary in store.summaries if summary.outdated_count)
