"""What to ask the workers next, and what to do with their answers."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

from pipeline.run.tasks import TaskResult
from pipeline.run.work.work_list import WorkList
from pipeline.store.store import Store
from pipeline.wording import counted
from sweeps.kinds.base import Result, describe

_MOST_IN_BATCH = 4000


class Task(NamedTuple):
    """One question for a worker: a problem of the agenda, or one probe or trial of it."""

    problem: int
    probe: float | None = None
    arm: str = ""
    number: int = 0


class TaskQueue(ABC):
    """Hands out the units of an agenda, and keeps count. Costs are the kind's rough seconds."""

    noun: str

    def __init__(self, work: WorkList, store: Store) -> None:
        self.work, self.store = work, store
        self.unsolved = len(work)
        self.total_cost, self.cost_done = float(work.costs.sum()), 0.0
        self.cells_done = self.cells_failed = 0
        self.saved = 0  # cells, probes and trials: whether a run has made any progress
        self._ready: deque[Task] = deque()
        self._opened = 0

    def take(self, budget: float) -> list[Task]:
        """Units that cost about this much in all; at least one, if any is ready."""
        tasks: list[Task] = []
        while len(tasks) < _MOST_IN_BATCH:
            while not self._ready and self._opened < len(self.work):
                self._opened += 1
                self._open(self._opened - 1)
            if not self._ready or (tasks and self.cost(self._ready[0]) > budget):
                break
            tasks.append(self._ready.popleft())
            budget -= self.cost(tasks[-1])
        return tasks

    def take_speculative(self) -> list[Task]:
        """Something that an idle worker might usefully do."""
        return []

    def requeue(self, tasks: Sequence[Task]) -> None:
        """These were taken, but not answered."""
        self._ready.extendleft(reversed(tasks))

    def cost(self, task: Task) -> float:
        """The rough cost of a unit."""
        return float(self.work.costs[task.problem])

    def inputs(self, tasks: Sequence[Task]) -> list[Any]:
        """What the kind is to compute."""
        return self.work.inputs([task.problem for task in tasks])

    def title(self, task: Task) -> str:
        """A unit, for people."""
        return describe(self.inputs([task])[0])

    @property
    def progress(self) -> str:
        """What this run has done, of what it set out to do."""
        return f"{self.cells_done:,}/{counted(self.work.cell_count, 'cell')}"

    @property
    def parallelism(self) -> int:
        """How many workers could be kept busy."""
        return self.unsolved

    @abstractmethod
    def accept(self, tasks: Sequence[Task], results: Sequence[TaskResult]) -> None:
        """Take in the answers."""

    @abstractmethod
    def _open(self, problem: int) -> None:
        """Make the problem's first units ready."""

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


class CellQueue(TaskQueue):
    """For kinds that compute a cell in one go."""

    noun = "cell"

    def accept(self, tasks: Sequence[Task], results: Sequence[TaskResult]) -> None:
        """Each answer closes its problem."""
        problems = [task.problem for task in tasks]
        self._close(problems, results)
        self.cost_done += float(self.work.costs[problems].sum())

    def _open(self, problem: int) -> None:
        self._ready.append(Task(problem))
