"""The queue that hands out a sweep's tasks, and records their results in the store."""

from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

from pipeline.run.tasks import TaskResult
from pipeline.run.work.work_list import WorkList
from pipeline.store.store import Store
from pipeline.wording import counted
from sweeps.kinds.base import Result, describe

# This bounds the size of a message. It is chosen by judgement: only cells that take under about
# 0.1 ms reach it before they fill a batch.
MOST_IN_BATCH = 4000


class Task(NamedTuple):
    """The smallest piece of work: a problem of the work list, or one probe or trial of it."""

    problem: int
    probe: float | None = None
    arm: str = ""
    number: int = 0


class TaskQueue:
    """Hands out one task for each problem. Subclasses split a problem into several tasks.

    Costs are the rough seconds that the kind of sweep estimates.
    """

    noun = "cell"  # what a task is called in messages and in Dask's keys

    def __init__(self, work: WorkList, store: Store) -> None:
        self.work, self.store = work, store
        self.unsolved = len(work)
        self.total_cost, self.cost_done = float(work.costs.sum()), 0.0
        self.cells_done = self.cells_failed = 0
        self.saved = 0  # counts cells, probes and trials, to tell if a run has made progress
        self._ready: deque[Task] = deque()
        self._unopened = iter(range(len(work)))

    def take(self, budget: float) -> list[Task]:
        """Take tasks that cost about `budget` in all, and at least one if any is ready."""
        tasks: list[Task] = []
        while len(tasks) < MOST_IN_BATCH:
            while not self._ready and (problem := next(self._unopened, None)) is not None:
                self._open(problem)
            if not self._ready or (tasks and self.cost(self._ready[0]) > budget):
                break
            tasks.append(self._ready.popleft())
            budget -= self.cost(tasks[-1])
        return tasks

    def take_speculative(self) -> list[Task]:
        """Take a task whose result may not be needed, for a worker that would be idle."""
        return []

    def requeue(self, tasks: Sequence[Task]) -> None:
        """Put back tasks that were taken but not computed."""
        self._ready.extendleft(reversed(tasks))

    def cost(self, task: Task) -> float:
        """The rough cost of a task."""
        return float(self.work.costs[task.problem])

    def inputs(self, tasks: Sequence[Task]) -> list[Any]:
        """The argument of the kind's `compute` for each task."""
        return self.work.inputs([task.problem for task in tasks])

    def title(self, task: Task) -> str:
        """Name a task in a message."""
        return describe(self.inputs([task])[0])

    @property
    def progress(self) -> str:
        """What this run has done, of what it set out to do."""
        return f"{self.cells_done:,}/{counted(self.work.cell_count, 'cell')}"

    @property
    def parallelism(self) -> int:
        """How many workers could be kept busy."""
        return self.unsolved

    def accept(self, tasks: Sequence[Task], results: Sequence[TaskResult]) -> None:
        """Record the results of these tasks."""
        problems = [task.problem for task in tasks]
        self._close(problems, results)
        self.cost_done += float(self.work.costs[problems].sum())

    def _open(self, problem: int) -> None:
        """Make the problem's first tasks ready."""
        self._ready.append(Task(problem))

    def _close(self, problems: Sequence[int], results: Sequence[TaskResult]) -> None:
        solved: list[tuple[int, Result, float]] = []
        for problem, (result, seconds) in zip(problems, results, strict=True):
            if isinstance(result, str):
                self.store.fail(cells := self.work.cells(problem), result)
                self.cells_failed += len(cells)
            else:
                solved.append((problem, result, seconds))
        if solved:
            cells, values = self.work.expand(*map(list, zip(*solved, strict=True)))
            self.store.record(cells, values)
            self.cells_done += len(cells)
        self.unsolved -= len(problems)
        self.saved += len(problems)
