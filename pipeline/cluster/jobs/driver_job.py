"""The driver as a batch job, which hands over to a new one before its walltime."""

import itertools
import logging
import os
import secrets
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from popdesign.pipeline.cluster.jobs.records import LOGS, Job, ask_queue, forget_job, jobs_for
from popdesign.pipeline.cluster.jobs.scripts import START_VARIABLE, JobScripts, own_job_name
from popdesign.pipeline.cluster.jobs.tracker import JobTracker
from popdesign.pipeline.cluster.profiles import Batch
from popdesign.pipeline.cluster.systems.base import JobId, JobState
from popdesign.pipeline.cluster.systems.commands import MOST_TRIES, QueueError
from popdesign.pipeline.errors import RunError
from popdesign.pipeline.outputs import saving
from popdesign.pipeline.signals import sleep
from popdesign.pipeline.wording import duration

logger = logging.getLogger(__name__)

_FIRST_TIMEOUT_SECONDS = 120.0  # someone waits for the first submission
_LATER_TIMEOUT_SECONDS = 6 * 3600.0  # a later one may as well try until its own job is killed
_LOG_HEADING = b"The log of popdesign's driver jobs.\n"


class DriverJob(NamedTuple):
    """One of the driver jobs that carry a run in turn."""

    sweep: str
    out: Path
    cluster: Path
    profile_name: str | None
    profile: Batch
    stores: list[Path]
    number: int = 1
    idle_before: int = 0  # how many jobs in a row have saved nothing

    def seconds_left(self) -> float:
        """How long this job may compute, less a margin for saving, cancelling and handing over."""
        walltime = self.profile.driver_walltime or self.profile.walltime
        began = float(os.environ.get(START_VARIABLE) or time.time())  # before the job's `setup`
        # Cancelling takes up to 30 s, and a submission a minute.
        return walltime - min(walltime / 4, 300) - (time.time() - began)

    @property
    def log(self) -> Path:
        """The file to which all driver jobs of the run write. It is none of the user's own."""
        folder, stem = self.out.absolute() / LOGS, f"{Path(self.sweep).stem}-driver"
        paths = (folder / f"{stem}{f'-{i}' * (i > 1)}.log" for i in itertools.count(1))
        return next(path for path in paths if not os.path.lexists(path) or _is_log(path))

    def scripts(self) -> dict[str, str]:
        """The driver's script, and one like each that it will submit."""
        scripts = JobScripts(self.profile, self.out)
        return {"driver": self._job(scripts, "XXXX")[1], "worker": scripts.sample_worker()}

    def submit(self) -> JobId:
        """Submit this job, and keep trying while the queue fails or is full."""
        if not _is_log(log := self.log):
            with saving(log.parent, "log") as drafts:
                (drafts / log.name).write_bytes(_LOG_HEADING)
        profile = self.profile
        scripts = JobScripts(profile, self.out, self.stores)
        tracker = JobTracker(scripts.system, self.out, accepted_before=self.number > 1)
        timeout = _FIRST_TIMEOUT_SECONDS if self.number == 1 else _LATER_TIMEOUT_SECONDS
        deadline = time.monotonic() + timeout
        try:
            while not (job := tracker.submit(lambda: self._job(scripts, secrets.token_hex(4)))):
                if time.monotonic() > deadline:
                    raise RunError(
                        f"the queue has taken no driver job in {duration(timeout)}. Submit the "
                        f"sweep again later. The queue said: {tracker.refusal}"
                    )
                sleep(0.2)
            if self.number == 1:
                _refuse_if_stuck(tracker, job)
            del tracker.jobs[job.name]  # or closing would cancel it
        except RunError as error:
            if profile.directives and tracker.refusal and profile.driver_directives is None:
                raise RunError(
                    f"{error} If the driver's job lacks a directive, set driver_directives."
                ) from None
            raise
        finally:
            tracker.close()
        assert job.id
        return job.id

    def warn_of_duplicates(self) -> None:
        """Say so if a driver job for the same stores is in the queue already."""
        drivers = [job for job in jobs_for(self.out, self.stores) if job.role == "driver"]
        for job, state, _ in ask_queue(drivers):
            if state in (JobState.PENDING, JobState.RUNNING):
                logger.warning("driver job %s, for the same sweep, is %s already.", job, state)

    def finish(self) -> None:
        """Delete the record of this process's own job, which will not be requeued now."""
        if name := own_job_name():
            forget_job(self.out, name)

    def successor(self, progressed: bool) -> "DriverJob":
        """The next driver job. Raises RunError if too many in a row have saved nothing."""
        idle = 0 if progressed else self.idle_before + 1
        if idle >= MOST_TRIES:  # one can pass with all its workers still in the queue
            raise RunError(
                f"{idle} driver jobs in a row saved nothing, so no more are submitted. Check that "
                "worker jobs start, and that both walltimes are longer than the setup and one cell "
                "take."
            )
        return self._replace(number=self.number + 1, idle_before=idle)

    def _job(self, scripts: JobScripts, suffix: str) -> tuple[Job, str]:
        sweep = os.path.abspath(self.sweep) if os.path.exists(self.sweep) else self.sweep
        arguments = ["run", sweep, "--out", str(scripts.out)]
        arguments += ["--cluster", str(self.cluster.absolute())]
        arguments += [f"--profile={self.profile_name}"] if self.profile_name else []
        arguments += ["--workers", str(self.profile.worker_count)]
        arguments += ["--leg", str(self.number), "--idle-legs", str(self.idle_before)]
        return scripts.driver(f"{suffix}-{self.number}", arguments, self.log)


def _is_log(path: Path) -> bool:
    """A log grows, so it is known by its first line and not by the guard's receipt."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(len(_LOG_HEADING)) == _LOG_HEADING
    return False


def _refuse_if_stuck(tracker: JobTracker, job: Job) -> None:
    """A queue may accept a job that it can never run, and take a moment to say so."""
    with suppress(QueueError):
        for _ in range(MOST_TRIES):
            listed = tracker.poll().get(job.name)
            if listed and listed.state == JobState.STUCK:
                reason = tracker.system.explain(listed)
                raise RunError(f"driver job {job} can never run, so it is cancelled: {reason}")
            if not listed or listed.state != JobState.PENDING or listed.reason:
                return
            sleep(1.0)
