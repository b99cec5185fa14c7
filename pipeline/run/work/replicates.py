"""Replicated cells, spread over the workers trial by trial. Every trial is journalled."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.errors import InputError
from popdesign.pipeline.run.tasks import TaskResult
from popdesign.pipeline.run.work.queues import Step, StepQueue
from popdesign.pipeline.run.work.work_list import Problems, WorkList
from popdesign.pipeline.store.journal import TrialRecord, TrialTable, revision_of
from popdesign.pipeline.store.layout import Layout
from popdesign.pipeline.store.store import Store
from popdesign.pipeline.wording import counted
from popdesign.sweeps.grid import to_cells
from popdesign.sweeps.kinds.base import Cell, Result, describe
from popdesign.sweeps.kinds.replicated import SET_UP, Costs, Replicated, Trial
from popdesign.sweeps.revisions import ENGINE_REVISION, REVISION

Records = Sequence[TrialRecord]
_LEAST_SHARE = 1e-9  # a cell that only lacks its summary still counts as work


def lacking_trials(
    layout: Layout, problems: Problems, wanted: Replicated, records_of: Callable[[Cell], Records]
) -> tuple[int, Floats]:
    """How many replicates these problems lack in all, and the rough cost of what each lacks."""
    whole = wanted.tasks_per_cell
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
    steps_left: int = 0
    cost_left: float = 0.0


class ReplicateQueue(StepQueue[_OpenCell]):
    """Hands out the set-up of each arm, and then that arm's replicates.

    A trial that fails ends its cell, but what the others found stays in the journal.
    """

    def __init__(self, work: WorkList, store: Store, wanted: Replicated) -> None:
        super().__init__(work, store)
        assert isinstance(work.layout.kind, Replicated)
        # The store may have more arms and replicates than the sweep file now asks for.
        self._kind, self._wanted = work.layout.kind, wanted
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

    def _title(self, task: Trial) -> tuple[str, str]:
        return "trial", f"{describe(task.cell)}, {self._describe(task)}"

    def _open(self, problem: int) -> None:
        cell, cost = self.work.problem(problem)
        records, wanted = self.store.trials.records_of(cell), self._wanted
        revision = min((revision_of(self._kind, r) for r in records), default=REVISION)
        table = _table(self.work.layout, records)
        opened = self._opened[problem] = _OpenCell(cell, table, revision)
        estimate = cost * max(table.lacking(wanted) / wanted.tasks_per_cell, _LEAST_SHARE)
        kind, missing = self._kind.at(cell), {a: table.missing(a, wanted) for a in table.arms}
        try:
            opened.costs = {arm: kind.costs(cell, arm) for arm in missing if missing[arm]}
        except InputError as error:  # reading the file checks only a sample of the cells
            self.cost_done += estimate
            self._finish(problem, TaskResult(str(error)))
            return
        for arm, costs in opened.costs.items():
            opened.steps_left += len(missing[arm])
            opened.cost_left += sum(costs.replicate if n else costs.set_up for n in missing[arm])
            self._make_ready(problem, arm, table.findings(arm, SET_UP))
        self.total_cost += opened.cost_left - estimate
        self._summarise_if_complete(problem)

    def _make_ready(self, problem: int, arm: str, set_up: Result) -> None:
        """The arm's set-up if that is missing, or else its replicates."""
        opened = self._opened[problem]
        numbers, costs = opened.table.missing(arm, self._wanted), opened.costs[arm]
        for number in [SET_UP] if SET_UP in numbers[:1] else numbers:
            trial = Trial(opened.cell, arm, number, set_up)
            self._ready.append(Step(problem, trial, costs.replicate if number else costs.set_up))

    def _accept_step(self, step: Step, result: TaskResult) -> None:
        opened, (cell, arm, number, _) = self._opened[step.problem], step.task
        found, seconds = result
        if isinstance(found, str):
            self.cost_done += opened.cost_left
            self._finish(step.problem, TaskResult(f"{self._describe(step.task)}: {found}"))
            return
        record = TrialRecord(cell=cell, arm=arm, number=number, findings=found, seconds=seconds)
        record["revision"] = REVISION
        opened.table.enter(record)
        self.store.trials.add(record)
        opened.steps_left -= 1
        opened.cost_left -= step.cost
        self.saved += 1
        self.cost_done += step.cost
        if number == SET_UP:
            self._make_ready(step.problem, arm, found)
        else:
            self._made += 1
        self._summarise_if_complete(step.problem)

    def _summarise_if_complete(self, problem: int) -> None:
        if not (opened := self._opened[problem]).steps_left:
            cell, table = opened.cell, opened.table
            result = {**table.result(), **self._kind.at(cell).summarise(cell, table.values)}
            result[ENGINE_REVISION.name] = opened.revision
            self.store.trials.finish(cell, int(np.isfinite(table.seconds).sum()))
            self._finish(problem, TaskResult(result, float(np.nansum(table.seconds))))

    def _describe(self, trial: Trial) -> str:
        arm = f"{self._kind.arms.name} {trial.arm!r}"
        return f"{arm}, replicate {trial.number}" if trial.number else arm
