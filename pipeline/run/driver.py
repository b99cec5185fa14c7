"""Keeps a bounded window of tasks on a Dask cluster, and collects each result at once."""

import asyncio
import logging
import pickle
import time
import uuid
from collections import Counter, deque
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from dataclasses import dataclass
from typing import Any

from distributed import Client, KilledWorker

from pipeline.errors import RunError
from pipeline.run.queues import Queue, Unit
from pipeline.run.tasks import Answer, Reply, run_batch
from pipeline.run.watchdog import TOPIC, Limits
from pipeline.version import VERSION

logger = logging.getLogger(__name__)

_BATCH_SECONDS = 0.5
_TASKS_PER_WORKER = 2
_WAIT_SECONDS, _STRANDED_SECONDS = 0.1, 1.0
_PIECES = 8
# One death can be bad luck, such as a job's walltime.
_DEATHS_TO_BLAME = 2


@dataclass
class Task:
    """A batch on its way. `alone_on` is the worker that a suspect has to itself."""

    units: list[Unit]
    future: Any
    alone_on: str | None
    last_hosted: float


class Driver:
    """Feeds one queue to a client.

    When a worker dies, every task that it held looks guilty. Such a batch is cut into pieces
    and tried again; a lone unit becomes a suspect; and suspects run last, one to a worker, so
    that only a unit that kills workers on its own is blamed.
    """

    def __init__(self, client: Client, queue: Queue, limits: Limits) -> None:
        self._client, self._queue, self._limits = client, queue, limits
        self._tasks: dict[Future[Reply | BaseException], Task] = {}
        self._pieces: deque[list[Unit]] = deque()
        self._suspects: deque[Unit] = deque()
        self._deaths: Counter[Unit] = Counter()
        self._breaches: dict[str, tuple[int, str]] = {}
        self._said: set[str] = set()
        self._pace = 1.0  # real seconds for each second of rough cost
        client.subscribe_topic(TOPIC, self._hear)

    def step(self, workers: list[str]) -> None:
        """Fill the window, wait a moment, and collect what has finished."""
        self._recall_stranded(workers)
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
        """A suspect that was sent to a worker already dead would wait for it for ever."""
        for outcome, task in list(self._tasks.items()):
            if not task.alone_on or task.alone_on in workers:
                task.last_hosted = time.monotonic()
            elif time.monotonic() - task.last_hosted > _STRANDED_SECONDS and not outcome.done():
                self._tasks.pop(outcome).future.cancel()
                self._suspects.extend(task.units)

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
            free = set(workers) - {task.alone_on for task in self._tasks.values()}
            while free and self._suspects:
                self._submit([self._suspects.popleft()], free.pop())

    def _submit(self, units: list[Unit], alone_on: str | None = None) -> None:
        questions = self._queue.questions(units)
        more = f" and {len(questions) - 1} more" if len(questions) > 1 else ""
        key = f"{self._queue.noun}-{self._queue.title(units[0])}{more}-{uuid.uuid4().hex[:8]}"
        request = pickle.dumps((self._queue.agenda.layout.kind, questions, self._limits))
        future = self._client.submit(run_batch, VERSION, request, key=key, workers=alone_on)
        loop: Any = self._client.loop
        outcome = asyncio.run_coroutine_threadsafe(_outcome_of(future), loop.asyncio_loop)
        self._tasks[outcome] = Task(units, future, alone_on, time.monotonic())

    def _collect(self, task: Task, outcome: Reply | BaseException) -> None:
        task.future.release()
        if isinstance(outcome, Reply):
            self._accept(task.units, outcome)
        elif isinstance(outcome, KilledWorker):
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
            index, reason = self._breaches.pop(key)
            self._queue.give_back(units[:index] + units[index + 1 :])
            self._queue.accept([units[index]], [Answer(reason, 0.0)])
        elif len(units) > 1:
            self._pieces.extend(units[i::_PIECES] for i in range(min(_PIECES, len(units))))
        else:
            self._deaths[units[0]] += task.alone_on is not None
            if self._deaths[units[0]] < _DEATHS_TO_BLAME:
                self._suspects.append(units[0])
            else:
                reason = "killed its worker: it crashed, or outran the job's memory or walltime"
                self._queue.accept(units, [Answer(reason, 0.0)])

    def _hear(self, event: tuple[float, dict[str, Any]]) -> None:
        _, message = event
        if "note" in message:
            logger.info("%s", message["note"])
        else:
            self._breaches[message["task"]] = (message["index"], message["reason"])


async def _outcome_of(future: Any) -> Reply | BaseException:
    """Dask's as_completed never reports a task whose result is lost and whose rerun then fails."""
    try:
        reply: Reply = await future
    except Exception as error:
        return error
    return reply
