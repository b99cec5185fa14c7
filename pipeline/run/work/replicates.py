"""Replicated cells, spread over the workers trial by trial. Every trial is journalled."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from engine import InputError
from engine.arrays import Floats
from pipeline.run.results import TaskResult
from pipeline.run.work.problems import Problems
from pipeline.run.work.queues import Step, StepQueue
from pipeline.run.work.work_list import WorkList
from pipeline.store.layout import Layout
from pipeline.store.recompute import trial_revision
from pipeline.store.store import Store
from pipeline.store.trials import TrialRecord, TrialTable
from pipeline.wording import counted
from sweeps.grid import to_cells
from sweeps.kinds.base import Cell, Result, describe
from sweeps.kinds.replicated import SET_UP, Costs, Replicated, Trial
from sweeps.revisions import ENGINE_REVISION, REVISION

Records = Sequence[TrialRecord]
_LEAST_SHARE = 1e-9  # a cell that only lacks its summary still counts as work


def lacking_trials(
    layout: Layout, problems: Problems, wanted: Replicated, records_of: Callable[[Cell], Records]
) -> tuple[int, Floats]:
    """How many replicates these problems lack in all, and the rough cost of what each lacks."""
    whole = wanted.replicates * len(wanted.arm_names)
    lacking = np.full(len(problems), whole)
    for problem, cell in enumerate(to_cells(problems.columns)):
        if records := records_of(cell):
            lacking[problem] = _table(layout, records).lacking(wanted)
    return int(lacking.sum()), problems.costs * np.maximum(lacking / whole, _LEAST_SHARE)


def _table(layout: Layout, records: Records) -> TrialTable:
    table = TrialTable(layout)
    for record in records:
        table.enter(record)
    return table


@dataclass
class _OpenCell:
    cell: Cell
    table: TrialTable
    revision: int
    costs: dict[str, Costs] = field(default_factory=dict)
    set_ups: dict[str, Result] = field(default_factory=dict)
    left: set[Step] = field(default_factory=set)


class ReplicateQueue(StepQueue):
    """Hands out the set-up of each arm, and then that arm's replicates.

    A trial that fails ends its cell, but what the others found stays in the journal.
    """

    def __init__(self, work: WorkList, store: Store, wanted: Replicated) -> None:
        super().__init__(work, store)
        assert isinstance(work.layout.kind, Replicated)
        # The store may have more arms and replicates than the sweep file now asks for.
        self._kind, self._wanted = work.layout.kind, wanted
        self._cells: dict[int, _OpenCell] = {}
        self._to_make, self._made, self.total_cost = 0, 0, 0.0
        for problems in work:
            count, costs = lacking_trials(work.layout, problems, wanted, store.trials.records_of)
            self._to_make += count
            self.total_cost += float(costs.sum())

    @property
    def progress(self) -> str:
        """What this run has done, in cells and in replicates."""
        return f"{super().progress}, {self._made:,}/{counted(self._to_make, 'replicate')}"

    @property
    def parallelism(self) -> int:
        """Each replicate could keep a worker busy."""
        return max(self._to_make - self._made, 1)

    def _is_wanted(self, step: Step) -> bool:
        return step.problem in self._cells

    def _step_cost(self, step: Step) -> float:
        costs = self._cells[step.problem].costs[step.arm]
        return costs.replicate if step.number else costs.set_up

    def _step_input(self, step: Step) -> Trial:
        opened = self._cells[step.problem]
        return Trial(opened.cell, step.arm, step.number, opened.set_ups[step.arm])

    def _step_title(self, step: Step) -> tuple[str, str]:
        return "trial", f"{describe(self._cells[step.problem].cell)}, {self._describe_trial(step)}"

    def _accept_steps(self, steps: Sequence[Step], results: Sequence[TaskResult]) -> None:
        """Journal the trials, and summarise each cell that has all of its own."""
        for step, (value, seconds) in zip(steps, results, strict=True):
            if not self._is_wanted(step):
                continue
            if isinstance(value, str):
                self._finish(step.problem, TaskResult(f"{self._describe_trial(step)}: {value}"))
            else:
                self._enter(step, value, seconds)

    def _open(self, problem: int) -> None:
        cell, cost = self.work.problem(problem)
        records, wanted = self.store.trials.records_of(cell), self._wanted
        revision = min((trial_revision(self._kind, r) for r in records), default=REVISION)
        table = _table(self.work.layout, records)
        opened = self._cells[problem] = _OpenCell(cell, table, revision)
        whole = wanted.replicates * len(wanted.arm_names)
        estimate = cost * max(table.lacking(wanted) / whole, _LEAST_SHARE)
        kind, missing = self._kind.at(cell), {a: table.missing(a, wanted) for a in table.arms}
        try:
            opened.costs = {arm: kind.costs(cell, arm) for arm in missing if missing[arm]}
        except InputError as error:  # reading the file checks only a sample of the cells
            self.cost_done += estimate
            self._finish(problem, TaskResult(str(error)))
            return
        for arm in opened.costs:
            opened.set_ups[arm] = table.findings(arm, SET_UP)
            steps = [Step(problem, arm=arm, number=number) for number in missing[arm]]
            opened.left.update(steps)
            self._ready.extend(steps[:1] if steps[0].number == SET_UP else steps)
        self.total_cost += sum(map(self._step_cost, opened.left)) - estimate
        self._summarise_if_complete(problem)

    def _enter(self, step: Step, found: Result, seconds: float) -> None:
        problem, _, arm, number = step
        cell, table = (opened := self._cells[problem]).cell, opened.table
        record = TrialRecord(cell=cell, arm=arm, number=number, findings=found, seconds=seconds)
        record["revision"] = REVISION
        table.enter(record)
        self.store.trials.add(record)
        opened.left.remove(step)
        self.saved += 1
        self.cost_done += self._step_cost(step)
        if number == SET_UP:
            opened.set_ups[arm] = found
            self._ready.extend(step._replace(number=n) for n in table.missing(arm, self._wanted))
        else:
            self._made += 1
        self._summarise_if_complete(problem)

    def _summarise_if_complete(self, problem: int) -> None:
        if not (opened := self._cells[problem]).left:
            cell, table = opened.cell, opened.table
            result = {**table.result(), **self._kind.at(cell).summarise(cell, table.values)}
            result[ENGINE_REVISION.name] = opened.revision
            self.store.trials.finish(cell, int(np.isfinite(table.seconds).sum()))
            self._finish(problem, TaskResult(result, float(np.nansum(table.seconds))))

    def _finish(self, problem: int, result: TaskResult) -> None:
        self.cost_done += sum(map(self._step_cost, self._cells[problem].left))
        del self._cells[problem]
        self._close_one(problem, result)

    def _describe_trial(self, step: Step) -> str:
        arm = f"{self._kind.arms.name} {step.arm!r}"
        return f"{arm}, replicate {step.number}" if step.number else arm
