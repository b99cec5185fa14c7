"""The queues that hand out a sweep's tasks, and record their results in the store."""

from abc import ABC, abstractmethod
from collections import deque
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from popdesign.pipeline.run.tasks import CellResults, Cells, TaskResult, stacked
from popdesign.pipeline.run.work.work_list import WorkList
from popdesign.pipeline.store.store import Store
from popdesign.pipeline.wording import counted
from popdesign.sweeps.kinds.base import describe

# These keep a message to about a megabyte, since Dask holds several copies of each.
MOST_IN_BATCH = 10_000
_MOST_STEPS_IN_BATCH = 4000


@dataclass(frozen=True, eq=False, slots=True)
class Step:
    """One probe or trial of a problem of the work list."""

    problem: int
    task: Any  # the argument of the kind's `compute`
    cost: float


# The tasks of a batch: whole problems of the work list, or steps.
Tasks = range | list[Step]
Opened = TypeVar("Opened")


class TaskQueue:
    """Hands out whole problems. Costs are the rough seconds that the kind of sweep estimates."""

    def __init__(self, work: WorkList, store: Store) -> None:
        self.work, self.store = work, store
        self.unsolved = len(work)
        self.total_cost, self.cost_done = work.cost, 0.0
        self.cells_done = self.cells_failed = 0
        self.saved = 0  # counts cells, probes and trials, to tell if a run has made progress
        self._unopened, self._ready = deque(work.ranges), deque[Step]()

    def take(self, budget: float) -> Tasks:
        """Take tasks that cost about `budget` in all, and at least one if any is ready."""
        if not self._unopened:
            return []
        problems = self._unopened[0][:MOST_IN_BATCH]
        # Costs mostly fall along a range, so this bound saves summing the whole of it.
        problems = problems[: int(min(4 * budget / self.cost(problems[-1:]), len(problems))) + 1]
        return self._take_problems(int((self.work.costs(problems).cumsum() <= budget).sum()))

    def take_speculative(self) -> Tasks:
        """Take a task whose result may not be needed, for a worker that would be idle."""
        return []

    def requeue(self, tasks: Tasks) -> None:
        """Put back tasks that were taken but not computed."""
        if isinstance(tasks, list):
            self._ready.extendleft(reversed(tasks))
        elif tasks:
            self._unopened.appendleft(tasks)

    def still_wanted(self, tasks: Tasks) -> Tasks:
        """Those of some tasks, taken earlier, that it is still worth computing."""
        return tasks

    def cost(self, tasks: Tasks) -> float:
        """The rough cost of these tasks together."""
        if isinstance(tasks, list):
            return sum(step.cost for step in tasks)
        return float(self.work.costs(tasks).sum())

    def inputs(self, tasks: Tasks) -> Cells | list[Any]:
        """What a worker needs to compute these tasks."""
        if isinstance(tasks, list):
            return [step.task for step in tasks]
        return Cells(self.work.columns(tasks), self.work.layout.variables)

    def title(self, tasks: Tasks) -> tuple[str, str]:
        """What the first task is and its name, for messages and for Dask's keys."""
        assert isinstance(tasks, range)
        return "cell", describe(self.work.problem(tasks[0])[0])

    @property
    def progress(self) -> str:
        """What this run has done, of what it set out to do."""
        return f"{self.cells_done:,}/{counted(self.work.cell_count, 'cell')}"

    @property
    def parallelism(self) -> int:
        """How many workers could be kept busy."""
        return self.unsolved

    def accept(self, tasks: Tasks, results: CellResults | list[TaskResult]) -> None:
        """Record the results of these tasks."""
        assert isinstance(tasks, range)
        self.cost_done += self.cost(tasks)
        self._close(tasks, results)

    def _take_problems(self, count: int) -> range:
        problems, count = self._unopened.popleft(), max(count, 1)
        self.requeue(problems[count:])
        return problems[:count]

    def _close(self, problems: range, results: CellResults | list[TaskResult]) -> None:
        if not isinstance(results, CellResults):
            cells_asked = Cells(self.work.columns(problems), self.work.layout.variables)
            results = stacked(self.work.layout.kind, cells_asked, {}, results)
        part, numbers = self.work.locate(problems)
        for index, reason in results.failures.items():
            self.store.fail(cells := part.cells(numbers[index]), reason)
            self.cells_failed += len(cells)
        if len(solved := np.delete(numbers, list(results.failures))):
            cells, values = part.expand(solved, results.rows)
            self.store.record(cells, values)
            self.cells_done += len(cells)
        self.work.close(problems)
        self.unsolved -= len(problems)
        self.saved += len(problems)


class StepQueue(TaskQueue, ABC, Generic[Opened]):
    """Splits a problem into steps, and opens one whenever those under way have none ready."""

    def __init__(self, work: WorkList, store: Store) -> None:
        super().__init__(work, store)
        self._opened: dict[int, Opened] = {}

    def take(self, budget: float) -> Tasks:
        """Steps of the problems under way come first."""
        steps: list[Step] = []
        left = budget
        while len(steps) < _MOST_STEPS_IN_BATCH:
            while self._ready and self._ready[0].problem not in self._opened:
                self._ready.popleft()
            while not self._ready and self._unopened:
                if self._goes_whole(budget):
                    return steps or super().take(budget)
                self._open(self._take_problems(1)[0])
            if not self._ready or (steps and self._ready[0].cost > left):
                break
            steps.append(self._ready.popleft())
            left -= steps[-1].cost
        return steps

    def still_wanted(self, tasks: Tasks) -> Tasks:
        """A problem may have failed, or ended without a spare step."""
        if isinstance(tasks, range):
            return tasks
        return [step for step in tasks if step.problem in self._opened]

    def title(self, tasks: Tasks) -> tuple[str, str]:
        """A step has a noun of its own."""
        return super().title(tasks) if isinstance(tasks, range) else self._title(tasks[0].task)

    def accept(self, tasks: Tasks, results: CellResults | list[TaskResult]) -> None:
        """Steps are journalled, and may finish their problem."""
        if isinstance(tasks, range):
            super().accept(tasks, results)
            return
        assert isinstance(results, list)
        for step, result in zip(tasks, results, strict=True):
            if step.problem in self._opened:
                self._accept_step(step, result)

    def _goes_whole(self, budget: float) -> bool:
        """Whether the next problem is better not split."""
        return False

    def _finish(self, problem: int, result: TaskResult) -> None:
        del self._opened[problem]
        self._close(range(problem, problem + 1), [result])

    @abstractmethod
    def _open(self, problem: int) -> None:
        """Make the problem's first steps ready."""

    @abstractmethod
    def _title(self, task: Any) -> tuple[str, str]: ...

    @abstractmethod
    def _accept_step(self, step: Step, result: TaskResult) -> None: ...
