"""What `status` and `run` print: cells, the driver, and the jobs in the queue."""

import logging
from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING

from popdesign.engine.errors import InputError
from popdesign.pipeline.cli.output import Rows, print_json, print_rows
from popdesign.pipeline.cluster.jobs import records
from popdesign.pipeline.cluster.jobs.records import Job, QueuedJob
from popdesign.pipeline.cluster.systems import SYSTEMS
from popdesign.pipeline.cluster.systems.base import JobState
from popdesign.pipeline.errors import real_paths
from popdesign.pipeline.store.arrays.metadata import lost_settings
from popdesign.pipeline.store.leases.holder import WATCH_SECONDS, DriverInfo, describe_driver
from popdesign.pipeline.store.state import MOST_FAILURES, State, find_stores, read_state, summed
from popdesign.pipeline.wording import counted, duration
from popdesign.sweeps.kinds.base import describe

if TYPE_CHECKING:
    from popdesign.pipeline.run.sweep import Outcome

logger = logging.getLogger(__name__)


def show_status(path: Path, as_json: bool) -> None:
    """Print the status of a store, a folder of them, or a sweep that is only queued so far."""
    jobs = records.ask_queue(_recorded_jobs(path))
    try:
        stores = find_stores(path)
    except InputError:
        if not jobs or any(store.exists() for entry in jobs for store in entry.job.stores):
            raise
        stores = []
    states = [read_state(store) for store in stores]
    for note in filter(None, map(lost_settings, stores)):
        logger.warning(note)
    if as_json:
        print_json(_summary(states, jobs))
        return
    tables = [_store_rows(state, jobs) for state in states] or [[("store", "none is made yet")]]
    tables[-1] += _job_rows(jobs, states)
    for rows in tables:
        print_rows(rows)


def show_outcomes(outcomes: "list[Outcome]", as_json: bool) -> None:
    """Print what a run has done."""
    if as_json:
        computed = sum(outcome.computed for outcome in outcomes)
        outside = sum(outcome.outdated_outside_grid for outcome in outcomes)
        of_run = {"computed": computed, "outdated_outside_grid": outside}
        print_json(summed([outcome.state for outcome in outcomes]) | of_run)
        return
    for state, computed, _, seconds, outside, layout in outcomes:
        cells = f"{state.done:,} of {state.cells:,} done"
        cells += f", {state.failed:,} failed" if state.failed else ""
        cells += f", {state.pending:,} pending" if state.pending else ""
        cells += _kept_note(state)
        cells += f"; {computed:,} computed now, in {duration(seconds)}"
        rows = [("results", state.store), ("cells", cells)]
        if ends := state.ranges.get((first := layout.variables[0]).name):
            rows.append(("range", "{}: {:.6g} to {:.6g}".format(first.long_name, *ends)))
        totals = {v.name: int(state.totals[v.name]) for v in layout.variables if v.is_count}
        if any(totals.values()):
            rows.append(("in all", ", ".join(f"{name} {n:,}" for name, n in totals.items())))
        print_rows([*rows, *state.notes(outside), *_failure_rows(state, most=5)])


def _kept_note(state: State) -> str:
    """What to add to the counts, about cells that are being computed again."""
    counts = {"kept": state.kept, "withdrawn, but not deleted,": state.withdrawn}
    notes = (f"are {how} for {n:,} of those not done" for how, n in counts.items() if n)
    return "".join(f"; earlier results {note}" for note in notes)


def _failure_rows(state: State, most: int | None = None) -> Rows:
    rows = [("failed", f"{describe(f['cell'])}: {f['message']}") for f in state.failures[:most]]
    if len(state.failures) == MOST_FAILURES < state.failed:
        rows.append(("", f"{state.store}/journal/failures.log lists all {state.failed:,}"))
    elif len(rows) < len(state.failures):
        rows.append(("", f"'popdesign status' lists all {len(state.failures):,}"))
    return rows


