"""A design problem: a specification with its method and design space chosen, and its cost."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice
from typing import Self

import numpy as np

from popdesign.engine import limits
from popdesign.engine.arrays import Floats
from popdesign.engine.cautions import Caution, CautionKind
from popdesign.engine.design.criteria import (
    CRITERIA,
    WITHOUT_PRIORS,
    Criterion,
    Scenarios,
    prior_scenarios,
)
from popdesign.engine.design.objective import LOOSE_RTOL, Objective
from popdesign.engine.design.optimizers import exchange
from popdesign.engine.design.schedules import equal_spacing
from popdesign.engine.design.space import CandidateTimes, DesignSpace
from popdesign.engine.design.spec import DesignSpec
from popdesign.engine.design.strategies import STRATEGIES, Strategy
from popdesign.engine.errors import NoRoomError, TooCostlyError
from popdesign.engine.information.base import Estimate, Experiment
from popdesign.engine.information.boundary import check_interior
from popdesign.engine.information.choice import Search, choose_method, preferred, too_costly
from popdesign.engine.information.method import LARGEST_BOUND, Choice, small_gap

_KEPT_APART = (
    "the counts are kept {:.3g} apart, because closer ones of so large a population cannot be "
    "judged exactly. They may be better: try method 'diffusion'."
)


@dataclass(frozen=True)
class DesignProblem:
    """What a search needs.

    `candidates` is None if every time is open. `near` holds the best times of a similar problem,
    which may spare a search most of its guesses.
    """

    spec: DesignSpec
    experiment: Experiment
    space: DesignSpace
    choice: Choice
    candidates: CandidateTimes | None
    near: Floats | None = None

    @classmethod
    def of(cls, spec: DesignSpec) -> Self:
        """Refuses an unknown on its boundary, constraints that cannot be met, and costly work."""
        check_interior([experiment := spec.experiment(spec.t_max)])
        n, constraints, gap = spec.n, spec.constraints, spec.min_gap
        if not (constraints.repeats or constraints.is_discrete or gap):
            gap = small_gap(n, spec.t_max)  # or the best times would be distinct in name only
        if (candidates := constraints.candidates(n, spec.t_max, gap or 0)) is None:
            experiment, space, choice, _ = _set_up(spec, experiment, gap, 0.0)
        else:
            # Fixed visits may be closer than the gap, so n gaps need not fit.
            fitting = gap and min(gap, spec.t_max / n)
            needed = candidates.schedules(candidates.earliest)[-1]
            experiment, space, choice, resolved = _set_up(spec, experiment, fitting, needed)
            candidates = constraints.candidates(n, space.t_max, gap or 0)
            if (least := resolved if constraints.is_discrete else space.min_gap) > (gap or 0):
                with suppress(NoRoomError):  # the method's own gap is no reason to refuse
                    candidates = constraints.candidates(n, space.t_max, least)
        problem = cls(spec, experiment, space, choice, candidates)
        if (seconds := problem.seconds) > (most := limits.MOST_DESIGN_SECONDS):
            raise too_costly(experiment, problem.even_times(), seconds, most, "a design")
        return problem

    @cached_property
    def strategy(self) -> Strategy:
        """How free time is searched."""
        kind = STRATEGIES[self.choice.method.landscape]
        return kind(self.spec, self.experiment, self.space, self.choice, self.near)

    @property
    def criterion(self) -> Criterion:
        """What is optimised."""
        return CRITERIA[self.spec.criterion].judging([self.experiment])

    def objective(
        self, scenarios: Scenarios = WITHOUT_PRIORS, baseline: Floats | float = 0.0
    ) -> Objective:
        """The objective over these scenarios, at the accuracy of the search."""
        method, rtol = self.choice.method.for_search(), self.strategy.rtol
        experiment, criterion = self.experiment, self.criterion
        return Objective(experiment, self.space, method, rtol, criterion, scenarios, baseline)

    @cached_property
    def seconds(self) -> float:
        """A rough cost of the search and of the final values."""
        if self.candidates is None:
            return self.strategy.seconds
        priors = self.spec.priors
        scenarios = [*islice(self.strategy.levels(), 2)][1] if priors else WITHOUT_PRIORS
        each = self.objective(scenarios).seconds(self.even_times(), LOOSE_RTOL)
        count = exchange.evaluations(self.candidates, each, self.choice.method.patience)
        needs_free_search = bool(priors) or count < self.candidates.count()
        return count * each + 4 * self.choice.seconds + needs_free_search * self.strategy.seconds

    @property
    def trusted_until(self) -> float:
        """A method may fail once a declining population is nearly gone."""
        return (self.space if self.choice.method.least_size(self.experiment) else self.spec).t_max

    def can_judge(self, times: Floats) -> bool:
        """Whether the efficiency of a schedule has a known error, or the user chose the method."""
        if times[-1] > self.trusted_until:
            return False
        if not (fallback := self.choice.fallback):
            return True
        each = [self.experiment, *self.others]
        return all(fallback.leading_error(e, times) <= LARGEST_BOUND for e in each)

    @cached_property
    def others(self) -> list[Experiment]:
        """The scenarios of any priors in which a fallback's error is checked too."""
        return prior_scenarios(self.spec.priors, self.spec.criterion, self.experiment)

    def even_times(self) -> Floats:
        """Equal spacing, as nearly as the candidate times allow."""
        times, candidates = equal_spacing(self.spec.n, self.spec.t_max), self.candidates
        return times if candidates is None else candidates.schedules(candidates.like(times))

    def estimate(self, times: Floats) -> Estimate:
        """The information of a schedule, at the model's own values."""
        spec, experiment, least = self.spec, self.experiment, self.space.min_gap
        try:
            estimate = self.choice.evaluate(experiment, times)
        except TooCostlyError:  # the counts may have come too close together for that accuracy
            choice = choose_method(spec.method, experiment, times, spec.rtol)
            estimate = choice.evaluate(experiment, times)
        is_imposed = (spec.min_gap or 0) < least <= self.choice.method.least_gap(experiment, spec.n)
        if is_imposed and self._could_be_closer(times):
            caution = Caution(CautionKind.KEPT_APART, _KEPT_APART.format(least))
            return replace(estimate, cautions=(*estimate.cautions, caution))
        return estimate

    def _could_be_closer(self, times: Floats) -> bool:
        """Whether the least gap alone keeps some count from the open time just before it."""
        before = np.append(0, times[:-1])
        if self.candidates is None:
            return bool((times - before < 1.001 * self.space.min_gap).any())
        open_times = np.append(0, self.candidates.times)
        room = open_times[(np.searchsorted(open_times, times) - 1).clip(0)] - before
        return bool(((room > 0) & (room < self.space.min_gap)).any())


