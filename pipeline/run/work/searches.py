"""Searches as chains of tasks. The driver links them, so that no task ever waits on another."""

import json
import logging
import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from engine import AccuracyWarning
from engine.design.drops.brackets import Wanted
from pipeline.run.tasks import TaskResult
from pipeline.run.work.queues import Task, TaskQueue
from pipeline.run.work.work_list import WorkList
from pipeline.store.journal import ProbeRecord
from pipeline.store.recompute import probe_revision
from pipeline.store.store import Store
from sweeps.kinds.base import Cell, Search, describe
from sweeps.revisions import ENGINE_REVISION, REVISION

logger = logging.getLogger(__name__)


@dataclass
class _OpenSearch:
    cell: Cell
    results: dict[float, TaskResult]
    wanted: Wanted
    submitted: set[float] = field(default_factory=set)
    credit: float = 0.0  # the fraction of its cost that counts as done


class SearchQueue(TaskQueue):
    """Opens a search whenever those under way have no probe ready. Every probe is journalled."""

    noun = "probe"

    def __init__(self, work: WorkList, store: Store, kind: Search) -> None:
        super().__init__(work, store)
        self._kind = kind
        self._searches: dict[int, _OpenSearch] = {}
        self._journalled = defaultdict[object, dict[float, TaskResult]](dict)
        self._revisions = defaultdict[object, int](lambda: REVISION)
        for record in store.probes:
            key = frozenset(record["cell"].items())
            result = TaskResult(record["findings"], record["seconds"])
            self._journalled[key][record["probe"]] = result
            self._revisions[key] = min(self._revisions[key], probe_revision(kind, record))

    def take_speculative(self) -> list[Task]:
        """Take a probe that some search may want next."""
        for problem, search in self._searches.items():
            for probe in search.wanted.spare:
                if probe not in search.submitted:
                    search.submitted.add(probe)
                    return [Task(problem, probe)]
        return []

    def cost(self, task: Task) -> float:
        """A probe's usual share of the cost of its search."""
        return super().cost(task) / self._kind.usual_probes

    def inputs(self, tasks: Sequence[Task]) -> list[Cell]:
        """The cells, each with its probed value."""
        pairs = zip(super().inputs(tasks), tasks, strict=True)
        return [{**cell, self._kind.probed: task.probe or 0.0} for cell, task in pairs]

    @property
    def parallelism(self) -> int:
        """Several workers can share one search."""
        return self.unsolved * self._kind.usual_probes // 2

    def accept(self, tasks: Sequence[Task], results: Sequence[TaskResult]) -> None:
        """Journal the probes, and advance each search that has what it waited for."""
        for (problem, probe, *_), (value, seconds) in zip(tasks, results, strict=True):
            if not (search := self._searches.get(problem)) or probe is None:
                continue
            # A search must see the same values now as it would read from the journal later.
            search.results[probe] = TaskResult(json.loads(json.dumps(value)), seconds)
            if not isinstance(value, str):
                record = ProbeRecord(cell=search.cell, probe=probe, findings=value, seconds=seconds)
                record["revision"] = REVISION
                self.store.probes.add(record)
                self.saved += 1
            # A search may need more probes than usual, so it never counts as done beforehand.
            self._credit(problem, min(search.credit + 1 / self._kind.usual_probes, 0.9))
            if probe in (needed := search.wanted.needed) and search.results.keys() >= set(needed):
                self._advance(problem)

    def _open(self, problem: int) -> None:
        [cell] = self.work.inputs([problem])
        results = self._journalled.pop(frozenset(cell.items()), {})
        self._searches[problem] = _OpenSearch(cell, results, Wanted([], []))
        self._advance(problem)

    def _advance(self, problem: int) -> None:
        search = self._searches[problem]
        findings = {p: r.value for p, r in search.results.items() if not isinstance(r.value, str)}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            step = self._kind.advance(search.cell, findings)
        for warning in caught:
            logger.warning("%s: %s", describe(search.cell), warning.message)
        if not isinstance(step, Wanted):
            step[ENGINE_REVISION.name] = self._revisions[frozenset(search.cell.items())]
            self._finish(problem, TaskResult(step, sum(r.seconds for r in search.results.values())))
        elif failed := [p for p in step.needed if p in search.results]:
            reason = f"at {self._kind.probed}={failed[0]!r}: {search.results[failed[0]].value}"
            self._finish(problem, TaskResult(reason))
        else:
            search.wanted = step
            self._ready.extend(Task(problem, p) for p in step.needed if p not in search.submitted)
            search.submitted.update(step.needed)

    def _finish(self, problem: int, result: TaskResult) -> None:
        self._credit(problem, 1.0)
        del self._searches[problem]
        self._close([problem], [result])

    def _credit(self, problem: int, fraction: float) -> None:
        search = self._searches[problem]
        self.cost_done += (fraction - search.credit) * float(self.work.costs[problem])
        search.credit = fraction
