"""A design problem: a specification with its method and design space chosen, and its cost."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Self

import numpy as np

from engine.arrays import Floats
from engine.cautions import Caution, CautionKind
from engine.costs import design as costs
from engine.costs import limits
from engine.design.candidates import CandidateTimes
from engine.design.criteria import CRITERIA, Criterion
from engine.design.objective import LOOSE_RTOL, Objective
from engine.design.optimizers import cross_entropy, exchange
from engine.design.scenarios import WITHOUT_PRIORS, Scenarios, levels
from engine.design.schedules import becker_kersting, equal_spacing
from engine.design.setting_up import (
    MOST_EXHAUSTIVE,
    prior_scenarios,
    set_up,
    small_gap,
    typical_times,
    usual_scenarios,
)
from engine.design.space import DesignSpace
from engine.design.spec import DesignSpec
from engine.errors import NoRoomError
from engine.information.base import Estimate, Experiment, variants
from engine.information.boundary import check_interior
from engine.information.choice import ROUGH_RTOL, Choice, choose_method, too_costly
from engine.information.diffusion import DIFFUSION
from engine.information.diffusion_error import LARGEST_BOUND, approximation_error, leading_error
from engine.information.finite_state.method import COARSEST_RTOL, FINITE_STATE, least_gap
from engine.information.pure_birth.exact import EXACT

# A search of more counts takes the first of these that is quick enough.
_SEARCH_RTOLS = (1e-7, 1e-6, 1e-5, 1e-4, 3e-4, 1e-3)
# A search by the finite-state method takes the last of these that is quick enough, or the first.
_FINITE_STATE_RTOLS = (2e-3, 1e-3, 5e-4, 2e-4, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9)
# Down to this one, it waits longer.
_USUAL_SEARCH_RTOL = 5e-4
_KEPT_APART = (
    "the counts are kept {:.3g} apart, because closer ones of so large a population cannot be "
    "judged exactly. They may be better: try method 'diffusion'."
)


@dataclass(frozen=True)
class DesignProblem:
    """What a search needs.

    `candidates` is None if every time is open. `near` holds the best times of a similar problem,
    which spare the finite-state method most of its starts.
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
        check_interior(spec.experiment(spec.t_max))
        n, constraints, gap = spec.n, spec.constraints, spec.min_gap
        if not (constraints.repeats or constraints.is_discrete or gap):
            gap = small_gap(n, spec.t_max)  # or the best times would be distinct in name only
        candidates = constraints.candidates(n, spec.t_max, gap or 0)
        if candidates is None:
            experiment, space, choice = set_up(spec, gap, 0.0)
        else:
            # Fixed visits may be closer than the gap, so n gaps need not fit.
            needed = candidates.schedules(candidates.earliest)[-1]
            experiment, space, choice = set_up(spec, gap and min(gap, spec.t_max / n), needed)
            candidates = (
                candidates.until(space.t_max)
                if constraints.is_discrete
                else constraints.candidates(n, space.t_max, gap or 0)
            )
            if choice.method is FINITE_STATE or not constraints.is_discrete:
                with suppress(NoRoomError):  # the method's own gap is no reason to refuse
                    least = max(space.min_gap, gap or 0)
                    candidates = constraints.candidates(n, space.t_max, least)
        problem = cls(spec, experiment, space, choice, candidates)
        if problem.seconds > limits.MOST_DESIGN_SECONDS:
            times = problem.even_times()
            raise too_costly(
                experiment, times, problem.seconds, limits.MOST_DESIGN_SECONDS, "a design"
            )
        return problem

    @property
    def criterion(self) -> Criterion:
        """What is optimised."""
        return CRITERIA[self.spec.criterion].judging([self.experiment])

    @property
    def is_random(self) -> bool:
        """Whether the search is by the cross-entropy method."""
        return self.spec.optimizer == "cross-entropy"

    @property
    def has_few_counts(self) -> bool:
        """Whether pure birth can afford to search every pattern of ties."""
        return self.spec.n <= MOST_EXHAUSTIVE

    @property
    def patience(self) -> float:
        """The seconds that the usual search among candidate times may take."""
        return (
            limits.BRIEF_SECONDS if self.choice.method is FINITE_STATE else limits.EXCHANGE_SECONDS
        )

    @property
    def trusted_until(self) -> float:
        """The diffusion fails once a declining population is nearly gone."""
        return self.space.t_max if self.choice.method is DIFFUSION else self.spec.t_max

    def can_judge(self, times: Floats) -> bool:
        """Whether the efficiency of a schedule has a known error, or the user chose the method."""
        if times[-1] > self.trusted_until:
            return False
        return not self.choice.stands_in or all(
            leading_error(scenario, times) <= LARGEST_BOUND for scenario in self._checked
        )

    def diffusion_bounds(self, times: Floats) -> list[tuple[float, Experiment]]:
        """Bounds on the diffusion's error: at the model's own values, and over any priors."""
        own, *others = self._checked
        return [
            (approximation_error(own, times), own),
            *((leading_error(scenario, times), scenario) for scenario in others),
        ]

    @cached_property
    def _checked(self) -> list[Experiment]:
        return [self.experiment, *prior_scenarios(self.spec, self.experiment)]

    @cached_property
    def formula(self) -> Floats | None:
        """The best scaled times, where no search is needed."""
        experiment, n, priors = self.experiment, self.spec.n, self.spec.priors
        if experiment.p == 0 and "p" not in priors:
            return np.ones(n)
        is_plain = not (priors or self.space.min_gap or self.is_random)
        if experiment.is_pure_birth and experiment.p == 1 and is_plain:
            return becker_kersting(experiment.model.lam * self.space.t_max, n)
        return None

    def even_times(self) -> Floats:
        """Equal spacing, as nearly as the candidate times allow."""
        times, candidates = equal_spacing(self.spec.n, self.spec.t_max), self.candidates
        return times if candidates is None else candidates.schedules(candidates.like(times))

    def estimate(self, times: Floats) -> Estimate:
        """The information of a schedule, at the model's own values."""
        choice, experiment = self.choice, self.experiment
        if choice.method is not FINITE_STATE:
            return choice.evaluate(experiment, times)
        # Perfect counts may have come closer together than a grid of that accuracy can resolve.
        if math.isinf(FINITE_STATE.seconds(experiment, times, choice.rtol)):
            choice = choose_method(self.spec.method, experiment, times, self.spec.rtol)
        estimate, least = choice.evaluate(experiment, times), self.space.min_gap
        is_imposed = (self.spec.min_gap or 0) < least <= least_gap(experiment, self.spec.n)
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

    def levels(self) -> Iterator[Scenarios]:
        """Yield ever finer scenarios for the priors, as long as they can be afforded."""
        is_costly, n = self.choice.method is FINITE_STATE, self.spec.n
        for i, level in enumerate(levels(self.spec.priors, self.criterion, is_costly)):
            if is_costly and i > 1:
                each = variants(self.experiment, level.values)
                seconds = sum(_rough_seconds(experiment, n) for experiment in each)
                if seconds * costs.finishing_evaluations(n) > limits.LEVEL_SECONDS:
                    return
            yield level

    def objective(
        self, scenarios: Scenarios = WITHOUT_PRIORS, baseline: Floats | float = 0.0
    ) -> Objective:
        """The objective over these scenarios, at the accuracy of the search."""
        choice = self.choice._replace(rtol=self.search_rtol)
        return Objective(self.experiment, self.space, choice, self.criterion, scenarios, baseline)

    @cached_property
    def search_rtol(self) -> float:
        """The finest accuracy at which schedules are compared."""
        method, rtol = self.choice.method, self.choice.rtol
        if method is FINITE_STATE:
            return self._finite_state_rtol()
        if not method.is_random and (method is not EXACT or self.has_few_counts):
            return rtol
        finer = (r for r in (rtol, *_SEARCH_RTOLS) if method.is_random or r >= rtol)
        quick = [r for r in finer if self._evaluation_seconds(r) < limits.QUICK_SEARCH_SECONDS]
        return min(quick, default=max(rtol, _SEARCH_RTOLS[-1]))

    @cached_property
    def effort(self) -> int:
        """How many starts the finite-state method can afford."""
        seconds = limits.STARTS_SECONDS * (1 + 3 * self.spec.prior_dimensions)
        if self.near is not None:
            seconds = limits.NEAR_STARTS_SECONDS
        n, priors = self.spec.n, self.spec.prior_dimensions
        return costs.affordable_starts(n, priors, seconds / self._usual_seconds)

    @cached_property
    def _usual_seconds(self) -> float:
        """The time for one rough value by the finite-state method, in a usual scenario."""
        each = usual_scenarios(self.spec, self.experiment)
        rtol = ROUGH_RTOL if self.near is None else COARSEST_RTOL
        return float(np.mean([_rough_seconds(e, self.spec.n, rtol) for e in each])) + 1e-9

    def _finite_state_rtol(self) -> float:
        """The peaks are flat, so even the loosest of these finds efficient times."""
        chosen = max(self.spec.rtol, _FINITE_STATE_RTOLS[0])
        scenarios = len(usual_scenarios(self.spec, self.experiment))
        for rtol in (r for r in _FINITE_STATE_RTOLS if r >= self.spec.rtol):
            seconds = self._evaluation_seconds(rtol)
            is_needed = rtol >= _USUAL_SEARCH_RTOL and seconds < limits.QUICK_SEARCH_SECONDS
            if scenarios * seconds > limits.FINE_SEARCH_SECONDS and not is_needed:
                break
            chosen = rtol
        return chosen

    @cached_property
    def seconds(self) -> float:
        """A rough cost of the search and of the final values."""
        if self.candidates is None:
            return self._free_seconds()
        priors = self.spec.priors
        scenarios = [*islice(self.levels(), 2)][1] if priors else WITHOUT_PRIORS
        each = self.objective(scenarios).seconds(self.even_times(), LOOSE_RTOL)
        count = exchange.evaluations(self.candidates, each, self.patience)
        needs_free_search = bool(priors) or count < self.candidates.count()
        return count * each + 4 * self.choice.seconds + needs_free_search * self._free_seconds()

    def _free_seconds(self) -> float:
        n, final = self.spec.n, self.choice.seconds
        scenarios = int(costs.NODES_PER_PRIOR**self.spec.prior_dimensions)
        if self.formula is not None:
            return costs.formula_seconds(final)
        if self.choice.method is DIFFUSION:
            return costs.diffusion_search_seconds(n, scenarios, final, self.is_random)
        if self.is_random:
            samples = cross_entropy.SAMPLES_PER_COUNT * n * costs.CROSS_ENTROPY_ROUNDS
            return samples * self._evaluation_seconds(self.search_rtol) * scenarios
        if not self.experiment.is_pure_birth:
            evaluations = costs.finite_state_evaluations(n, self.effort, self.spec.prior_dimensions)
            return final + evaluations * self._usual_seconds
        loose, medium = (self._evaluation_seconds(max(r, self.search_rtol)) for r in (1e-2, 1e-6))
        search = costs.pure_birth_search_seconds(n, self.has_few_counts, loose, medium)
        return scenarios * search + 3 * final

    def _evaluation_seconds(self, rtol: float) -> float:
        method = EXACT if self.choice.method.is_random else self.choice.method
        return method.search_seconds(self.experiment, self._typical_times, rtol)

    @cached_property
    def _typical_times(self) -> Floats:
        return typical_times(self.experiment, self.spec.n)


def _rough_seconds(experiment: Experiment, n: int, rtol: float = ROUGH_RTOL) -> float:
    return FINITE_STATE.search_seconds(experiment, equal_spacing(n, experiment.horizon), rtol)
