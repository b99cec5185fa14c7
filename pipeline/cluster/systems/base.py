"""What popdesign needs of a batch system: a job's header, and to submit, list and cancel jobs.

dask-jobqueue writes the headers. Its commands are not used, because it takes any digits for a
job's id, waits without end, and hides what a failed command said.
"""

import functools
import importlib
import itertools
import math
import os
import re
import shlex
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from enum import StrEnum, auto
from pathlib import Path
from types import ModuleType
from typing import ClassVar, NamedTuple

from popdesign.pipeline.cluster.systems.commands import CommandRunner, Fault, Output, QueueError
from popdesign.pipeline.errors import disk_errors

# What a user's jobqueue.yaml says of these would override the cluster file.
_IGNORED_CONFIG = ("job-cpu", "job-mem", "ncpus", "mem", "resource-spec", "log-directory")
_TRANSIENT = (
    r"timed? ?out|no answer in time|try(ing)? again|temporar|connection (refused|reset)"
    r"|(cannot|can't|could not|unable to) (contact|connect)|communication|not responding|too busy"
)
_OUTSIDE_QUOTES = r"""(?=(?:[^'"]|'[^']*'|"[^"]*")*$)"""


class Request(NamedTuple):
    """What a job asks for. Memory is in bytes and walltime in seconds, for the whole job."""

    name: str
    cores: int
    memory: int
    walltime: float
    queue: str | None
    account: str | None
    directives: Sequence[str]

    @property
    def mebibytes(self) -> int:
        """The memory in MiB, rounded up."""
        return math.ceil(self.memory / 2**20)

    def has(self, pattern: str) -> bool:
        """Whether the start of any option in the directives matches the pattern."""
        return any(re.match(pattern, option) for option in options(self.directives))


class JobId(NamedTuple):
    """A job's number, and its cluster, since Slurm numbers each cluster's jobs separately."""

    number: str
    cluster: str | None = None

    def __str__(self) -> str:
        return f"{self.number} on cluster {self.cluster}" if self.cluster else self.number


class JobState(StrEnum):
    """The state of a job. One that is stuck is still in the queue, but will never run."""

    PENDING = auto()
    RUNNING = auto()
    STUCK = auto()
    ENDING = auto()


class ListedJob(NamedTuple):
    """A job as the queue lists it."""

    id: JobId
    name: str
    state: JobState
    reason: str = ""


