"""Replicated cells, spread over the workers trial by trial. Every trial is journalled."""

from collections import deque
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from engine import InputError
from pipeline.run.tasks import TaskResult
from pipeline.run.work.queues import Task, TaskQueue
from pipeline.run.work.work_list import WorkList
from pipeline.store.store import Store
from pipeline.store.trials import TrialTable, record
from pipeline.wording import counted
from sweeps.kinds.base import Cell, Result, describe
from sweeps.kinds.replicated import SET_UP, Costs, Replicated, Trial


class RemainingTrials:
    """The trials that an agenda's cells have and lack, given the journal's records."""

    def __init__(self, work: WorkList, kind: Replicated, records: Iterable[Any]) -> None:
        self._work, self._kind = work, kind
        cells = work.inputs(list(range(len(work))))
        problems = {tuple(cell.values()): problem for problem, cell in enumerate(cells)}
        self._tables: dict[int, TrialTable] = {}
        self.lacking = np.full(len(work), kind.replicates * len(kind.arm_names))
        whole = self.lacking.copy()
        for line in records:
            if (problem := problems.get(tuple(line.pop("cell").values()))) is not None:
                self.table(problem).enter(**line)
        for problem, table in self._tables.items():
            missing = (table.missing(arm, kind) for arm in table.arms)
            self.lacking[problem] = sum(map(np.count_nonzero, missing))
        self.costs = work.costs * np.maximum(self.lacking / whole, 1e-9)

    def table(self, problem: int) -> TrialTable:
        """What this problem's trials have found."""
        if problem not in self._tables:
            self._tables[problem] = TrialTable(self._work.layout)
        return self._tables[problem]

    def release(self, problem: int) -> None:
        """The problem needs its ledger no more."""
        del self._tables[problem]


class _Arm(NamedTuple):
    """All that it takes to ask for an arm's trials."""

    cell: Cell
    costs: Costs
    set_up: Result


class ReplicateQueue(TaskQueue):
    """An arm's replicates are ready once it is set up. `wanted` says how many, and which arms.

    A trial that fails ends its cell, but what the others found stays in the journal.
    """

    noun = "trial"

    def __init__(self, work: WorkList, store: Store, wanted: Replicated) -> None:
        super().__init__(work, store)
        assert isinstance(work.layout.kind, Replicated)
        self._kind, self._wanted = work.layout.kind, wanted
        self._remaining = RemainingTrials(work, wanted, store.trials)
        self._arms: dict[tuple[int, str], _Arm] = {}
        self._left: dict[int, set[Task]] = {}
        self._to_make, self._made = int(self._remaining.lacking.sum()), 0
        self.total_cost = float(self._remaining.costs.sum())

    def requeue(self, tasks: Sequence[Task]) -> None:
        """Unless their cell has failed."""
        super().requeue([task for task in tasks if task.problem in self._left])

    def cost(self, task: Task) -> float:
        """Of the set-up, or of one replicate."""
        costs = self._arms[task.problem, task.arm].costs
        return costs.replicate if task.number else costs.set_up

    def inputs(self, tasks: Sequence[Task]) -> list[Trial]:
        """Each with what its arm's set-up found."""
        briefs = (self._arms[task.problem, task.arm] for task in tasks)
        pairs = zip(tasks, briefs, strict=True)
        return [Trial(brief.cell, task.arm, task.number, brief.set_up) for task, brief in pairs]

    def title(self, task: Task) -> str:
        """The cell, the arm and the number."""
        return f"{describe(self._arms[task.problem, task.arm].cell)}, {self._describe_trial(task)}"

    @property
    def progress(self) -> str:
        """In replicates too."""
        return f"{super().progress}, {self._made:,}/{counted(self._to_make, 'replicate')}"

    @property
    def parallelism(self) -> int:
        """Any number of workers can share one cell."""
        return max(self._to_make - self._made, 1)

    def accept(self, tasks: Sequence[Task], results: Sequence[TaskResult]) -> None:
        """Journal the trials, and summarise each cell that has all of its own."""
        for task, (result, seconds) in zip(tasks, results, strict=True):
            if task.problem not in self._left:
                continue
            if isinstance(result, str):
                self._fail(task, result)
            else:
                self._enter(task, result, seconds)

    def _open(self, problem: int) -> None:
        [cell], table = self.work.inputs([problem]), self._remaining.table(problem)
        missing = {arm: table.missing(arm, self._wanted) for arm in table.arms}
        left = self._left[problem] = set()
        try:
            costs = {arm: self._kind.costs(cell, arm) for arm in missing if missing[arm]}
        except InputError as error:  # reading the file checks only a sample of the cells
            self.cost_done += self._remaining.costs[problem]
            self._finish(problem, TaskResult(str(error), 0.0))
            return
        for arm in costs:
            self._arms[problem, arm] = _Arm(cell, costs[arm], table.findings(arm, SET_UP))
            tasks = [Task(problem, arm=arm, number=number) for number in missing[arm]]
            left.update(tasks)
            self._ready.extend(tasks[:1] if tasks[0].number == SET_UP else tasks)
        self.total_cost += sum(map(self.cost, left)) - self._remaining.costs[problem]
        if not left:
            self._summarise(problem)

    def _enter(self, task: Task, findings: Result, seconds: float) -> None:
        problem, _, arm, number = task
        brief, table = self._arms[problem, arm], self._remaining.table(problem)
        table.enter(arm, number, findings, seconds)
        self.store.trials.add(record(brief.cell, arm, number, findings, seconds))
        self._left[problem].remove(task)
        self.saved += 1
        self.cost_done += self.cost(task)
        if number == SET_UP:
            self._arms[problem, arm] = brief._replace(set_up=findings)
            self._ready.extend(task._replace(number=n) for n in table.missing(arm, self._wanted))
        else:
            self._made += 1
        if not self._left[problem]:
            self._summarise(problem)

    def _summarise(self, problem: int) -> None:
        [cell], table = self.work.inputs([problem]), self._remaining.table(problem)
        result = table.result() | self._kind.summarise(cell, table.values)
        self._finish(problem, TaskResult(result, float(np.nansum(table.seconds))))

    def _fail(self, task: Task, reason: str) -> None:
        self._ready = deque(other for other in self._ready if other.problem != task.problem)
        self._finish(task.problem, TaskResult(f"{self._describe_trial(task)}: {reason}", 0.0))

    def _finish(self, problem: int, answer: TaskResult) -> None:
        self.cost_done += sum(map(self.cost, self._left.pop(problem)))
        self._remaining.release(problem)
        self._close([problem], [answer])

    def _describe_trial(self, task: Task) -> str:
        arm = f"{self._kind.arms.name} {task.arm!r}"
        return f"{arm}, replicate {task.number}" if task.number else arm
