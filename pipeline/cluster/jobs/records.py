"""A file for each job that may be in the queue, so that no job is lost with its driver."""

import functools
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Literal, NamedTuple

from pydantic import BaseModel, ValidationError

from popdesign.pipeline.cluster.systems import SYSTEMS
from popdesign.pipeline.cluster.systems.base import BatchSystem, JobId, JobState, ListedJob
from popdesign.pipeline.cluster.systems.commands import QueueError
from popdesign.pipeline.errors import real_paths

LOGS = "logs"
_ASKING_SECONDS = 15.0  # less than for other commands, because someone waits for `status`

Role = Literal["worker", "driver"]


class Job(BaseModel):
    """The record of a job, saved before it is submitted. `id` is None until the queue has it."""

    name: str
    role: Role
    system: str
    user: str
    cluster: str | None
    stores: list[Path]  # those that its run holds
    id: JobId | None = None

    def __str__(self) -> str:
        return str(self.id or self.name)

    def matches(self, listed: ListedJob) -> bool:
        """Compare by id or by name. A site may rename a job, but then its id is known."""
        return listed.id == self.id or listed.name == self.name


class QueuedJob(NamedTuple):
    """A job and its state. If the queue could not be asked, `state` is None and `reason` why."""

    job: Job
    state: JobState | None
    reason: str


def save_job(out: Path, job: Job) -> None:
    """Write a job's record if that is possible. A full disk is reported by the store."""
    with suppress(OSError):
        (out / LOGS).mkdir(exist_ok=True)
        draft = out / LOGS / f".{job.name}.partial"
        draft.write_text(job.model_dump_json(), "utf-8")
        draft.replace(out / LOGS / f"{job.name}.job")


def forget_job(out: Path, name: str) -> None:
    """Delete the record of a job that has left the queue."""
    with suppress(OSError):
        (out / LOGS / f"{name}.job").unlink()


def read_jobs(out: Path) -> list[Job]:
    """The jobs on record in an output folder."""
    jobs = []
    for file in sorted(out.glob(f"{LOGS}/*.job")):
        with suppress(OSError, ValidationError):
            job = Job.model_validate_json(file.read_bytes())
            if job.system in SYSTEMS and job.name == file.stem:
                jobs.append(job)
    return jobs


def jobs_for(out: Path, stores: Sequence[Path]) -> list[Job]:
    """The jobs on record that work on any of these stores."""
    wanted = set(real_paths(stores))
    return [job for job in read_jobs(out) if wanted.intersection(job.stores)]


def find_jobs(system: BatchSystem, jobs: Iterable[Job]) -> dict[str, ListedJob]:
    """Find these jobs in the queue, with one listing for each user and cluster."""
    list_jobs, found = functools.cache(system.list_jobs), {}
    for job in jobs:
        listing = list_jobs(job.user, job.id.cluster if job.id else job.cluster)
        if listed := next(filter(job.matches, listing), None):
            found[job.name] = listed
    return found


def ask_queue(jobs: Sequence[Job]) -> list[QueuedJob]:
    """Return those of the jobs that are in the queue, or may be."""
    queued = []
    for system, group in by_system(jobs):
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


def by_system(jobs: Sequence[Job]) -> Iterator[tuple[BatchSystem, list[Job]]]:
    """Each batch system that any of these jobs is in, with its jobs."""
    for name in sorted({job.system for job in jobs}):
        yield SYSTEMS[name](), [job for job in jobs if job.system == name]
