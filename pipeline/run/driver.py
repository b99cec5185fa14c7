"""The driver keeps a bounded window of batches on a Dask cluster, and saves each result at once."""

import logging
import pickle
import time
import uuid
from collections import Counter, deque
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from dataclasses import dataclass
from typing import Any

from distributed import KilledWorker

from pipeline.cluster.pool import Pool, in_background
from pipeline.cluster.profiles import Managed
from pipeline.cluster.supervisors.base import Death
from pipeline.errors import RunError
from pipeline.run.progress import ProgressBar
from pipeline.run.tasks import STARTED, BatchResult, TaskResult, run_batch
from pipeline.run.watchdog import TOPIC, LimitEvent, Limits
from pipeline.run.work.queues import Task, TaskQueue
from pipeline.signals import received
from pipeline.version import VERSION

logger = logging.getLogger(__name__)

# A Dask task was measured to cost the driver about 7 ms (benchmarks/scale.py). At half a second a
# batch, one driver keeps about 70 workers busy, and a kill loses little.
_BATCH_SECONDS = 0.5
# The other figures are chosen by judgement, and exercised by tests/pipeline/test_faults.py.
_BATCHES_PER_WORKER = 2  # one runs while the other hides the round trip
_SAVE_SECONDS = 1.0  # the most finished work that a kill can lose
_WAIT_SECONDS = 0.1  # how soon a signal is noticed
_STRANDED_SECONDS = 1.0  # Dask's time to report a worker's death by itself
_PIECES = 8  # four rounds of splitting then find the bad task in the largest batch
# One crash can be bad luck, such as another job's use of the node's memory.
_DEATHS_TO_BLAME, _MOST_INTERRUPTIONS = 2, 10
_BLAME = {
    Death.CRASH: "killed its worker: it crashed, or outran the memory",
    Death.WALLTIME: "ran out of time: it outlasted two whole jobs, so it needs a longer walltime",
}


@dataclass
class SubmittedBatch:
    """A batch that Dask has. `alone_on` is the worker that a suspicious task has to itself."""

    tasks: list[Task]
    future: Any
    alone_on: str | None
    submitted: float
    last_hosted: float


