"""Keeps a bounded window of tasks on a Dask cluster, and collects each result at once."""

import asyncio
import logging
import pickle
import time
import uuid
from collections import Counter, deque
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from dataclasses import dataclass
from typing import Any, NamedTuple

from distributed import KilledWorker

from pipeline.cluster.pool import Pool
from pipeline.cluster.supervisors.base import Death
from pipeline.errors import RunError
from pipeline.run.tasks import STARTED, BatchResult, TaskResult, run_batch
from pipeline.run.watchdog import TOPIC
from pipeline.run.work.queues import Task, TaskQueue
from pipeline.version import VERSION

logger = logging.getLogger(__name__)

_BATCH_SECONDS = 0.5
_BATCHES_PER_WORKER = 2
_WAIT_SECONDS, _STRANDED_SECONDS = 0.1, 1.0
_PIECES = 8
# One crash can be bad luck, such as another job's use of the node's memory.
_DEATHS_TO_BLAME, _MOST_INTERRUPTIONS = 2, 10
_BLAME = {
    Death.CRASH: "killed its worker: it crashed, or outran the memory",
    Death.WALLTIME: "ran out of time: it outlasted two whole jobs, so it needs a longer walltime",
}


class Breach(NamedTuple):
    """A worker's word that it exits, because the question at `position` has broken a limit."""

    worker: str
    position: int
    reason: str


@dataclass
class SubmittedBatch:
    """A batch on its way. `alone_on` is the worker that a suspect has to itself."""

    tasks: list[Task]
    future: Any
    alone_on: str | None
    submitted: float
    last_hosted: float


