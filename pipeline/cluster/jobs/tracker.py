"""Our jobs in a queue that sometimes fails: each is submitted once, and none is left behind."""

import logging
import math
import re
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from popdesign.pipeline.cluster.jobs import records
from popdesign.pipeline.cluster.jobs.records import Job, find_jobs, forget_job, save_job
from popdesign.pipeline.cluster.systems.base import BatchSystem, JobId, JobState, ListedJob
from popdesign.pipeline.cluster.systems.commands import MOST_TRIES, Fault, QueueError
from popdesign.pipeline.errors import RunError

logger = logging.getLogger(__name__)

FIRST_DELAY_SECONDS = 2.0  # after a job that fails to be submitted or to start; it then doubles
MOST_DELAY_SECONDS = 60.0  # the longest of those, which spares the controller but slows a recovery
CANCEL_SECONDS = 30.0  # someone waits at the end of a run, for cancelling to work
ENDING_SECONDS = 4.0  # and for cancelled jobs to leave, or for a command that is under way
# A controller that comes back may answer us before it works off a submission that timed out.
MISSES_UNTIL_GONE = 2
_UNCONFIRMED_SECONDS = 300.0  # how long such a submission is looked for


class JobTracker:
    """Submits, polls and cancels jobs. `jobs` are those that are accepted and still wanted.

    `accepted_before` says that an earlier driver of this run has had such jobs accepted.
    """

    def __init__(self, system: BatchSystem, out: Path, accepted_before: bool = False) -> None:
        self.system, self._out = system, out
        self.jobs: dict[str, Job] = {}
        self.refusal: QueueError | None = None  # of the last submission
        self._unwanted: dict[str, Job] = {}
        self._unconfirmed: Job | None = None
        self._failed_at, self._retry_at, self._delay = -math.inf, -math.inf, FIRST_DELAY_SECONDS
        self._misses = self._unknown_refusals = 0
        self._ever_accepted = accepted_before
        self._warned: set[str] = set()

    def submit(self, prepare: Callable[[], tuple[Job, str]]) -> Job | None:
        """One step towards one more job; None means 'call again'. `prepare` gives a new script.

        Raises:
            RunError: For a refusal that cannot pass.
        """
        if time.monotonic() < self._retry_at:
            return None
        if self._unconfirmed:
            return self._confirm(self._unconfirmed)
        job = None
        try:
            job, script = prepare()
            save_job(self._out, job)
            return self._accept(job, self.system.submit(script))
        except QueueError as error:
            self._note_refusal(job, error)
            return None

    def poll(self) -> dict[str, ListedJob]:
        """List the wanted jobs that are in the queue, and cancel unwanted ones again."""
        found = find_jobs(self.system, [*self.jobs.values(), *self._unwanted.values()])
        lingering = []
        for job in list(self._unwanted.values()):
            if listed := found.pop(job.name, None):
                job.id = listed.id
                lingering += [job] * (listed.state != JobState.ENDING)
            elif job.id or time.monotonic() - self._failed_at > _UNCONFIRMED_SECONDS:
                self._forget(job)
        self._cancel(lingering)
        return found

    def retire(self, jobs: Sequence[Job]) -> None:
        """Cancel jobs that are over or should be. That makes room under the site's limit."""
        for job in jobs:
            self._unwanted[job.name] = self.jobs.pop(job.name, job)
        self._cancel(jobs)
        if self.refusal and self.refusal.fault == Fault.JOB_LIMIT:
            self._retry_at, self._delay = -math.inf, FIRST_DELAY_SECONDS

    def close(self) -> None:
        """Cancel every job, and name any that may still be in the queue."""
        self._unwanted |= self.jobs
        if unsure := self._unconfirmed:
            self._unwanted[unsure.name] = unsure
        origin, ending, error = time.monotonic(), dict[str, bool](), None
        self.system.run.deadline = origin + CANCEL_SECONDS
        while self._unwanted:
            error = self._cancel_and_check(ending) or error
            only_ending = all(map(ending.get, self._unwanted))
            pause = 0.5 if only_ending else FIRST_DELAY_SECONDS
            limit = ENDING_SECONDS if only_ending else CANCEL_SECONDS
            is_permanent = error and error.fault == Fault.PERMANENT
            if not self._unwanted or is_permanent or time.monotonic() + pause > origin + limit:
                break
            time.sleep(pause)
        if slow := [job for job in self._unwanted.values() if ending.get(job.name)]:
            logger.warning(
                "these jobs are cancelled, but may not have left the queue yet: %s.",
                ", ".join(map(str, slow)),
            )
        if left := [job for job in self._unwanted.values() if not ending.get(job.name)]:
            command = self.system.cancel_line([job.id for job in left if job.id])
            logger.warning(
                "these jobs could not be cancelled, and may still be in the queue: %s. %s%s",
                ", ".join(map(str, left)),
                f"The queue said: {error} " if error else "",
                command and f"Cancel them with: {command}",
            )
        elif unsure and not unsure.id and self.refusal and self.refusal.fault == Fault.TRANSIENT:
            save_job(self._out, unsure)
            logger.warning("the submission of job %s failed, but may yet go through.", unsure)

    def warn_once(self, what: str, error: QueueError) -> None:
        """Log a complaint once, even if it comes again with other counts and times."""
        if (key := what + re.sub(r"\d+", "", str(error))) not in self._warned:
            self._warned.add(key)
            logger.warning("%s: %s", what, error)

    def _accept(self, job: Job, job_id: JobId) -> Job:
        job.id, self.jobs[job.name] = job_id, job
        save_job(self._out, job)
        self.refusal, self._unconfirmed, self._ever_accepted = None, None, True
        self._delay = FIRST_DELAY_SECONDS
        return job

    def _note_refusal(self, job: Job | None, error: QueueError) -> None:
        self.refusal, self._failed_at = error, time.monotonic()
        if job and error.fault in (Fault.JOB_LIMIT, Fault.PERMANENT):
            forget_job(self._out, job.name)
        else:
            self._unconfirmed, self._misses = job, 0
        # Unknown words are taken for a site's own rule, unless a job of ours has got past it.
        self._unknown_refusals += error.fault == Fault.UNKNOWN and not self._ever_accepted
        if error.fault == Fault.PERMANENT or self._unknown_refusals >= MOST_TRIES:
            raise RunError(f"the queue refused a job: {error}")
        if error.fault == Fault.JOB_LIMIT:
            self.warn_once("the site's limit on jobs is reached, so further ones wait", error)
        else:
            self.warn_once("a job could not be submitted, and will be tried again", error)
        self._back_off()

    def _confirm(self, job: Job) -> Job | None:
        """A submission that failed may have gone through, so look for it before making another."""
        try:
            if listed := find_jobs(self.system, [job]).get(job.name):
                return self._accept(job, listed.id)
            self._misses += 1
            self._retry_at = time.monotonic() + FIRST_DELAY_SECONDS
        except QueueError as error:
            self._misses += error.fault == Fault.PERMANENT
            self._back_off()
        overdue = time.monotonic() - self._failed_at > _UNCONFIRMED_SECONDS
        if self._misses >= MISSES_UNTIL_GONE or overdue:
            self._unwanted[job.name], self._unconfirmed, self._retry_at = job, None, -math.inf
        return None

    def _back_off(self) -> None:
        self._retry_at = time.monotonic() + self._delay
        self._delay = min(2 * self._delay, MOST_DELAY_SECONDS)

    def _cancel(self, jobs: Iterable[Job]) -> QueueError | None:
        return self.system.cancel([job.id for job in jobs if job.id])

    def _cancel_and_check(self, ending: dict[str, bool]) -> QueueError | None:
        """Cancel the unwanted jobs, and note in `ending` those that need no more cancelling."""
        jobs = list(self._unwanted.values())
        failure = self._cancel(job for job in jobs if not ending.get(job.name))
        try:
            found = find_jobs(self.system, jobs)
        except QueueError as error:
            for job in jobs if not failure else ():
                ending.setdefault(job.name, bool(job.id))
            return failure or error
        for job in jobs:
            if not (listed := found.get(job.name)):
                self._forget(job)
                continue
            # A running job may take a while to end, but a pending one goes at once.
            is_dying = job.id and not failure and listed.state == JobState.RUNNING
            if not ending.get(job.name):
                ending[job.name] = bool(is_dying) or listed.state == JobState.ENDING
            job.id = listed.id
        return failure

    def _forget(self, job: Job) -> None:
        del self._unwanted[job.name]
        forget_job(self._out, job.name)


def cancel_leftovers(out: Path, stores: Sequence[Path], own_job: str | None) -> None:
    """Cancel the worker jobs of earlier drivers. The caller must hold these stores."""
    jobs = [job for job in records.jobs_for(out, stores) if job.name != own_job]
    queued = records.ask_queue(jobs)
    for name in {job.name for job in jobs} - {entry.job.name for entry in queued}:
        forget_job(out, name)
    workers = [e for e in queued if e.job.role == "worker" and e.state != JobState.ENDING]
    if unknown := [entry for entry in workers if not entry.state]:
        names = ", ".join(str(entry.job) for entry in unknown)
        logger.warning("an earlier run may have left these jobs: %s. %s", names, unknown[0].reason)
    for system, group in records.by_system([entry.job for entry in workers if entry.state]):
        logger.info("Cancelling jobs that an earlier run left: %s.", ", ".join(map(str, group)))
        tracker = JobTracker(system, out)
        tracker.jobs = {job.name: job for job in group}
        tracker.close()
