"""What to ask the workers next, and what to do with their answers."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

from pipeline.run.tasks import Answer
from pipeline.run.work.work_list import Agenda
from pipeline.store.store import Store
from pipeline.wording import counted
from sweeps.kinds.base import Result, describe

_MOST_IN_BATCH = 4000


class Unit(NamedTuple):
    """One question for a worker: a problem of the agenda, or one probe or trial of it."""

    problem: int
    probe: float | None = None
    arm: str = ""
    number: int = 0


class Queue(ABC):
    """Hands out the units of an agenda, and keeps count. Costs are the kind's rough seconds."""

    noun: str

    def __init__(self, agenda: Agenda, store: Store) -> None:
        self.agenda, self.store = agenda, store
        self.unsolved = len(agenda)
        self.total_cost, self.cost_done = float(agenda.costs.sum()), 0.0
        self.cells_done = self.cells_failed = 0
        self.saved = 0  # cells, probes and trials: whether a run has made any progress
        self._ready: deque[Unit] = deque()
        self._opened = 0

    def take(self, budget: float) -> list[Unit]:
        """Units that cost about this much in all; at least one, if any is ready."""
        units: list[Unit] = []
        while len(units) < _MOST_IN_BATCH:
            while not self._ready and self._opened < len(self.agenda):
                self._opened += 1
                self._open(self._opened - 1)
            if not self._ready or (units and self.cost(self._ready[0]) > budget):
                break
            units.append(self._ready.popleft())
            budget -= self.cost(units[-1])
        return units

    def take_spare(self) -> list[Unit]:
        """Something that an idle worker might usefully do."""
        return []

    def give_back(self, units: Sequence[Unit]) -> None:
        """These were taken, but not answered."""
        self._ready.extendleft(reversed(units))

    def cost(self, unit: Unit) -> float:
        """The rough cost of a unit."""
        return float(self.agenda.costs[unit.problem])

    def questions(self, units: Sequence[Unit]) -> list[Any]:
        """What the kind is to compute."""
        return self.agenda.questions([unit.problem for unit in units])

    def title(self, unit: Unit) -> str:
        """A unit, for people."""
        return describe(self.questions([unit])[0])

    @property
    def progress(self) -> str:
        """What this run has done, of what it set out to do."""
        return f"{self.cells_done:,}/{counted(self.agenda.cell_count, 'cell')}"

    @property
    def breadth(self) -> int:
        """How many workers could be kept busy."""
        return self.unsolved

    @abstractmethod
    def accept(self, units: Sequence[Unit], answers: Sequence[Answer]) -> None:
        """Take in the answers."""

    @abstractmethod
    def _open(self, problem: int) -> None:
        """Make the problem's first units ready."""

    def _close(self, problems: Sequence[int], answers: Sequence[Answer]) -> None:
        solved: list[tuple[int, Result, float]] = []
        for problem, (result, seconds) in zip(problems, answers, strict=True):
            if isinstance(result, str):
                self.store.fail(cells := self.agenda.cells(problem), result)
                self.cells_failed += len(cells)
            else:
                solved.append((problem, result, seconds))
        if solved:
            cells, values = self.agenda.spread(*map(list, zip(*solved, strict=True)))
            self.store.record(cells, values)
            self.cells_done += len(cells)
        self.unsolved -= len(problems)
        self.saved += len(problems)


class CellQueue(Queue):
    """For kinds that compute a cell in one go."""

    noun = "cell"

    def accept(self, units: Sequence[Unit], answers: Sequence[Answer]) -> None:
        """Each answer closes its problem."""
        problems = [unit.problem for unit in units]
        self._close(problems, answers)
        self.cost_done += float(self.agenda.costs[problems].sum())

    def _open(self, problem: int) -> None:
        self._ready.append(Unit(problem))
