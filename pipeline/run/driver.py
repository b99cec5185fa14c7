"""The driver keeps a bounded window of batches on a Dask cluster, and saves each result at once."""

import pickle
import random
import time
import uuid
from collections import Counter, deque
from collections.abc import Iterator
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple

from distributed import KilledWorker

from popdesign import __version__
from popdesign.engine.compiled.notice import announce_compiling
from popdesign.pipeline.cluster.pool import Pool, in_background
from popdesign.pipeline.cluster.profiles import Managed
from popdesign.pipeline.cluster.supervisors.base import Death
from popdesign.pipeline.errors import RunError
from popdesign.pipeline.run.progress import ProgressBar
from popdesign.pipeline.run.tasks import STARTED, BatchResult, Request, TaskResult, run_batch
from popdesign.pipeline.run.watchdog import TOPIC, LimitEvent, Limits
from popdesign.pipeline.run.work.queues import Step, TaskQueue, Tasks
from popdesign.pipeline.signals import received

_BATCHES_PER_WORKER = 2  # one runs while the other hides the round trip
_MOST_SUBMISSIONS = 100  # in a row, while results wait
_REPORT_SECONDS = 1.0  # between reports, and at least between saves
_WAIT_SECONDS = 0.1  # how soon a signal is noticed
_STRANDED_SECONDS = 1.0  # Dask's time to report a worker's death by itself
_PIECES = 8  # five rounds of splitting then find the bad task in the largest batch
_DEATHS_TO_BLAME = 2  # one can be bad luck, such as another job's use of the node's memory
_MOST_INTERRUPTIONS = 10  # of one task's whole job, before the run gives up
_TASK_SECONDS = 0.007  # what a Dask task costs the driver and its scheduler
_TASKS_SHARE = 0.35  # of the driver's time, which leaves enough for storing their cells
_LEAST_BATCH_SECONDS = 0.5  # a shorter one is mostly overhead, and a kill loses more of a longer
_BLAME = {
    Death.CRASH: "killed its worker: it crashed, or outran the memory",
    Death.WALLTIME: "ran out of time: it outlasted two whole jobs, so it needs a longer walltime",
}


class Pace(NamedTuple):
    """Batches lengthen and saves thin out as the driver has more workers to feed."""

    workers: int

    @property
    def batch_seconds(self) -> float:
        """The usual length of a batch."""
        return max(self.workers * _TASK_SECONDS / _TASKS_SHARE, _LEAST_BATCH_SECONDS)

    @property
    def save_seconds(self) -> float:
        """The time between saves."""
        return max(self.batch_seconds / 2, _REPORT_SECONDS)

    def next_batch_seconds(self, seconds_left: float) -> float:
        """Batches shrink towards the end of the work, so that the workers finish together.

        They stay long enough for the driver to keep up.
        """
        shrunk = max(seconds_left / (4 * self.workers), (self.workers - 2) * _TASK_SECONDS)
        return min(shrunk, self.batch_seconds)


