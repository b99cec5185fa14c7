"""Replicated cells, spread over the workers trial by trial. Every trial is journalled."""

from collections import defaultdict, deque
from collections.abc import Iterable, Sequence

import numpy as np

from engine import InputError
from pipeline.run.tasks import TaskResult
from pipeline.run.work.queues import Task, TaskQueue
from pipeline.run.work.work_list import WorkList
from pipeline.store.recompute import trial_revision
from pipeline.store.store import Store
from pipeline.store.trials import TrialRecord, TrialTable
from pipeline.wording import counted
from sweeps.kinds.base import Result, describe
from sweeps.kinds.replicated import SET_UP, Costs, Replicated, Trial
from sweeps.revisions import ENGINE_REVISION, REVISION


class TrialProgress:
    """For each problem: its cell, the trials in the journal, and how many it lacks at what cost."""

    def __init__(self, work: WorkList, wanted: Replicated, records: Iterable[TrialRecord]) -> None:
        self.cells = work.inputs(range(len(work)))
        self.tables = defaultdict[int, TrialTable](lambda: TrialTable(work.layout))
        self.revisions = defaultdict[int, int](lambda: REVISION)
        problems = {frozenset(cell.items()): problem for problem, cell in enumerate(self.cells)}
        for record in records:
            if (problem := problems.get(frozenset(record["cell"].items()))) is not None:
                self.tables[problem].enter(record)
                revision = trial_revision(work.layout.kind, record)
                self.revisions[problem] = min(self.revisions[problem], revision)
        whole = wanted.replicates * len(wanted.arm_names)
        self.lacking = np.full(len(work), whole)
        for problem, table in self.tables.items():
            missing = (table.missing(arm, wanted) for arm in table.arms)
            self.lacking[problem] = sum(map(np.count_nonzero, missing))
        self.costs = work.costs * np.maximum(self.lacking / whole, 1e-9)


class ReplicateQueue(TaskQueue):
    """Hands out the set-up of each arm, and then that arm's replicates.

    A trial that fails ends its cell, but what the others found stays in the journal.
    """

    noun = "trial"

    def __init__(self, work: WorkList, store: Store, wanted: Replicated) -> None:
        super().__init__(work, store)
        assert isinstance(work.layout.kind, Replicated)
        # The store may have more arms and replicates than the sweep file now asks for.
        self._kind, self._wanted = work.layout.kind, wanted
        journalled = TrialProgress(work, wanted, store.trials)
        self._cells, self._tables = journalled.cells, journalled.tables
        self._estimates, self._revisions = journalled.costs, journalled.revisions
        self._costs: dict[tuple[int, str], Costs] = {}
        self._set_ups: dict[tuple[int, str], Result] = {}
        self._left: dict[int, set[Task]] = {}
        self._to_make, self._made = int(journalled.lacking.sum()), 0
        self.total_cost = float(journalled.costs.sum())

    def requeue(self, tasks: Sequence[Task]) -> None:
        """Put tasks back, unless their cell has failed."""
        super().requeue([task for task in tasks if task.problem in self._left])

    def cost(self, task: Task) -> float:
        """The rough cost of the set-up, or of one replicate."""
        costs = self._costs[task.problem, task.arm]
        return costs.replicate if task.number else costs.set_up

    def inputs(self, tasks: Sequence[Task]) -> list[Trial]:
        """The trials, each with the result of its arm's set-up."""
        return [
            Trial(self._cells[problem], arm, number, self._set_ups[problem, arm])
            for problem, _, arm, number in tasks
        ]

    def title(self, task: Task) -> str:
        """Name the cell, the arm and the replicate."""
        return f"{describe(self._cells[task.problem])}, {self._describe_trial(task)}"

    @property
    def progress(self) -> str:
        """What this run has done, in cells and in replicates."""
        return f"{super().progress}, {self._made:,}/{counted(self._to_make, 'replicate')}"

    @property
    def parallelism(self) -> int:
        """Each replicate could keep a worker busy."""
        return max(self._to_make - self._made, 1)

    def accept(self, tasks: Sequence[Task], results: Sequence[TaskResult]) -> None:
        """Journal the trials, and summarise each cell that has all of its own."""
        for task, (value, seconds) in zip(tasks, results, strict=True):
            if task.problem not in self._left:
                continue
            if isinstance(value, str):
                self._ready = deque(other for other in self._ready if other.problem != task.problem)
                self._finish(task.problem, TaskResult(f"{self._describe_trial(task)}: {value}"))
            else:
                self._enter(task, value, seconds)

    def _open(self, problem: int) -> None:
        cell, table = self._cells[problem], self._tables[problem]
        missing = {arm: table.missing(arm, self._wanted) for arm in table.arms}
        left = self._left[problem] = set()
        try:
            costs = {arm: self._kind.costs(cell, arm) for arm in missing if missing[arm]}
        except InputError as error:  # reading the file checks only a sample of the cells
            self.cost_done += self._estimates[problem]
            self._finish(problem, TaskResult(str(error)))
            return
        for arm in costs:
            self._costs[problem, arm] = costs[arm]
            self._set_ups[problem, arm] = table.findings(arm, SET_UP)
            tasks = [Task(problem, arm=arm, number=number) for number in missing[arm]]
            left.update(tasks)
            self._ready.extend(tasks[:1] if tasks[0].number == SET_UP else tasks)
        self.total_cost += sum(map(self.cost, left)) - self._estimates[problem]
        self._summarise_if_complete(problem)

    def _enter(self, task: Task, found: Result, seconds: float) -> None:
        problem, _, arm, number = task
        cell, table = self._cells[problem], self._tables[problem]
        record = TrialRecord(cell=cell, arm=arm, number=number, findings=found, seconds=seconds)
        record["revision"] = REVISION
        table.enter(record)
        self.store.trials.add(record)
        self._left[problem].remove(task)
        self.saved += 1
        self.cost_done += self.cost(task)
        if number == SET_UP:
            self._set_ups[problem, arm] = found
            self._ready.extend(task._replace(number=n) for n in table.missing(arm, self._wanted))
        else:
            self._made += 1
        self._summarise_if_complete(problem)

    def _summarise_if_complete(self, problem: int) -> None:
        if not self._left[problem]:
            table = self._tables[problem]
            result = {**table.result(), **self._kind.summarise(self._cells[problem], table.values)}
            result[ENGINE_REVISION.name] = self._revisions[problem]
            self._finish(problem, TaskResult(result, float(np.nansum(table.seconds))))

    def _finish(self, problem: int, result: TaskResult) -> None:
        self.cost_done += sum(map(self.cost, self._left.pop(problem)))
        del self._tables[problem]
        self._close([problem], [result])

    def _describe_trial(self, task: Task) -> str:
        arm = f"{self._kind.arms.name} {task.arm!r}"
        return f"{arm}, replicate {task.number}" if task.number else arm
