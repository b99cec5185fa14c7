"""The queues that hand out a sweep's tasks, and record their results in the store."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pipeline.run.results import CellResults, Cells, TaskResult, stacked
from pipeline.run.work.work_list import WorkList
from pipeline.store.store import Store
from pipeline.wording import counted
from sweeps.kinds.base import describe

# These keep a message to about a megabyte, since Dask holds several copies of each. Only the very
# cheapest cells reach them before they fill a batch.
MOST_IN_BATCH, _MOST_STEPS_IN_BATCH = 10_000, 4000


class Step(NamedTuple):
    """One probe or trial of a problem of the work list."""

    problem: int
    probe: float | None = None
    arm: str = ""
    number: int = 0


# The tasks of a batch: whole problems of the work list, or steps.
Tasks = range | list[Step]


class TaskQueue:
    """Hands out whole problems. Costs are the rough seconds that the kind of sweep estimates."""

    def __init__(self, work: WorkList, store: Store) -> None:
        self.work, self.store = work, store
        self.unsolved = len(work)
        self.total_cost, self.cost_done = work.cost, 0.0
        self.cells_done = self.cells_failed = 0
        self.saved = 0  # counts cells, probes and trials, to tell if a run has made progress
        self._unopened = deque(work.ranges)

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
        if tasks and isinstance(tasks, range):
            self._unopened.appendleft(tasks)

    def still_wanted(self, tasks: Tasks) -> Tasks:
        """Those of some tasks, taken earlier, that it is still worth computing."""
        return tasks

    def cost(self, tasks: Tasks) -> float:
        """The rough cost of these tasks together."""
        assert isinstance(tasks, range)
        return float(self.work.costs(tasks).sum())

    def inputs(self, tasks: Tasks) -> Cells | list[Any]:
        """What a worker needs to compute these tasks."""
        assert isinstance(tasks, range)
        return self._cells_of(tasks)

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

    def _cells_of(self, problems: range) -> Cells:
        return Cells(self.work.columns(problems), self.work.layout.variables)

    def _take_problems(self, count: int) -> range:
        problems, count = self._unopened.popleft(), max(count, 1)
        self.requeue(problems[count:])
        return problems[:count]

    def _close(self, problems: range, results: CellResults | list[TaskResult]) -> None:
        if not isinstance(results, CellResults):
            results = stacked(self.work.layout.kind, self._cells_of(problems), {}, results)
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


class StepQueue(TaskQueue, ABC):
    """Splits a problem into steps, and opens one whenever those under way have none ready."""

    def __init__(self, work: WorkList, store: Store) -> None:
        super().__init__(work, store)
        self._ready: deque[Step] = deque()

    def take(self, budget: float) -> Tasks:
        """Steps of the problems under way come first."""
        steps: list[Step] = []
        left = budget
        while len(steps) < _MOST_STEPS_IN_BATCH:
            while self._ready and not self._is_wanted(self._ready[0]):
                self._ready.popleft()
            while not self._ready and self._unopened:
                if self._goes_whole(budget):
                    return steps or self._take_whole(budget)
                self._open(self._take_problems(1)[0])
            if not self._ready or (steps and self._step_cost(self._ready[0]) > left):
                break
            steps.append(self._ready.popleft())
            left -= self._step_cost(steps[-1])
        return steps

    def requeue(self, tasks: Tasks) -> None:
        """Steps go back to the front."""
        if isinstance(tasks, range):
            super().requeue(tasks)
        else:
            self._ready.extendleft(reversed(tasks))

    def still_wanted(self, tasks: Tasks) -> Tasks:
        """A problem may have failed, or ended without a spare step."""
        return tasks if isinstance(tasks, range) else list(filter(self._is_wanted, tasks))

    def cost(self, tasks: Tasks) -> float:
        """The sum over the steps."""
        return super().cost(tasks) if isinstance(tasks, range) else sum(map(self._step_cost, tasks))

    def inputs(self, tasks: Tasks) -> Cells | list[Any]:
        """For steps, the argument of the kind's `compute` for each."""
        if isinstance(tasks, range):
            return super().inputs(tasks)
        return list(map(self._step_input, tasks))

    def title(self, tasks: Tasks) -> tuple[str, str]:
        """A step has a noun of its own."""
        return super().title(tasks) if isinstance(tasks, range) else self._step_title(tasks[0])

    def accept(self, tasks: Tasks, results: CellResults | list[TaskResult]) -> None:
        """Steps are journalled, and may finish their problem."""
        if isinstance(tasks, range):
            super().accept(tasks, results)
        else:
            assert isinstance(results, list)
            self._accept_steps(tasks, results)

    def _goes_whole(self, budget: float) -> bool:
        """Whether the next problem is better not split."""
        return False

    def _take_whole(self, budget: float) -> Tasks:
        return super().take(budget)

    def _close_one(self, problem: int, result: TaskResult) -> None:
        self._close(range(problem, problem + 1), [result])

    @abstractmethod
    def _open(self, problem: int) -> None:
        """Make the problem's first steps ready."""

    @abstractmethod
    def _is_wanted(self, step: Step) -> bool: ...

    @abstractmethod
    def _step_cost(self, step: Step) -> float: ...

    @abstractmethod
    def _step_input(self, step: Step) -> Any: ...

    @abstractmethod
    def _step_title(self, step: Step) -> tuple[str, str]: ...

    @abstractmethod
    def _accept_steps(self, steps: Sequence[Step], results: Sequence[TaskResult]) -> None: ...
