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
from pipeline.store.store import Store
from sweeps.kinds.base import Cell, Search, describe

logger = logging.getLogger(__name__)


@dataclass
class _Progress:
    cell: Cell
    results: dict[float, TaskResult]
    wanted: Wanted = field(default_factory=lambda: Wanted([], []))
    asked: set[float] = field(default_factory=set)
    credit: float = 0.0  # how much of its cost counts as done


class SearchQueue(TaskQueue):
    """Opens a search whenever those under way have no probe ready. Every probe is journalled."""

    noun = "probe"

    def __init__(self, work: WorkList, store: Store, kind: Search) -> None:
        super().__init__(work, store)
        self._kind = kind
        self._open_searches: dict[int, _Progress] = {}
        self._journalled: dict[str, dict[float, TaskResult]] = defaultdict(dict)
        for record in store.probes:
            answer = TaskResult(record["findings"], record["seconds"])
            self._journalled[json.dumps(record["cell"])][record["probe"]] = answer

    def take_speculative(self) -> list[Task]:
        """A probe that some search may want next."""
        for problem, search in self._open_searches.items():
            for probe in search.wanted.spare:
                if probe not in search.asked:
                    search.asked.add(probe)
                    return [Task(problem, probe)]
        return []

    def cost(self, task: Task) -> float:
        """A share of the search's."""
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
        for task, (result, seconds) in zip(tasks, results, strict=True):
            search = self._open_searches.get(task.problem)
            if search is None or task.probe is None:
                continue
            search.results[task.probe] = TaskResult(json.loads(json.dumps(result)), seconds)
            if not isinstance(result, str):
                record = {"cell": search.cell, "probe": task.probe, "findings": result}
                self.store.probes.add(record | {"seconds": seconds})
                self.saved += 1
            self._credit(task.problem, min(search.credit + 1 / self._kind.usual_probes, 0.9))
            if task.probe in search.wanted.needed and search.results.keys() >= set(
                search.wanted.needed
            ):
                self._advance(task.problem)

    def _open(self, problem: int) -> None:
        [cell] = self.work.inputs([problem])
        self._open_searches[problem] = _Progress(cell, self._journalled.pop(json.dumps(cell), {}))
        self._advance(problem)

    def _advance(self, problem: int) -> None:
        search = self._open_searches[problem]
        findings = {p: a.result for p, a in search.results.items() if not isinstance(a.result, str)}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            step = self._kind.advance(search.cell, findings)
        for warning in caught:
            logger.warning("%s: %s", describe(search.cell), warning.message)
        if not isinstance(step, Wanted):
            self._finish(problem, TaskResult(step, sum(a.seconds for a in search.results.values())))
        elif failed := [p for p in step.needed if p in search.results]:
            reason = f"at {self._kind.probed}={failed[0]!r}: {search.results[failed[0]].result}"
            self._finish(problem, TaskResult(reason, 0.0))
        else:
            search.wanted = step
            self._ready.extend(Task(problem, p) for p in step.needed if p not in search.asked)
            search.asked.update(step.needed)

    def _finish(self, problem: int, answer: TaskResult) -> None:
        self._credit(problem, 1.0)
        del self._open_searches[problem]
        self._close([problem], [answer])

    def _credit(self, problem: int, fraction: float) -> None:
        search = self._open_searches[problem]
        self.cost_done += (fraction - search.credit) * float(self.work.costs[problem])
        search.credit = fraction
