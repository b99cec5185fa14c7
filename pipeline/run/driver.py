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
from pipeline.run.tasks import BEGUN, Answer, Reply, run_batch
from pipeline.run.watchdog import TOPIC
from pipeline.run.work.queues import Queue, Unit
from pipeline.version import VERSION

logger = logging.getLogger(__name__)

_BATCH_SECONDS = 0.5
_TASKS_PER_WORKER = 2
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
class Task:
    """A batch on its way. `alone_on` is the worker that a suspect has to itself."""

    units: list[Unit]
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

    def __init__(self, pool: Pool, queue: Queue) -> None:
        self._pool, self._client, self._queue = pool, pool.client, queue
        self._tasks: dict[Future[Reply | BaseException], Task] = {}
        self._pieces: deque[list[Unit]] = deque()
        self._suspects: deque[Unit] = deque()
        self._unexplained: list[Task] = []
        self._deaths: Counter[tuple[Unit, Death]] = Counter()
        self._breaches: dict[str, Breach] = {}
        self._said: set[str] = set()
        self._pace = 1.0  # real seconds for each second of rough cost
        self._client.subscribe_topic(TOPIC, self._hear)

    def step(self, workers: list[str]) -> None:
        """Fill the window, wait a moment, and collect what has finished."""
        self._recall_stranded(workers)
        self._judge_deaths()
        self._fill(workers)
        if not self._tasks:
            time.sleep(_WAIT_SECONDS)
        for outcome in wait(self._tasks, _WAIT_SECONDS, FIRST_COMPLETED).done:
            self._collect(self._tasks.pop(outcome), outcome.result())

    def close(self) -> None:
        """Drop the tasks that are still out."""
        if self._client.status == "running":
            self._client.cancel([task.future for task in self._tasks.values()])
            self._client.unsubscribe_topic(TOPIC)

    def _recall_stranded(self, workers: list[str]) -> None:
        """Tasks that would wait for a dead worker, or for any worker to be rerun on."""
        for outcome, task in list(self._tasks.items()):
            breach = self._breaches.get(task.future.key)
            host = breach.worker if breach else task.alone_on
            if not host or host in workers:
                task.last_hosted = time.monotonic()
            elif time.monotonic() - task.last_hosted > _STRANDED_SECONDS and not outcome.done():
                begun = breach or self._client.get_metadata([task.future.key, BEGUN], False)
                self._tasks.pop(outcome).future.cancel()
                if begun:
                    self._bury(task)
                else:
                    self._suspects.extend(task.units)

    def _judge_deaths(self) -> None:
        for task in list(self._unexplained):
            [unit] = task.units
            cause = self._pool.supervisor.cause_of_death(str(task.alone_on), task.submitted)
            if cause is None:
                continue
            self._unexplained.remove(task)
            self._deaths[unit, cause] += 1
            if cause in _BLAME and self._deaths[unit, cause] >= _DEATHS_TO_BLAME:
                self._queue.accept([unit], [Answer(_BLAME[cause], 0.0)])
            elif self._deaths[unit, cause] < _MOST_INTERRUPTIONS:
                self._suspects.append(unit)
            else:
                raise RunError(
                    f"the {self._queue.noun} {self._queue.title(unit)} has lost its worker's whole "
                    f"job {_MOST_INTERRUPTIONS} times. It stays pending. Look in the queue's "
                    "accounts for what ends the jobs, such as their memory, and run again."
                )

    def _fill(self, workers: list[str]) -> None:
        queue = self._queue
        while len(self._tasks) < _TASKS_PER_WORKER * len(workers):
            # Batches shrink towards the end, so that the workers finish together.
            share = (queue.total_cost - queue.cost_done) / (4 * len(workers))
            units = (
                self._pieces.popleft()
                if self._pieces
                else queue.take(min(_BATCH_SECONDS / self._pace, share))
            )
            if not units and not self._suspects and len(self._tasks) < len(workers):
                units = queue.take_spare()
            if not units:
                break
            self._submit(units)
        if self._suspects and all(task.alone_on for task in self._tasks.values()):
            taken = {task.alone_on for task in [*self._tasks.values(), *self._unexplained]}
            # The youngest come first, and have the most walltime left.
            free = deque(address for address in dict.fromkeys(workers) if address not in taken)
            while free and self._suspects:
                self._submit([self._suspects.popleft()], free.popleft())

    def _submit(self, units: list[Unit], alone_on: str | None = None) -> None:
        questions = self._queue.questions(units)
        more = f" and {len(questions) - 1} more" if len(questions) > 1 else ""
        key = f"{self._queue.noun}-{self._queue.title(units[0])}{more}-{uuid.uuid4().hex[:8]}"
        kind, pool = self._queue.agenda.layout.kind, self._pool
        request = pickle.dumps((kind, questions, pool.limits, not pool.is_ours))
        future = self._client.submit(run_batch, VERSION, request, key=key, workers=alone_on)
        loop: Any = self._client.loop
        outcome = asyncio.run_coroutine_threadsafe(_outcome_of(future), loop.asyncio_loop)
        self._tasks[outcome] = Task(units, future, alone_on, time.monotonic(), time.monotonic())

    def _collect(self, task: Task, outcome: Reply | BaseException) -> None:
        task.future.release()
        if isinstance(outcome, Reply) and outcome.answers:
            self._accept(task.units, outcome)
        elif isinstance(outcome, KilledWorker | Reply):
            self._bury(task)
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

    def _accept(self, units: list[Unit], reply: Reply) -> None:
        answered = units[: len(reply.answers)]
        pace = sum(a.seconds for a in reply.answers) / sum(map(self._queue.cost, answered))
        self._pace = max((self._pace * pace) ** 0.5, 1e-3)
        self._queue.give_back(units[len(answered) :])
        self._queue.accept(answered, reply.answers)
        for message in sorted(reply.warnings - self._said):
            logger.warning("in some cells, %s", message)
        self._said |= reply.warnings

    def _bury(self, task: Task) -> None:
        units, key = task.units, task.future.key
        if key in self._breaches:
            _, index, reason = self._breaches.pop(key)
            self._queue.give_back(units[:index] + units[index + 1 :])
            self._queue.accept([units[index]], [Answer(reason, 0.0)])
        elif len(units) > 1:
            self._pieces.extend(units[i::_PIECES] for i in range(min(_PIECES, len(units))))
        elif task.alone_on:
            self._unexplained.append(task)
        else:
            self._suspects.append(units[0])

    def _hear(self, event: tuple[float, dict[str, Any]]) -> None:
        _, message = event
        if "note" in message:
            logger.info("%s", message["note"])
        else:
            self._breaches[message["task"]] = Breach(
                message["worker"], message["index"], message["reason"]
            )


async def _outcome_of(future: Any) -> Reply | BaseException:
    """Dask's as_completed never reports a task whose result is lost and whose rerun then fails."""
    try:
        reply: Reply = await future
    except Exception as error:
        return error
    return reply
