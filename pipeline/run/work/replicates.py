"""Replicated cells, spread over the workers trial by trial. Every trial is journalled."""

from collections import deque
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from engine import InputError
from pipeline.run.tasks import Answer
from pipeline.run.work.queues import Queue, Unit
from pipeline.run.work.work_list import Agenda
from pipeline.store.store import Store
from pipeline.store.trials import Ledger, record
from pipeline.wording import counted
from sweeps.kinds.base import Cell, Result, describe
from sweeps.kinds.replicated import SET_UP, Costs, Replicated, Trial


class Backlog:
    """The trials that an agenda's cells have and lack, given the journal's records."""

    def __init__(self, agenda: Agenda, kind: Replicated, records: Iterable[Any]) -> None:
        self._agenda, self._kind = agenda, kind
        cells = agenda.questions(list(range(len(agenda))))
        problems = {tuple(cell.values()): problem for problem, cell in enumerate(cells)}
        self._ledgers: dict[int, Ledger] = {}
        self.lacking = np.full(len(agenda), kind.replicates * len(kind.arm_names))
        whole = self.lacking.copy()
        for line in records:
            if (problem := problems.get(tuple(line.pop("cell").values()))) is not None:
                self.ledger(problem).enter(**line)
        for problem, ledger in self._ledgers.items():
            missing = (ledger.missing(arm, kind) for arm in ledger.arms)
            self.lacking[problem] = sum(map(np.count_nonzero, missing))
        self.costs = agenda.costs * np.maximum(self.lacking / whole, 1e-9)

    def ledger(self, problem: int) -> Ledger:
        """What this problem's trials have found."""
        if problem not in self._ledgers:
            self._ledgers[problem] = Ledger(self._agenda.layout)
        return self._ledgers[problem]

    def release(self, problem: int) -> None:
        """The problem needs its ledger no more."""
        del self._ledgers[problem]


class _Brief(NamedTuple):
    """All that it takes to ask for an arm's trials."""

    cell: Cell
    costs: Costs
    set_up: Result


class ReplicateQueue(Queue):
    """An arm's replicates are ready once it is set up. `wanted` says how many, and which arms.

    A trial that fails ends its cell, but what the others found stays in the journal.
    """

    noun = "trial"

    def __init__(self, agenda: Agenda, store: Store, wanted: Replicated) -> None:
        super().__init__(agenda, store)
        assert isinstance(agenda.layout.kind, Replicated)
        self._kind, self._wanted = agenda.layout.kind, wanted
        self._backlog = Backlog(agenda, wanted, store.trials)
        self._briefs: dict[tuple[int, str], _Brief] = {}
        self._left: dict[int, set[Unit]] = {}
        self._to_make, self._made = int(self._backlog.lacking.sum()), 0
        self.total_cost = float(self._backlog.costs.sum())

    def give_back(self, units: Sequence[Unit]) -> None:
        """Unless their cell has failed."""
        super().give_back([unit for unit in units if unit.problem in self._left])

    def cost(self, unit: Unit) -> float:
        """Of the set-up, or of one replicate."""
        costs = self._briefs[unit.problem, unit.arm].costs
        return costs.replicate if unit.number else costs.set_up

    def questions(self, units: Sequence[Unit]) -> list[Trial]:
        """Each with what its arm's set-up found."""
        briefs = (self._briefs[unit.problem, unit.arm] for unit in units)
        pairs = zip(units, briefs, strict=True)
        return [Trial(brief.cell, unit.arm, unit.number, brief.set_up) for unit, brief in pairs]

    def title(self, unit: Unit) -> str:
        """The cell, the arm and the number."""
        return f"{describe(self._briefs[unit.problem, unit.arm].cell)}, {self._place(unit)}"

    @property
    def progress(self) -> str:
        """In replicates too."""
        return f"{super().progress}, {self._made:,}/{counted(self._to_make, 'replicate')}"

    @property
    def breadth(self) -> int:
        """Any number of workers can share one cell."""
        return max(self._to_make - self._made, 1)

    def accept(self, units: Sequence[Unit], answers: Sequence[Answer]) -> None:
        """Journal the trials, and summarise each cell that has all of its own."""
        for unit, (result, seconds) in zip(units, answers, strict=True):
            if unit.problem not in self._left:
                continue
            if isinstance(result, str):
                self._fail(unit, result)
            else:
                self._enter(unit, result, seconds)

    def _open(self, problem: int) -> None:
        [cell], ledger = self.agenda.questions([problem]), self._backlog.ledger(problem)
        missing = {arm: ledger.missing(arm, self._wanted) for arm in ledger.arms}
        left = self._left[problem] = set()
        try:
            costs = {arm: self._kind.costs(cell, arm) for arm in missing if missing[arm]}
        except InputError as error:  # reading the file checks only a sample of the cells
            self.cost_done += self._backlog.costs[problem]
            self._finish(problem, Answer(str(error), 0.0))
            return
        for arm in costs:
            self._briefs[problem, arm] = _Brief(cell, costs[arm], ledger.findings(arm, SET_UP))
            units = [Unit(problem, arm=arm, number=number) for number in missing[arm]]
            left.update(units)
            self._ready.extend(units[:1] if units[0].number == SET_UP else units)
        self.total_cost += sum(map(self.cost, left)) - self._backlog.costs[problem]
        if not left:
            self._summarise(problem)

    def _enter(self, unit: Unit, findings: Result, seconds: float) -> None:
        problem, _, arm, number = unit
        brief, ledger = self._briefs[problem, arm], self._backlog.ledger(problem)
        ledger.enter(arm, number, findings, seconds)
        self.store.trials.add(record(brief.cell, arm, number, findings, seconds))
        self._left[problem].remove(unit)
        self.saved += 1
        self.cost_done += self.cost(unit)
        if number == SET_UP:
            self._briefs[problem, arm] = brief._replace(set_up=findings)
            self._ready.extend(unit._replace(number=n) for n in ledger.missing(arm, self._wanted))
        else:
            self._made += 1
        if not self._left[problem]:
            self._summarise(problem)

    def _summarise(self, problem: int) -> None:
        [cell], ledger = self.agenda.questions([problem]), self._backlog.ledger(problem)
        result = ledger.result() | self._kind.summarise(cell, ledger.values)
        self._finish(problem, Answer(result, float(np.nansum(ledger.seconds))))

    def _fail(self, unit: Unit, reason: str) -> None:
        self._ready = deque(other for other in self._ready if other.problem != unit.problem)
        self._finish(unit.problem, Answer(f"{self._place(unit)}: {reason}", 0.0))

    def _finish(self, problem: int, answer: Answer) -> None:
        self.cost_done += sum(map(self.cost, self._left.pop(problem)))
        self._backlog.release(problem)
        self._close([problem], [answer])

    def _place(self, unit: Unit) -> str:
        arm = f"{self._kind.arms.name} {unit.arm!r}"
        return f"{arm}, replicate {unit.number}" if unit.number else arm