class BatchSystem(ABC):
    """One type of batch queue. Class variables for output or options are regular expressions."""

    name: ClassVar[str]
    jobqueue_class: ClassVar[str]  # module.Class in dask_jobqueue
    account_argument: ClassVar[str] = "account"  # as that class calls it
    submit_command: ClassVar[str]
    submits_stdin: ClassVar[bool] = False  # it reads a script's directives only from there
    cancel_command: ClassVar[str]

    # A whole line of a submission's output, with the group `number`. The first that fits counts.
    submitted: ClassVar[tuple[str, ...]]
    # The words of refusals, in any letter case.
    job_limit: ClassVar[str]
    transient: ClassVar[str]
    permanent: ClassVar[str]

    # Options that name a job, and that give it a size that is not meant for the driver.
    name_option: ClassVar[str]
    size_options: ClassVar[str]
    # For a piece of text in a line of ours, the options with which a user replaces that line.
    replaced_by: ClassVar[Mapping[str, str]]
    # The directives (not patterns) that ask for a signal before a job is killed.
    notice_directives: ClassVar[tuple[str, ...]] = ()

    def __init__(self) -> None:
        self.run = CommandRunner(self._environment())

    def header(self, request: Request) -> str:
        """The directives of a job's script. Its name is always ours: we find the job by it."""
        import dask

        theirs = without(request.directives, self.name_option)
        replaced = [text for text, by in self.replaced_by.items() if request.has(by)]
        ours = [line for line in self._directives(request) if not any(t in line for t in replaced)]
        module, name = self.jobqueue_class.split(".")
        job_class = getattr(getattr(import_jobqueue(), module), name)
        section = f"jobqueue.{module}"
        skipped = dask.config.get(f"{section}.job-directives-skip", None) or []
        with dask.config.set({f"{section}.{key}": None for key in _IGNORED_CONFIG}):
            job = job_class(
                name=request.name,
                job_name=request.name,
                cores=request.cores,
                processes=request.cores,
                memory=request.memory,
                queue=request.queue,
                job_directives_skip=[*skipped, *replaced],
                job_extra_directives=[*ours, *theirs],
                **self._arguments(request),
            )
        return str(job.job_header)

    def submit(self, script: str) -> JobId:
        """Submit a script. If the QueueError is transient or unknown, the job may be queued."""
        with (
            disk_errors(Path(tempfile.gettempdir())),
            tempfile.NamedTemporaryFile("wb", prefix="popdesign-", suffix=".sh") as file,
        ):
            file.write(os.fsencode(script))
            file.flush()
            if self.submits_stdin:
                output = self.run([self.submit_command], stdin=file.name)
            else:
                output = self.run([self.submit_command, file.name])
        if output.status != 0:
            raise QueueError(output.message, self._fault(output))
        lines = [line.strip() for line in reversed(output.out.splitlines())]
        for pattern, line in itertools.product(self.submitted, lines):
            if found := re.fullmatch(pattern, line):
                return JobId(found["number"], found.groupdict().get("cluster"))
        raise QueueError(f"{self.submit_command} gave no job id: {output.message}")

    @abstractmethod
    def list_jobs(self, user: str, cluster: str | None) -> list[ListedJob]:
        """All of a user's unfinished jobs. Raises QueueError rather than leave any out."""

    def explain(self, job: ListedJob) -> str:
        """Why a job is not running. This may take a further command."""
        return job.reason

    def cancel(self, ids: Sequence[JobId]) -> QueueError | None:
        """Cancel jobs, and return any failure. Most systems report one if a job has ended."""
        failure = None
        for command in self._cancel_commands(ids):
            try:
                self.run(command).checked()
            except QueueError as error:
                failure = error
        return failure

    def cancel_line(self, ids: Sequence[JobId]) -> str:
        """The command that a user would type to cancel these jobs."""
        return "; ".join(map(shlex.join, self._cancel_commands(ids)))

    def cluster_in(self, directives: Iterable[str]) -> str | None:
        """Where these directives send a job, if not to the local cluster."""
        return None

    def _directives(self, request: Request) -> list[str]:
        """The directives that dask-jobqueue does not write. Scripts open their own log."""
        return ["-o /dev/null"]

    def _arguments(self, request: Request) -> dict[str, str | None]:
        minutes, seconds = divmod(math.ceil(request.walltime), 60)
        walltime = f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
        return {"walltime": walltime, self.account_argument: request.account}

    def _environment(self) -> dict[str, str]:
        return dict(os.environ)

    def _cancel_commands(self, ids: Sequence[JobId]) -> list[list[str]]:
        return [[self.cancel_command, *(job.number for job in ids)]] if ids else []

    def _fault(self, output: Output) -> Fault:
        if output.status is None:
            return Fault.TRANSIENT
        # Standard output comes second, since it may hold a site's banner.
        for fault, pattern in (
            (Fault.JOB_LIMIT, self.job_limit),
            (Fault.PERMANENT, self.permanent),
            (Fault.TRANSIENT, f"{self.transient}|{_TRANSIENT}"),
        ):
            if re.search(pattern, output.err.strip() or output.out, re.IGNORECASE):
                return fault
        return Fault.UNKNOWN

    def _query(self, *command: str) -> Output:
        """Run a command that may fail. Its output is then empty, unless the fault is transient."""
        try:
            output = self.run(command)
        except QueueError:
            return Output(1, "", "")
        if output.status != 0 and self._fault(output) == Fault.TRANSIENT:
            raise QueueError(output.message, Fault.TRANSIENT)
        return output if output.status == 0 else Output(output.status, "", "")


@functools.cache
def import_jobqueue() -> ModuleType:
    """Import dask-jobqueue, without letting it take over Ctrl-C or fail outside the main thread."""
    from unittest import mock

    with mock.patch("signal.signal"):
        return importlib.import_module("dask_jobqueue")


def options(directives: Iterable[str]) -> list[str]:
    """Split directives into options with values. Each resource of `-l a=1,b=2` is an option."""
    found = []
    for directive in directives:
        for option in re.split(rf"\s+(?=--?[A-Za-z]){_OUTSIDE_QUOTES}", directive):
            if resources := re.fullmatch(r"-l\s*(.+)", option):
                items = re.split(rf",{_OUTSIDE_QUOTES}", resources[1])
                found += [f"-l {item.strip()}" for item in items]
            else:
                found.append(option)
    return found


def without(directives: Iterable[str], pattern: str) -> list[str]:
    """Remove the options whose start matches. A directive that has none stays as it was written."""
    kept = []
    for directive in directives:
        found = options([directive])
        others = [option for option in found if not re.match(pattern, option)]
        kept += [directive] if others == found else others
    return kept