class Driver:
    """Feeds one queue to a client.

    When a worker dies, every task that it held looks guilty. Such a batch is cut into pieces
    and tried again; a lone unit becomes a suspect; and suspects run last, one to a worker, so
    that a unit is blamed only if it kills workers on its own, or outlasts whole jobs.
    """

    def __init__(self, pool: Pool, queue: TaskQueue) -> None:
        self._pool, self._client, self._queue = pool, pool.client, queue
        self._batches: dict[Future[BatchResult | BaseException], SubmittedBatch] = {}
        self._pieces: deque[list[Task]] = deque()
        self._suspicious: deque[Task] = deque()
        self._unexplained: list[SubmittedBatch] = []
        self._deaths: Counter[tuple[Task, Death]] = Counter()
        self._breaches: dict[str, Breach] = {}
        self._warned: set[str] = set()
        self._cost_ratio = 1.0  # real seconds for each second of rough cost
        self._client.subscribe_topic(TOPIC, self._on_event)

    def step(self, workers: list[str]) -> None:
        """Fill the window, wait a moment, and collect what has finished."""
        self._cancel_stranded(workers)
        self._attribute_deaths()
        self._fill(workers)
        if not self._batches:
            time.sleep(_WAIT_SECONDS)
        for outcome in wait(self._batches, _WAIT_SECONDS, FIRST_COMPLETED).done:
            self._collect(self._batches.pop(outcome), outcome.result())

    def close(self) -> None:
        """Drop the tasks that are still out."""
        if self._client.status == "running":
            self._client.cancel([batch.future for batch in self._batches.values()])
            self._client.unsubscribe_topic(TOPIC)

    def _cancel_stranded(self, workers: list[str]) -> None:
        """Tasks that would wait for a dead worker, or for any worker to be rerun on."""
        for outcome, batch in list(self._batches.items()):
            breach = self._breaches.get(batch.future.key)
            host = breach.worker if breach else batch.alone_on
            if not host or host in workers:
                batch.last_hosted = time.monotonic()
            elif time.monotonic() - batch.last_hosted > _STRANDED_SECONDS and not outcome.done():
                started = breach or self._client.get_metadata([batch.future.key, STARTED], False)
                self._batches.pop(outcome).future.cancel()
                if started:
                    self._on_worker_death(batch)
                else:
                    self._suspicious.extend(batch.tasks)

    def _attribute_deaths(self) -> None:
        for batch in list(self._unexplained):
            [task] = batch.tasks
            cause = self._pool.supervisor.cause_of_death(str(batch.alone_on), batch.submitted)
            if cause is None:
                continue
            self._unexplained.remove(batch)
            self._deaths[task, cause] += 1
            if cause in _BLAME and self._deaths[task, cause] >= _DEATHS_TO_BLAME:
                self._queue.accept([task], [TaskResult(_BLAME[cause], 0.0)])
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
            tasks = (
                self._pieces.popleft()
                if self._pieces
                else queue.take(min(_BATCH_SECONDS / self._cost_ratio, share))
            )
            if not tasks and not self._suspicious and len(self._batches) < len(workers):
                tasks = queue.take_speculative()
            if not tasks:
                break
            self._submit(tasks)
        if self._suspicious and all(batch.alone_on for batch in self._batches.values()):
            taken = {batch.alone_on for batch in [*self._batches.values(), *self._unexplained]}
            # The youngest come first, and have the most walltime left.
            free = deque(address for address in dict.fromkeys(workers) if address not in taken)
            while free and self._suspicious:
                self._submit([self._suspicious.popleft()], free.popleft())

    def _submit(self, tasks: list[Task], alone_on: str | None = None) -> None:
        inputs = self._queue.inputs(tasks)
        more = f" and {len(inputs) - 1} more" if len(inputs) > 1 else ""
        key = f"{self._queue.noun}-{self._queue.title(tasks[0])}{more}-{uuid.uuid4().hex[:8]}"
        kind, pool = self._queue.work.layout.kind, self._pool
        request = pickle.dumps((kind, inputs, pool.limits, not pool.is_ours))
        future = self._client.submit(run_batch, VERSION, request, key=key, workers=alone_on)
        now = time.monotonic()
        loop: Any = self._client.loop
        outcome = asyncio.run_coroutine_threadsafe(_outcome_of(future), loop.asyncio_loop)
        self._batches[outcome] = SubmittedBatch(
            tasks, future, alone_on, time.monotonic(), time.monotonic()
        )

    def _collect(self, batch: SubmittedBatch, outcome: BatchResult | BaseException) -> None:
        batch.future.release()
        if isinstance(outcome, BatchResult) and outcome.results:
            self._accept(batch.tasks, outcome)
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

    def _accept(self, tasks: list[Task], result: BatchResult) -> None:
        computed = tasks[: len(result.results)]
        ratio = sum(a.seconds for a in result.results) / sum(map(self._queue.cost, computed))
        self._cost_ratio = max((self._cost_ratio * ratio) ** 0.5, 1e-3)
        self._queue.requeue(tasks[len(computed) :])
        self._queue.accept(computed, result.results)
        for message in sorted(result.warnings - self._warned):
            logger.warning("in some cells, %s", message)
        self._warned |= result.warnings

    def _on_worker_death(self, batch: SubmittedBatch) -> None:
        tasks, key = batch.tasks, batch.future.key
        if key in self._breaches:
            _, index, reason = self._breaches.pop(key)
            self._queue.requeue(tasks[:index] + tasks[index + 1 :])
            self._queue.accept([tasks[index]], [TaskResult(reason, 0.0)])
        elif len(tasks) > 1:
            self._pieces.extend(tasks[i::_PIECES] for i in range(min(_PIECES, len(tasks))))
        elif batch.alone_on:
            self._unexplained.append(batch)
        else:
            self._suspicious.append(tasks[0])

    def _on_event(self, event: tuple[float, dict[str, Any]]) -> None:
        _, message = event
        if "note" in message:
            logger.info("%s", message["note"])
        else:
            self._breaches[message["task"]] = Breach(
                message["worker"], message["index"], message["reason"]
            )


async def _outcome_of(future: Any) -> BatchResult | BaseException:
    """Dask's as_completed never reports a task whose result is lost and whose rerun then fails."""
    try:
        result: BatchResult = await future
    except Exception as error:
        return error
    return result
