"""Searches as chains of tasks. The driver links them, so that no task ever waits on another."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from popdesign.engine.design.drops.brackets import Wanted
from popdesign.pipeline.run.tasks import CellResults, TaskResult, advance_search
from popdesign.pipeline.run.work.queues import Step, StepQueue, Tasks
from popdesign.pipeline.run.work.work_list import WorkList
from popdesign.pipeline.store.journal import ProbeRecord, key_of, revision_of
from popdesign.pipeline.store.store import Store
from popdesign.sweeps.grid import to_cells
from popdesign.sweeps.kinds.base import Cell, Search, describe
from popdesign.sweeps.revisions import ENGINE_REVISION, REVISION


@dataclass
class _OpenSearch:
    cell: Cell
    cost: float
    results: dict[float, TaskResult]
    revision: int
    wanted: Wanted = field(default_factory=lambda: Wanted([], []))
    submitted: set[float] = field(default_factory=set)
    credit: float = 0.0  # the fraction of its cost that counts as done


class SearchQueue(StepQueue[_OpenSearch]):
    """Hands out a search probe by probe, and journals each.

    A search that is shorter than a batch goes to one worker whole, since a kill then loses no more
    than any batch, and the driver is spared some thirty steps.
    """

    def __init__(self, work: WorkList, store: Store, kind: Search) -> None:
        super().__init__(work, store)
        self._kind = kind
        self._has_journal = bool(store.probes.index)

    def take(self, budget: float) -> Tasks:
        """Whole searches stop short of one that an earlier run has begun."""
        if isinstance(tasks := super().take(budget), range):
            self.requeue(tasks[(count := self._without_probes(tasks)) :])
            return tasks[:count]
        return tasks

    def take_speculative(self) -> Tasks:
        """Take a probe that some search may want next."""
        for problem, search in self._opened.items():
            for probe in search.wanted.spare:
                if probe not in search.submitted:
                    return [self._step(problem, probe)]
        return []

    @property
    def parallelism(self) -> int:
        """Several workers can share one search."""
        return self.unsolved * self._kind.usual_probes // 2

    def accept(self, tasks: Tasks, results: CellResults | list[TaskResult]) -> None:
        """A search that a worker cut short goes on probe by probe."""
        if isinstance(tasks, range) and isinstance(results, CellResults) and results.probes:
            self._open(tasks[-1], results.probes)
            tasks = tasks[:-1]
        if tasks:
            super().accept(tasks, results)

    def _goes_whole(self, budget: float) -> bool:
        first = self._unopened[0][:1]
        return self.cost(first) <= budget and self._without_probes(first) == 1

    def _without_probes(self, problems: range) -> int:
        """How many of these come before the first that an earlier run has begun."""
        cells = to_cells(self.work.columns(problems)) if self._has_journal else []
        begun = (i for i, cell in enumerate(cells) if key_of(cell) in self.store.probes.index)
        return next(begun, len(problems))

    def _step(self, problem: int, probe: float) -> Step:
        (search := self._opened[problem]).submitted.add(probe)
        task = {**search.cell, self._kind.probed: probe}
        return Step(problem, task, search.cost / self._kind.usual_probes)

    def _title(self, task: Cell) -> tuple[str, str]:
        return "probe", describe(task)

    def _accept_step(self, step: Step, result: TaskResult) -> None:
        search, probe = self._opened[step.problem], step.task[self._kind.probed]
        self._enter(search, probe, result)
        if probe in (needed := search.wanted.needed) and all(p in search.results for p in needed):
            self._advance(step.problem)

    def _open(self, problem: int, made: Mapping[float, TaskResult] | None = None) -> None:
        cell, cost = self.work.problem(problem)
        records = self.store.probes.records_of(cell) if self._has_journal else []
        results = {r["probe"]: TaskResult(r["findings"], r["seconds"]) for r in records}
        revision = min((revision_of(self._kind, r) for r in records), default=REVISION)
        search = self._opened[problem] = _OpenSearch(cell, cost, results, revision)
        for probe, result in (made or {}).items():
            self._enter(search, probe, result)
        self._advance(problem)

    def _enter(self, search: _OpenSearch, probe: float, result: TaskResult) -> None:
        search.results[probe] = value, seconds = result
        if not isinstance(value, str):
            record = ProbeRecord(cell=search.cell, probe=probe, findings=value, seconds=seconds)
            record["revision"] = REVISION
            self.store.probes.add(record)
            self.saved += 1
        # A search may need more probes than usual, so it never counts as done beforehand.
        self._credit(search, min(search.credit + 1 / self._kind.usual_probes, 0.9))

    def _advance(self, problem: int) -> None:
        search = self._opened[problem]
        step = advance_search(self._kind, search.cell, search.results)
        if isinstance(step, Wanted):
            search.wanted = step
            self._ready.extend(
                self._step(problem, p) for p in step.needed if p not in search.submitted
            )
            return
        if not isinstance(step.value, str):
            step.value[ENGINE_REVISION.name] = search.revision
            self.store.probes.finish(search.cell, len(search.results))
        self._credit(search, 1.0)
        self._finish(problem, step)

    def _credit(self, search: _OpenSearch, fraction: float) -> None:
        self.cost_done += (fraction - search.credit) * search.cost
        search.credit = fraction