def _set_up(
    spec: DesignSpec, experiment: Experiment, min_gap: float | None, keep_until: float
) -> tuple[Experiment, DesignSpace, Choice, float]:
    """The study of a dying population is cut short, but to no less than `keep_until`.

    The last result is the least gap that the method can resolve.
    """
    n, shortest = spec.n, keep_until + 2 * spec.n * (min_gap or 0.0)

    def end(size: float) -> float:
        last = _lifetime(experiment, size) if size and not spec.priors else math.inf
        return min(experiment.horizon, max(last, shortest))

    strategy = STRATEGIES[preferred(spec.method, experiment.structure).landscape]
    if (t_max := end(strategy.last_size)) < spec.t_max:
        experiment = replace(experiment, horizon=t_max)
    scenarios = strategy.usual_scenarios(spec, experiment)
    times = strategy.typical_times(experiment, n)
    search = Search(partial(strategy.least_seconds, spec, scenarios), scenarios, min_gap)
    method = (choice := choose_method(spec.method, experiment, times, spec.rtol, search)).method
    t_max = end(method.least_size(experiment))
    resolved = min(max(method.least_gap(scenario, n) for scenario in scenarios), t_max / n)
    space = DesignSpace(n, t_max, max(method.min_gap(n, t_max, min_gap), resolved))
    return experiment, space, choice, resolved


def _lifetime(experiment: Experiment, last_size: float) -> float:
    """When the mean of a population that declines at every size is sure to stay below `last_size`.

    Later counts tell nothing, so a search gets lost among them; the diffusion even favours them.
    """
    stages = experiment.timeline.stages(experiment.horizon)
    if experiment.is_unseen or not all(segment.model.is_stuck_at(0) for segment, _ in stages):
        return math.inf
    sizes = np.geomspace(1, min(10 * experiment.x0 + 1000, stages[0][0].model.largest), 50)
    decays = [float((-np.subtract(*s.model.rates_at(sizes)) / sizes).min()) for s, _ in stages]
    now, left = 0.0, math.log(experiment.x0 / last_size)
    for i, (decay, (_, length)) in enumerate(zip(decays, stages, strict=True)):
        if min(decays[i:]) > 0 and left <= decay * length:
            return now + max(left, 0) / decay
        now, left = now + length, left - decay * length
    return math.inf