@dataclass
class SubmittedBatch:
    """A batch that Dask has. A suspicious task has its worker to itself, and may not move."""

    tasks: Tasks
    cost: float
    future: Any
    worker: str
    is_alone: bool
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
        self._finished: SimpleQueue[Future[BatchResult | Exception]] = SimpleQueue()
        self._pieces: deque[Tasks] = deque()
        self._suspicious: deque[Tasks] = deque()  # each is one task
        self._unexplained: list[SubmittedBatch] = []
        self._deaths: Counter[tuple[int | Step, Death]] = Counter()
        self._limit_events: dict[str, LimitEvent] = {}
        self._cost_ratio = 1.0  # a running estimate of real seconds over rough cost
        self._pace, self._random, self._has_results = Pace(0), random.Random(0), False

    def run(self, progress: ProgressBar, deadline: float) -> None:
        """Work until the queue is done, a signal comes, or `time.monotonic` passes the deadline."""
        queue, next_save, next_report, next_check = self._queue, 0.0, 0.0, 0.0
        self._client.subscribe_topic(TOPIC, self._on_event)
        try:
            while has_work(queue, deadline):
                workers = self._pool.maintain(queue.parallelism)
                self._pace = Pace(len(workers))
                if time.monotonic() > next_check:
                    self._cancel_stranded(set(workers))
                    self._attribute_deaths()
                    next_check = time.monotonic() + _WAIT_SECONDS
                self._fill(workers)
                self._collect_finished()
                if time.monotonic() > next_save:
                    queue.store.flush()
                    next_save = time.monotonic() + self._pace.save_seconds
                if time.monotonic() > next_report:
                    progress.report(len(workers))
                    next_report = time.monotonic() + _REPORT_SECONDS
            queue.store.flush()
            progress.report(0)
        finally:
            if self._client.status == "running":
                self._client.cancel([batch.future for batch in self._batches.values()])
                self._client.unsubscribe_topic(TOPIC)

    def _cancel_stranded(self, workers: set[str]) -> None:
        """Take back batches that wait for a dead worker, or that Dask would rerun after a limit.

        Even a batch that may move waits for ever, if its worker died when there was no other.
        """
        stranded, now = {}, time.monotonic()
        for outcome, batch in self._batches.items():
            event = self._limit_events and self._limit_events.get(batch.future.key)
            if (event["worker"] if event else batch.worker) in workers:
                batch.last_hosted = now
            elif now - batch.last_hosted > _STRANDED_SECONDS:
                stranded[outcome] = batch
        hosts = self._pool.hosts_of_tasks() if stranded else {}
        for outcome, batch in stranded.items():
            event = self._limit_events.get(key := batch.future.key)
            if key in hosts and not (event or batch.is_alone):
                batch.worker, batch.last_hosted = hosts[key], now  # Dask has moved it
            elif not outcome.done() and batch.future.status != "finished":
                started = event or self._client.get_metadata([key, STARTED], False)
                self._batches.pop(outcome).future.cancel()
                if started:
                    self._on_worker_death(batch)
                else:
                    (self._suspicious if batch.is_alone else self._pieces).append(batch.tasks)

    def _attribute_deaths(self) -> None:
        """Retry or fail each suspicious task whose worker died, once the cause is known."""
        for batch in list(self._unexplained):
            [task] = batch.tasks
            cause = self._pool.supervisor.cause_of_death(batch.worker, batch.submitted)
            if cause is None:
                continue
            self._unexplained.remove(batch)
            self._deaths[task, cause] += 1
            if cause in _BLAME and self._deaths[task, cause] >= _DEATHS_TO_BLAME:
                self._queue.accept(batch.tasks, [TaskResult(_BLAME[cause])])
            elif self._deaths[task, cause] < _MOST_INTERRUPTIONS:
                self._suspicious.append(batch.tasks)
            elif self._queue.still_wanted(batch.tasks):
                raise RunError(
                    f"the {' '.join(self._queue.title(batch.tasks))} has lost its worker's whole "
                    f"job {_MOST_INTERRUPTIONS} times. It stays pending. Look in the queue's "
                    "accounts for what ends the jobs, such as their memory, and run again."
                )

    def _fill(self, workers: list[str]) -> None:
        queue = self._queue
        room = _BATCHES_PER_WORKER * len(workers) - len(self._batches)
        for worker in islice(self._least_busy(workers), min(max(room, 0), _MOST_SUBMISSIONS)):
            left = (queue.total_cost - queue.cost_done) * self._cost_ratio
            budget = self._pace.next_batch_seconds(left) / self._cost_ratio
            if not self._has_results:  # or else all the first batches would end at once
                budget *= self._random.uniform(0.2, 1)
            tasks = self._pieces.popleft() if self._pieces else queue.take(budget)
            if not tasks and not self._suspicious and len(self._batches) < len(workers):
                tasks = queue.take_speculative()
            if not tasks:
                break
            self._submit(tasks, worker)
        if self._suspicious and all(batch.is_alone for batch in self._batches.values()):
            taken = {batch.worker for batch in [*self._batches.values(), *self._unexplained]}
            # The youngest come first, and have the most walltime left.
            for address in dict.fromkeys(workers):
                if self._suspicious and address not in taken:
                    self._submit(self._suspicious.popleft(), address, is_alone=True)

    def _least_busy(self, workers: list[str]) -> Iterator[str]:
        """A worker for each free place, the idle ones first.

        From 20 workers on, Dask itself would pile a burst of tasks onto a few of them.
        """
        load = Counter(batch.worker for batch in self._batches.values())
        for worker in workers * _BATCHES_PER_WORKER:
            load[worker] -= 1
            if load[worker] < 0:
                yield worker

    def _submit(self, tasks: Tasks, worker: str, is_alone: bool = False) -> None:
        queue = self._queue
        if not (tasks := queue.still_wanted(tasks)):
            return
        more = f" and {len(tasks) - 1} more" if len(tasks) > 1 else ""
        key = f"{'-'.join(queue.title(tasks))}{more}-{uuid.uuid4().hex[:8]}"
        profile, now, cost = self._pool.profile, time.monotonic(), queue.cost(tasks)
        limits = Limits(profile.cell_timeout, profile.worker_memory)
        reruns = not isinstance(profile, Managed)
        inputs = queue.inputs(tasks)
        # The worker cuts short a batch that takes well over what it was meant to.
        seconds = 1.25 * min(cost * self._cost_ratio, self._pace.batch_seconds) + 1.4
        request = pickle.dumps(Request(queue.work.layout.kind, inputs, seconds, limits, reruns))
        future = self._client.submit(
            run_batch,
            __version__,
            request,
            key=key,
            workers=worker,
            allow_other_workers=not is_alone,
        )
        outcome = in_background(self._client, future)
        self._batches[outcome] = SubmittedBatch(tasks, cost, future, worker, is_alone, now, now)
        outcome.add_done_callback(self._finished.put)

    def _collect_finished(self) -> None:
        """Wait briefly for a batch, and take in all that have come."""
        with suppress(Empty):
            for _ in range(max(self._finished.qsize(), 1)):
                outcome = self._finished.get(timeout=_WAIT_SECONDS)
                if batch := self._batches.pop(outcome, None):
                    self._collect(batch, outcome.result())

    def _collect(self, batch: SubmittedBatch, outcome: BatchResult | Exception) -> None:
        batch.future.release()
        if isinstance(outcome, BatchResult) and outcome.computed:
            self._accept(batch, outcome)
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
                f"If the same values work in a single command, check that popdesign {__version__} "
                "is on the scheduler and every worker."
            )

    def _accept(self, batch: SubmittedBatch, outcome: BatchResult) -> None:
        tasks, (computed, results, seconds) = batch.tasks, outcome
        expected = self._cost_ratio * batch.cost * computed / len(tasks)
        # A short batch is mostly overhead, and says little.
        weight = min(max(seconds, expected) / self._pace.batch_seconds + 0.02, 0.5)
        self._cost_ratio = max(self._cost_ratio * (seconds / expected) ** weight, 1e-3)
        self._has_results = True
        self._queue.requeue(tasks[computed:])
        self._queue.accept(tasks[:computed], results)

    def _on_worker_death(self, batch: SubmittedBatch) -> None:
        tasks = batch.tasks
        if event := self._limit_events.pop(batch.future.key, None):
            index = event["index"]
            self._queue.requeue(tasks[index + 1 :])
            self._queue.requeue(tasks[:index])
            self._queue.accept(tasks[index : index + 1], [TaskResult(event["reason"])])
        elif len(tasks) > 1:
            self._pieces.extend(tasks[i::_PIECES] for i in range(min(_PIECES, len(tasks))))
        elif batch.is_alone:
            self._unexplained.append(batch)
        else:
            self._suspicious.append(tasks)

    def _on_event(self, event: tuple[float, Any]) -> None:
        _, message = event
        if "compiling" in message:
            announce_compiling()
        else:
            self._limit_events[message["task"]] = message


def has_work(queue: TaskQueue, deadline: float) -> bool:
    """Whether the queue has work left, and the run is to go on with it."""
    return bool(queue.unsolved) and not received.is_set and time.monotonic() < deadline