class Driver:
    """Feeds one queue to a pool of workers.

    When a worker dies, any task that it held may be the cause. Such a batch is cut into pieces and
    tried again, and a piece of one task is marked suspicious. Suspicious tasks run last, one to a
    worker. So a task fails only if it kills workers on its own, or outlasts whole jobs.
    """

    def __init__(self, pool: Pool, queue: TaskQueue) -> None:
        self._pool, self._client, self._queue = pool, pool.client, queue
        self._batches: dict[Future[BatchResult | Exception], SubmittedBatch] = {}
        self._pieces: deque[list[Task]] = deque()
        self._suspicious: deque[Task] = deque()
        self._unexplained: list[SubmittedBatch] = []
        self._deaths: Counter[tuple[Task, Death]] = Counter()
        self._limit_events: dict[str, LimitEvent] = {}
        self._warned: set[str] = set()
        self._cost_ratio = 1.0  # a running estimate of real seconds over rough cost

    def run(self, progress: ProgressBar, deadline: float) -> None:
        """Work until the queue is done, a signal comes, or `time.monotonic` passes the deadline."""
        queue, next_save = self._queue, 0.0
        self._client.subscribe_topic(TOPIC, self._on_event)
        try:
            while has_work(queue, deadline):
                workers = self._pool.maintain(queue.parallelism)
                self._cancel_stranded(workers)
                self._attribute_deaths()
                self._fill(workers)
                if not self._batches:
                    time.sleep(_WAIT_SECONDS)
                for outcome in wait(self._batches, _WAIT_SECONDS, FIRST_COMPLETED).done:
                    self._collect(self._batches.pop(outcome), outcome.result())
                if time.monotonic() > next_save:
                    queue.store.flush()
                    progress.report(len(workers))
                    next_save = time.monotonic() + _SAVE_SECONDS
            queue.store.flush()
            progress.report(0)
        finally:
            if self._client.status == "running":
                self._client.cancel([batch.future for batch in self._batches.values()])
                self._client.unsubscribe_topic(TOPIC)

    def _cancel_stranded(self, workers: list[str]) -> None:
        """Take back batches that wait for a dead worker, or that Dask would rerun after a limit."""
        for outcome, batch in list(self._batches.items()):
            event = self._limit_events.get(batch.future.key)
            host = event["worker"] if event else batch.alone_on
            if not host or host in workers:
                batch.last_hosted = time.monotonic()
            elif time.monotonic() - batch.last_hosted > _STRANDED_SECONDS and not outcome.done():
                started = event or self._client.get_metadata([batch.future.key, STARTED], False)
                self._batches.pop(outcome).future.cancel()
                if started:
                    self._on_worker_death(batch)
                else:
                    self._suspicious.extend(batch.tasks)

    def _attribute_deaths(self) -> None:
        """Retry or fail each suspicious task whose worker died, once the cause is known."""
        for batch in list(self._unexplained):
            [task] = batch.tasks
            cause = self._pool.supervisor.cause_of_death(str(batch.alone_on), batch.submitted)
            if cause is None:
                continue
            self._unexplained.remove(batch)
            self._deaths[task, cause] += 1
            if cause in _BLAME and self._deaths[task, cause] >= _DEATHS_TO_BLAME:
                self._queue.accept([task], [TaskResult(_BLAME[cause])])
            elif self._deaths[task, cause] < _MOST_INTERRUPTIONS:
                self._suspicious.append(task)
            else:
                raise RunError(
                    f"the {self._queue.noun} {self._queue.title(task)} has lost its worker's whole "
                    f"job {_MOST_INTERRUPTIONS} times. It stays pending. Look in the queue's "
                    "accounts for what ends the jobs, such as their memory, and run again."
                )

    def _fill(self, workers: list[str]) -> None:
        queue = self._queue
        while len(self._batches) < _BATCHES_PER_WORKER * len(workers):
            # Batches shrink towards the end, so that the workers finish together.
            share = (queue.total_cost - queue.cost_done) / (4 * len(workers))
            budget = min(_BATCH_SECONDS / self._cost_ratio, share)
            tasks = self._pieces.popleft() if self._pieces else queue.take(budget)
            if not tasks and not self._suspicious and len(self._batches) < len(workers):
                tasks = queue.take_speculative()
            if not tasks:
                break
            self._submit(tasks)
        if self._suspicious and all(batch.alone_on for batch in self._batches.values()):
            taken = {batch.alone_on for batch in [*self._batches.values(), *self._unexplained]}
            # The youngest come first, and have the most walltime left.
            for address in dict.fromkeys(workers):
                if self._suspicious and address not in taken:
                    self._submit([self._suspicious.popleft()], address)

    def _submit(self, tasks: list[Task], alone_on: str | None = None) -> None:
        inputs = self._queue.inputs(tasks)
        more = f" and {len(inputs) - 1} more" if len(inputs) > 1 else ""
        key = f"{self._queue.noun}-{self._queue.title(tasks[0])}{more}-{uuid.uuid4().hex[:8]}"
        profile, now = self._pool.profile, time.monotonic()
        limits = Limits(profile.cell_timeout, profile.worker_memory)
        reruns = not isinstance(profile, Managed)
        request = pickle.dumps((self._queue.work.layout.kind, inputs, limits, reruns))
        future = self._client.submit(run_batch, VERSION, request, key=key, workers=alone_on)
        outcome = in_background(self._client, future)
        self._batches[outcome] = SubmittedBatch(tasks, future, alone_on, now, now)

    def _collect(self, batch: SubmittedBatch, outcome: BatchResult | Exception) -> None:
        batch.future.release()
        if isinstance(outcome, BatchResult) and outcome.results:
            self._accept(batch.tasks, *outcome)
        elif isinstance(outcome, KilledWorker | BatchResult):
            self._on_worker_death(batch)
        elif isinstance(outcome, RunError):
            raise outcome
        elif isinstance(outcome, CancelledError):
            raise RunError(
                "the Dask scheduler has gone, or has cancelled the work. Run again to resume."
            )
        else:
            raise RunError(
                f"a worker could not start on its task ({type(outcome).__name__}: {outcome}). "
                f"Check that popdesign {VERSION} is installed for the scheduler and every worker."
            )

    def _accept(self, tasks: list[Task], results: list[TaskResult], warnings: set[str]) -> None:
        computed = tasks[: len(results)]
        ratio = sum(r.seconds for r in results) / sum(map(self._queue.cost, computed))
        self._cost_ratio = max((self._cost_ratio * ratio) ** 0.5, 1e-3)
        self._queue.requeue(tasks[len(computed) :])
        self._queue.accept(computed, results)
        for message in sorted(warnings - self._warned):
            logger.warning("in some cells, %s", message)
        self._warned |= warnings

    def _on_worker_death(self, batch: SubmittedBatch) -> None:
        tasks = batch.tasks
        if event := self._limit_events.pop(batch.future.key, None):
            failed = tasks.pop(event["index"])
            self._queue.requeue(tasks)
            self._queue.accept([failed], [TaskResult(event["reason"])])
        elif len(tasks) > 1:
            self._pieces.extend(tasks[i::_PIECES] for i in range(min(_PIECES, len(tasks))))
        elif batch.alone_on:
            self._unexplained.append(batch)
        else:
            self._suspicious.append(tasks[0])

    def _on_event(self, event: tuple[float, Any]) -> None:
        _, message = event
        if "note" in message:
            logger.info("%s", message["note"])
        else:
            self._limit_events[message["task"]] = message


def has_work(queue: TaskQueue, deadline: float) -> bool:
    """Whether the queue has work left, and the run is to go on with it."""
    return bool(queue.unsolved) and not received.is_set and time.monotonic() < deadline
