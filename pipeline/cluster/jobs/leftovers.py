"""The jobs that are on record for a store: showing them, and clearing up after a killed driver."""

import logging
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from pipeline.cluster.jobs.records import Job, forget_job, read_jobs
from pipeline.cluster.jobs.tracker import JobTracker, find_jobs
from pipeline.cluster.systems import SYSTEMS
from pipeline.cluster.systems.base import BatchSystem, JobState
from pipeline.cluster.systems.commands import QueueError
from pipeline.errors import real_paths

logger = logging.getLogger(__name__)

_ASKING_SECONDS = 15.0  # less than for other commands, because someone waits for `status`


class QueuedJob(NamedTuple):
    """A job and its state. If the queue could not be asked, `state` is None and `reason` why."""

    job: Job
    state: JobState | None
    reason: str


def jobs_for(out: Path, stores: Sequence[Path]) -> list[Job]:
    """The jobs on record that work on any of these stores."""
    wanted = set(real_paths(stores))
    return [job for job in read_jobs(out) if wanted.intersection(job.stores)]


def ask_queue(jobs: Sequence[Job]) -> list[QueuedJob]:
    """Return those of the jobs that are in the queue, or may be."""
    queued = []
    for system, group in _by_system(jobs):
        system.run.deadline = time.monotonic() + _ASKING_SECONDS
        try:
            found = find_jobs(system, group)
        except QueueError as error:
            queued += [QueuedJob(job, None, str(error)) for job in group]
            continue
        reasons: dict[object, str] = {}
        for job in group:
            listed = found.get(job.name)
            # A record may be so old that its id has gone to another of the user's jobs.
            if listed and listed.name == job.name:
                if (alike := (job.role, listed.state, listed.reason)) not in reasons:
                    reasons[alike] = system.explain(listed)
                job.id = listed.id
                queued.append(QueuedJob(job, listed.state, reasons[alike]))
    return queued


def cancel_leftovers(out: Path, stores: Sequence[Path], own_job: str | None) -> None:
    """Cancel the worker jobs of earlier drivers. The caller must hold these stores."""
    jobs = [job for job in jobs_for(out, stores) if job.name != own_job]
    queued = ask_queue(jobs)
    for name in {job.name for job in jobs} - {entry.job.name for entry in queued}:
        forget_job(out, name)
    workers = [e for e in queued if e.job.role == "worker" and e.state != JobState.ENDING]
    if unknown := [entry for entry in workers if not entry.state]:
        names = ", ".join(str(entry.job) for entry in unknown)
        logger.warning("an earlier run may have left these jobs: %s. %s", names, unknown[0].reason)
    for system, group in _by_system([entry.job for entry in workers if entry.state]):
        logger.info("Cancelling jobs that an earlier run left: %s.", ", ".join(map(str, group)))
        tracker = JobTracker(system, out)
        tracker.jobs = {job.name: job for job in group}
        tracker.close()


def _by_system(jobs: Sequence[Job]) -> Iterator[tuple[BatchSystem, list[Job]]]:
    for name in sorted({job.system for job in jobs}):
        yield SYSTEMS[name](), [job for job in jobs if job.system == name]
