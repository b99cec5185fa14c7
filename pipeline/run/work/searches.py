"""Searches as chains of tasks. The driver links them, so that no task ever waits on another."""

import json
import logging
import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from engine import AccuracyWarning
from engine.design.drops.brackets import Wanted
from pipeline.run.tasks import Answer
from pipeline.run.work.queues import Queue, Unit
from pipeline.run.work.work_list import Agenda
from pipeline.store.store import Store
from sweeps.kinds.base import Cell, Search, describe

logger = logging.getLogger(__name__)


@dataclass
class _Progress:
    cell: Cell
    answers: dict[float, Answer]
    wanted: Wanted = field(default_factory=lambda: Wanted([], []))
    asked: set[float] = field(default_factory=set)
    credit: float = 0.0  # how much of its cost counts as done


class SearchQueue(Queue):
    """Opens a search whenever those under way have no probe ready. Every probe is journalled."""

    noun = "probe"

    def __init__(self, agenda: Agenda, store: Store, kind: Search) -> None:
        super().__init__(agenda, store)
        self._kind = kind
        self._open_searches: dict[int, _Progress] = {}
        self._journalled: dict[str, dict[float, Answer]] = defaultdict(dict)
        for record in store.probes:
            answer = Answer(record["findings"], record["seconds"])
            self._journalled[json.dumps(record["cell"])][record["probe"]] = answer

    def take_spare(self) -> list[Unit]:
        """A probe that some search may want next."""
        for problem, search in self._open_searches.items():
            for probe in search.wanted.spare:
                if probe not in search.asked:
                    search.asked.add(probe)
                    return [Unit(problem, probe)]
        return []

    def cost(self, unit: Unit) -> float:
        """A share of the search's."""
        return super().cost(unit) / self._kind.usual_probes

    def questions(self, units: Sequence[Unit]) -> list[Cell]:
        """The cells, each with its probed value."""
        pairs = zip(super().questions(units), units, strict=True)
        return [{**cell, self._kind.probed: unit.probe or 0.0} for cell, unit in pairs]

    @property
    def breadth(self) -> int:
        """Several workers can share one search."""
        return self.unsolved * self._kind.usual_probes // 2

    def accept(self, units: Sequence[Unit], answers: Sequence[Answer]) -> None:
        """Journal the probes, and advance each search that has what it waited for."""
        for unit, (result, seconds) in zip(units, answers, strict=True):
            search = self._open_searches.get(unit.problem)
            if search is None or unit.probe is None:
                continue
            search.answers[unit.probe] = Answer(json.loads(json.dumps(result)), seconds)
            if not isinstance(result, str):
                record = {"cell": search.cell, "probe": unit.probe, "findings": result}
                self.store.probes.add(record | {"seconds": seconds})
                self.saved += 1
            self._credit(unit.problem, min(search.credit + 1 / self._kind.usual_probes, 0.9))
            if unit.probe in search.wanted.needed and search.answers.keys() >= set(
                search.wanted.needed
            ):
                self._advance(unit.problem)

    def _open(self, problem: int) -> None:
        [cell] = self.agenda.questions([problem])
        self._open_searches[problem] = _Progress(cell, self._journalled.pop(json.dumps(cell), {}))
        self._advance(problem)

    def _advance(self, problem: int) -> None:
        search = self._open_searches[problem]
        findings = {p: a.result for p, a in search.answers.items() if not isinstance(a.result, str)}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            step = self._kind.advance(search.cell, findings)
        for warning in caught:
            logger.warning("%s: %s", describe(search.cell), warning.message)
        if not isinstance(step, Wanted):
            self._finish(problem, Answer(step, sum(a.seconds for a in search.answers.values())))
        elif failed := [p for p in step.needed if p in search.answers]:
            reason = f"at {self._kind.probed}={failed[0]!r}: {search.answers[failed[0]].result}"
            self._finish(problem, Answer(reason, 0.0))
        else:
            search.wanted = step
            self._ready.extend(Unit(problem, p) for p in step.needed if p not in search.asked)
            search.asked.update(step.needed)

    def _finish(self, problem: int, answer: Answer) -> None:
        self._credit(problem, 1.0)
        del self._open_searches[problem]
        self._close([problem], [answer])

    def _credit(self, problem: int, fraction: float) -> None:
        search = self._open_searches[problem]
        self.cost_done += (fraction - search.credit) * float(self.agenda.costs[problem])
        search.credit = fraction
