"""What `popdesign status` prints: cells, the driver, and the jobs in the queue."""

import logging
from collections import Counter, defaultdict
from pathlib import Path

from engine import InputError
from pipeline.cli.output import Rows, print_json, print_rows
from pipeline.cluster.jobs.leftovers import QueuedJob, ask_queue, jobs_for
from pipeline.cluster.jobs.records import LOGS, Job, read_jobs
from pipeline.cluster.systems import SYSTEMS
from pipeline.cluster.systems.base import JobState
from pipeline.errors import real_paths
from pipeline.store.accuracy import APPROXIMATE, caution_notes
from pipeline.store.arrays.metadata import in_one_generation, lost_settings
from pipeline.store.leases.holder import WATCH_SECONDS, DriverInfo, describe_driver
from pipeline.store.state import MOST_FAILURES, State, find_stores, read_state
from pipeline.wording import counted, duration, outdated_note
from sweeps.kinds.base import describe

logger = logging.getLogger(__name__)


def show_status(path: Path, as_json: bool) -> None:
    """Print the status of a store, a folder of them, or a sweep that is only queued so far."""
    jobs = ask_queue(_recorded_jobs(path))
    try:
        stores = find_stores(path)
    except InputError:
        if not jobs or any(store.exists() for entry in jobs for store in entry.job.stores):
            raise
        stores = []
    states = [read_state(store) for store in stores]
    for note in filter(None, (in_one_generation(store, lost_settings) for store in stores)):
        logger.warning(note)
    if as_json:
        print_json(_summary(states, jobs))
        return
    tables = [_store_rows(state, jobs) for state in states] or [[("store", "none is made yet")]]
    tables[-1] += _job_rows(jobs, states)
    for rows in tables:
        print_rows(rows)


def summed(states: list[State]) -> dict[str, object]:
    """The counts and failures of several stores together, as JSON."""
    keys: tuple[str, ...] = ("cells", "done", "failed", "pending", "replicates_saved", "lost")
    keys += ("kept", "withdrawn", "outdated")
    # With no store yet the counts are null, since no cell pending would read as finished.
    counts = {key: sum(getattr(s, key) for s in states) if states else None for key in keys}
    failures = [{**failure, "store": s.store} for s in states for failure in s.failures]
    cautions = sum((state.cautions for state in states), Counter[str]())
    counts[APPROXIMATE] = cautions.pop(APPROXIMATE, 0) if states else None
    stores = [state.store for state in states]
    return counts | {"cautions": dict(cautions), "stores": stores, "failures": failures}


def accuracy_rows(state: State, outdated_outside_grid: int = 0) -> Rows:
    """What there is to say of outdated cells, and of the cautions that cells hold."""
    rows = []
    if state.outdated:
        rows.append(("outdated", outdated_note(state.outdated, outdated_outside_grid)))
    notes = caution_notes(state.cautions, state.done + state.kept)
    return rows + [("caution", note) for note in notes]


def kept_note(state: State) -> str:
    """What to add to the counts, about cells that are being computed again."""
    counts = {"kept": state.kept, "withdrawn, but not deleted,": state.withdrawn}
    notes = (f"are {how} for {n:,} of those not done" for how, n in counts.items() if n)
    return "".join(f"; earlier results {note}" for note in notes)


def failure_rows(state: State, most: int | None = None) -> Rows:
    """Each failure's parameters and message."""
    rows = [("failed", f"{describe(f['cell'])}: {f['message']}") for f in state.failures[:most]]
    if len(state.failures) == MOST_FAILURES < state.failed:
        rows.append(("", f"{state.store}/journal/failures.log lists all {state.failed:,}"))
    elif len(rows) < len(state.failures):
        rows.append(("", f"'popdesign status' lists all {len(state.failures):,}"))
    return rows


def _recorded_jobs(path: Path) -> list[Job]:
    """The jobs that work on the stores here. Records in a copied folder are for the original."""
    if path.suffix == ".zarr" and not (path / LOGS).exists():
        return jobs_for(path.parent, [path])
    named = [path / store.name for job in read_jobs(path) for store in job.stores]
    return jobs_for(path, [*named, *path.glob("*.zarr")])


def _store_rows(state: State, jobs: list[QueuedJob]) -> Rows:
    [store] = real_paths([Path(state.store)])
    live = (job for job, its, _ in jobs if its in (JobState.PENDING, JobState.RUNNING))
    has_driver_job = any(job.role == "driver" and store in job.stores for job in live)
    rows = [("store", state.store), ("cells", _cells(state)), *accuracy_rows(state)]
    return rows + _driver_rows(state, has_driver_job) + failure_rows(state)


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
    text += f"{state.pending:,} pending{kept_note(state)}"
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