def _recorded_jobs(path: Path) -> list[Job]:
    """The jobs that work on the stores here. Records in a copied folder are for the original."""
    if path.suffix == ".zarr" and not (path / records.LOGS).exists():
        return records.jobs_for(path.parent, [path])
    named = [path / store.name for job in records.read_jobs(path) for store in job.stores]
    return records.jobs_for(path, [*named, *path.glob("*.zarr")])


def _store_rows(state: State, jobs: list[QueuedJob]) -> Rows:
    [store] = real_paths([Path(state.store)])
    live = (job for job, its, _ in jobs if its in (JobState.PENDING, JobState.RUNNING))
    has_driver_job = any(job.role == "driver" and store in job.stores for job in live)
    rows = [("store", state.store), ("cells", _cells(state)), *state.notes()]
    return rows + _driver_rows(state, has_driver_job) + _failure_rows(state)


def _summary(states: list[State], jobs: list[QueuedJob]) -> dict[str, object]:
    drivers = [state.driver for state in states if state.driver is not None]
    driver = next((d for d in drivers if d.get("workers")), drivers[0] if drivers else DriverInfo())
    rates = {key: driver.get(key) for key in ("cells_per_second", "seconds_left")}
    listed = [
        {
            "id": job.id and job.id.number,
            "cluster": job.id and job.id.cluster,
            "name": job.name,
            "role": job.role,
            "state": state or "unknown",
            "reason": reason,
        }
        for job, state, reason in jobs
    ]
    running = {"driver_alive": bool(drivers), "driver": driver or None, "jobs": listed}
    return summed(states) | running | rates


def _cells(state: State) -> str:
    text = f"{state.cells:,}: {state.done:,} done, {state.failed:,} failed, "
    text += f"{state.pending:,} pending{_kept_note(state)}"
    if state.replicates_saved:
        text += f"; {counted(state.replicates_saved, 'replicate')} saved for unfinished cells"
    if state.lost:
        text += f"; {counted(state.lost, 'cell')} lost to a damaged or misplaced chunk"
    return text


def _driver_rows(state: State, has_driver_job: bool) -> Rows:
    if (info := state.driver) is None:
        if has_driver_job:
            return [("driver", "none is at work yet, but a driver job is in the queue")]
        again = "; run the sweep again to go on" if state.done < state.cells else ""
        return [("driver", f"none is alive{again}")]
    who = describe_driver(info)
    if (silent := info.get("silent_seconds", 0)) > WATCH_SECONDS:
        return [("driver", f"silent for {duration(silent)}, so paused or lost: {who}")]
    rows = [("driver", f"alive: {who}")]
    if state.pending:
        rate, workers = info.get("cells_per_second"), counted(info.get("workers", 0), "worker")
        speed = "unknown" if rate is None else f"{rate:.3g} cells a second"
        rows.append(("rate", f"{speed}, with {workers}"))
        rows.append(("time left", duration(info.get("seconds_left"))))
    return rows


def _job_rows(jobs: list[QueuedJob], states: list[State]) -> Rows:
    alike = defaultdict(list)
    for job, state, reason in jobs:
        alike[job.role, state or "of unknown state", reason].append(job)
    rows = []
    for (role, state_name, reason), group in sorted(alike.items()):
        why = f" ({reason})" if reason else ""
        ids = ", ".join(sorted(map(str, group), key=lambda text: (len(text), text)))
        rows.append(("queue", f"{counted(len(group), f'{role} job')} {state_name}{why}: {ids}"))
    driven = set(real_paths(Path(state.store) for state in states if state.driver is not None))
    live = (job for job, state, _ in jobs if state not in (None, JobState.ENDING))
    if left := [job for job in live if job.role == "worker" and driven.isdisjoint(job.stores)]:
        command = SYSTEMS[left[0].system]().cancel_line([job.id for job in left if job.id])
        rows.append(("", f"Their driver has gone. The next run cancels them, as does: {command}"))
    return rows
