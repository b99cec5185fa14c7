"""Workers as jobs in a batch queue."""

import itertools
import logging
import math
import secrets
import threading
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path

from popdesign.pipeline.cluster.jobs import tracker
from popdesign.pipeline.cluster.jobs.records import Job
from popdesign.pipeline.cluster.jobs.scripts import JobScripts, is_successor_job
from popdesign.pipeline.cluster.supervisors.base import Death, JobSupervisor, Workers, log_tail
from popdesign.pipeline.cluster.systems.base import JobState, ListedJob
from popdesign.pipeline.cluster.systems.commands import QueueError
from popdesign.pipeline.wording import counted

logger = logging.getLogger(__name__)

POLL_SECONDS = 30.0  # polls load a controller that the whole site shares
EARLY_POLL_SECONDS = 5.0  # for a new or missing job
_TICK_SECONDS = 0.25  # between the thread's steps


class BatchSupervisor(JobSupervisor):
    """A thread deals with the queue, so that results are saved while its commands hang.

    The result of `ping` is an exception if the scheduler cannot reach the worker at an address, as
    it must to fetch results.
    """

    def __init__(
        self, scripts: JobScripts, folder: Path, ping: Callable[[str], Future[object]]
    ) -> None:
        super().__init__()
        self._scripts, self._folder, self._ping = scripts, folder, ping
        self._tracker = tracker.JobTracker(scripts.system, scripts.out, is_successor_job())
        run, serials = secrets.token_hex(4), itertools.count(1)
        self._new_job = lambda: scripts.worker(f"{run}-{next(serials)}", folder)
        self._wanted_jobs = 0
        self._pause = 0.0  # before the next job, since a bad node may fail one after another
        self._pings: dict[str, Future[object]] = {}
        self._unreachable: dict[str, str] = {}
        self._ended: set[str | None] = set()
        self._misses: Counter[str] = Counter()
        self._listed: dict[str, ListedJob] = {}
        self._last_poll, self._poll_early = time.monotonic(), False
        self._error: Exception | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._supervise, name="batch queue", daemon=True)
        self._thread.start()

    def maintain(self, workers: Workers, wanted: int) -> list[str]:
        """Return the workers that answer a ping, or raise the error that stopped the thread."""
        if self._error:
            raise self._error
        reachable = {}
        for address, worker in workers.items():
            if address not in self._pings:
                self._pings[address], self._pause = self._ping(address), 0.0
            if (ping := self._pings[address]).done():
                if isinstance(ping.result(), Exception):
                    self._unreachable[self._job_name(worker)] = address
                else:
                    reachable[address] = worker
        profile = self._scripts.profile
        self._wanted_jobs = min(profile.jobs, math.ceil(wanted / profile.cores))
        return super().maintain(reachable, wanted)

    def cause_of_death(self, address: str, since: float) -> Death | None:
        """A worker that was restarted has crashed. Otherwise its whole job has ended."""
        cause, name = super().cause_of_death(address, since), self._job_of[address]
        if cause or name not in self._ended:
            return cause
        walltime, job = self._scripts.profile.walltime, self._jobs[str(name)]
        from_the_start = since - job.first < walltime / 10
        # The job's setup has taken an unknown part of the walltime, so a quarter is allowed for it.
        to_the_end = self._workers[address].last - since > 0.75 * walltime
        return Death.WALLTIME if from_the_start and to_the_end else Death.OUTSIDE

    def explain_no_workers(self) -> str:
        """Quote what the queue said last."""
        if waiting := [job for job in self._listed.values() if job.state == JobState.PENDING]:
            reason = self._scripts.system.explain(waiting[0]) or "no reason is given"
            why = f"Job {waiting[0].id} is pending: {reason}."
        elif self._tracker.refusal:
            why = f"The queue said: {self._tracker.refusal}"
        else:
            why = f"See the queue, and the logs in {self._scripts.worker_log('').parent}."
        return f"{why} To wait longer, raise worker_timeout in the cluster file."

    def close(self) -> None:
        """Stop the thread, and cancel the jobs."""
        self._closing.set()
        self._scripts.system.run.deadline = time.monotonic() + tracker.ENDING_SECONDS
        self._thread.join()
        self._tracker.close()

    def _supervise(self) -> None:
        try:
            while not self._closing.wait(_TICK_SECONDS):
                self._poll_if_due()
                self._retire_ended()
                # The run goes on while any job may yet start on a better node.
                if not self._tracker.jobs and (failure := self._failure_to_start()):
                    raise failure
                while self._wants_a_job() and (job := self._tracker.submit(self._new_job)):
                    logger.info("Submitted worker job %s.", job)
                    self._launched[job.name], self._poll_early = time.monotonic(), True
        except Exception as error:
            self._error = error

    def _wants_a_job(self) -> bool:
        return (
            len(self._tracker.jobs) < self._wanted_jobs
            and time.monotonic() > self._last_failed_start + self._pause
            and not self._failure_to_start()
            and not self._closing.is_set()
        )

    def _poll_if_due(self) -> None:
        left = any(name in self._jobs and not self._is_present(name) for name in self._tracker.jobs)
        interval = EARLY_POLL_SECONDS if self._poll_early or left else POLL_SECONDS
        if time.monotonic() < self._last_poll + interval:
            return
        try:
            self._listed = self._tracker.poll()
        except QueueError as error:
            self._poll_early = False
            if not self._closing.is_set():
                self._tracker.warn_once("the queue cannot be asked about our jobs for now", error)
        else:
            queued = {name for name, job in self._listed.items() if job.state != JobState.ENDING}
            missing = [n for n in self._tracker.jobs if n not in queued and not self._is_present(n)]
            self._misses = Counter({name: self._misses[name] + 1 for name in missing})
            self._poll_early = bool(missing)
        self._last_poll = time.monotonic()

    def _retire_ended(self) -> None:
        marked = {mark.stem for mark in self._folder.glob("*.ended")}
        ended = {
            name: reason
            for name in self._tracker.jobs
            if not self._is_present(name) and (reason := self._why_ended(name, name in marked))
        }
        if not ended:
            return
        jobs = [self._tracker.jobs[name] for name in ended]
        self._tracker.retire(jobs)
        self._ended.update(ended)
        for job in (never := [job for job in jobs if job.name not in self._jobs]):
            self._note_failed_start(job.name, f"(job {job}{self._on_host(job)}) {ended[job.name]}")
        if never:
            doubled = 2 * self._pause or tracker.FIRST_DELAY_SECONDS
            self._pause = min(doubled, tracker.MOST_DELAY_SECONDS)
            count = counted(len(never), "worker job")
            logger.warning(f"{count} ended without connecting. The last one {self._start_failure}")

    def _on_host(self, job: Job) -> str:
        with suppress(OSError):
            if host := (self._folder / f"{job.name}.ended").read_text(errors="replace").strip():
                return f", on {host}"
        return ""

    def _why_ended(self, name: str, is_marked: bool) -> str | None:
        """The end of a sentence about the job, or None if it may still bring workers."""
        listed = self._listed.get(name)
        if name in self._unreachable:
            return (
                f"listens at {self._unreachable[name]}, which the driver cannot reach. Set "
                "worker_interface in the cluster file to an interface that it can."
            )
        if listed and listed.state == JobState.STUCK:
            return f"is stuck in the queue: {self._scripts.system.explain(listed)}"
        if is_marked or self._misses[name] >= tracker.MISSES_UNTIL_GONE or self._is_overdue(name):
            return log_tail(self._scripts.worker_log(name)) or (
                "left the queue without writing its log. It was cancelled or failed at launch, or "
                f"its node cannot write to {self._scripts.out}."
            )
        return None
