"""Searches as chains of tasks. The driver links them, so that no task ever waits on another."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from engine.design.drops.brackets import Wanted
from pipeline.run.results import CellResults, TaskResult
from pipeline.run.tasks import advance_search
from pipeline.run.work.queues import Step, StepQueue, Tasks
from pipeline.run.work.work_list import WorkList
from pipeline.store.journal import ProbeRecord, key_of
from pipeline.store.recompute import probe_revision
from pipeline.store.store import Store
from sweeps.grid import to_cells
from sweeps.kinds.base import Cell, Search, describe
from sweeps.revisions import ENGINE_REVISION, REVISION


@dataclass
class _OpenSearch:
    cell: Cell
    cost: float
    results: dict[float, TaskResult]
    revision: int
    wanted: Wanted = field(default_factory=lambda: Wanted([], []))
    submitted: set[float] = field(default_factory=set)
    credit: float = 0.0  # the fraction of its cost that counts as done


class SearchQueue(StepQueue):
    """Hands out a search probe by probe, and journals each.

    A search that is shorter than a batch goes to one worker whole, since a kill then loses no more
    than any batch, and the driver is spared some thirty steps.
    """

    def __init__(self, work: WorkList, store: Store, kind: Search) -> None:
        super().__init__(work, store)
        self._kind = kind
        self._searches: dict[int, _OpenSearch] = {}
        self._has_journal = bool(store.probes.index)

    def take_speculative(self) -> Tasks:
        """Take a probe that some search may want next."""
        for problem, search in self._searches.items():
            for probe in search.wanted.spare:
                if probe not in search.submitted:
                    search.submitted.add(probe)
                    return [Step(problem, probe)]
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

    def _take_whole(self, budget: float) -> Tasks:
        problems = super()._take_whole(budget)
        assert isinstance(problems, range)
        self.requeue(problems[(count := self._without_probes(problems)) :])
        return problems[:count]

    def _without_probes(self, problems: range) -> int:
        """How many of these come before the first that an earlier run has begun."""
        cells = to_cells(self.work.columns(problems)) if self._has_journal else []
        begun = (i for i, cell in enumerate(cells) if key_of(cell) in self.store.probes.index)
        return next(begun, len(problems))

    def _step_cost(self, step: Step) -> float:
        return self._searches[step.problem].cost / self._kind.usual_probes

    def _step_input(self, step: Step) -> Cell:
        return {**self._searches[step.problem].cell, self._kind.probed: step.probe or 0.0}

    def _step_title(self, step: Step) -> tuple[str, str]:
        return "probe", describe(self._step_input(step))

    def _is_wanted(self, step: Step) -> bool:
        return step.problem in self._searches

    def _accept_steps(self, steps: Sequence[Step], results: Sequence[TaskResult]) -> None:
        """Advance each search that has what it waited for."""
        for (problem, probe, *_), result in zip(steps, results, strict=True):
            if (search := self._searches.get(problem)) and probe is not None:
                self._enter(search, probe, result)
                needed = search.wanted.needed
                if probe in needed and all(p in search.results for p in needed):
                    self._advance(problem)

    def _open(self, problem: int, made: Mapping[float, TaskResult] | None = None) -> None:
        cell, cost = self.work.problem(problem)
        records = self.store.probes.records_of(cell) if self._has_journal else []
        results = {r["probe"]: TaskResult(r["findings"], r["seconds"]) for r in records}
        revision = min((probe_revision(self._kind, r) for r in records), default=REVISION)
        search = self._searches[problem] = _OpenSearch(cell, cost, results, revision)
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
        search = self._searches[problem]
        step = advance_search(self._kind, search.cell, search.results)
        if isinstance(step, Wanted):
            search.wanted = step
            self._ready.extend(Step(problem, p) for p in step.needed if p not in search.submitted)
            search.submitted.update(step.needed)
            return
        if not isinstance(step.value, str):
            step.value[ENGINE_REVISION.name] = search.revision
            self.store.probes.finish(search.cell, len(search.results))
        self._credit(search, 1.0)
        del self._searches[problem]
        self._close_one(problem, step)

    def _credit(self, search: _OpenSearch, fraction: float) -> None:
        self.cost_done += (fraction - search.credit) * search.cost
        search.credit = fraction
