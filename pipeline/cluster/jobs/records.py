"""A file for each job that may be in the queue, so that no job is lost with its driver."""

from contextlib import suppress
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from pipeline.cluster.systems import SYSTEMS
from pipeline.cluster.systems.base import JobId, ListedJob

LOGS = "logs"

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


def save_job(out: Path, job: Job) -> None:
    """Write a job's record if that is possible. A full disk is reported by the store."""
    with suppress(OSError):
        (out / LOGS).mkdir(exist_ok=True)
        draft = out / LOGS / f".{job.name}.partial"
        draft.write_text(job.model_dump_json(), "utf-8")
        draft.replace(_file(out, job.name))


def forget_job(out: Path, name: str) -> None:
    """Delete the record of a job that has left the queue."""
    with suppress(OSError):
        _file(out, name).unlink()


def read_jobs(out: Path) -> list[Job]:
    """The jobs on record in an output folder."""
    jobs = []
    for file in sorted(out.glob(f"{LOGS}/*.job")):
        with suppress(OSError, ValidationError):
            job = Job.model_validate_json(file.read_bytes())
            if job.system in SYSTEMS and job.name == file.stem:
                jobs.append(job)
    return jobs


def _file(out: Path, name: str) -> Path:
    return out / LOGS / f"{name}.job"
