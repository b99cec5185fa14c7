"""Solving a design problem: in free time or among candidate times, and under any priors."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.cautions import Caution, CautionKind, Cautions
from popdesign.engine.design.criteria import Scenarios, interpolate
from popdesign.engine.design.objective import LOOSE_RTOL, CachedObjective, Objective
from popdesign.engine.design.optimizers import exchange
from popdesign.engine.design.optimizers.local import LocalOptimum
from popdesign.engine.design.problem import DesignProblem
from popdesign.engine.errors import InputError, TooCostlyError
from popdesign.engine.information.base import Estimate
from popdesign.engine.information.choice import choose_again
from popdesign.engine.information.method import DEFAULT_RTOL, LARGEST_BOUND
from popdesign.engine.limits import MOST_SECONDS, QUICK_COMPARISON_SECONDS

_SEEDING_OPTIMA = 6  # of free time, from which the candidate times are searched: safety for speed
_TIGHTER_RTOLS = (1e-8, 1e-6)  # at which candidate times are compared, where that is cheap
_COMPARISON_RTOL = 1e-6  # of an efficiency, where more digits are slow and were not asked for
# The changes between two levels of scenarios, which are finer than the digits that are shown.
_CONVERGED_VALUE = 1e-4
_CONVERGED_TIME = 3e-4
_ROUGH_VALUE = 2e-3  # a last change above this brings a caution
_CONTENDING = 0.02  # optima further below the best are not followed to the next level
_TIE = 1e-9  # a difference this small is rounding
_COMPARED = "the schedule to compare has counts "


class Optimum(NamedTuple):
    """The best times of a problem, with the objective's value and the information there."""

    problem: DesignProblem
    times: Floats
    value: float
    estimate: Callable[[], Estimate]  # which is computed once, and only if it is needed
    objective: Objective
    exhaustive: bool
    local_optima: list[LocalOptimum]  # of a search in free time, the best first
    cautions: Cautions  # of the search itself

    def efficiency(self, times: Floats) -> float:
        """That of another schedule. NaN where nothing is seen, or the method cannot be trusted."""
        problem, objective = self.problem, self.objective
        if not (np.isfinite(self.value) and problem.can_judge(times)):
            return np.nan
        rtol, quick = objective.rtol, QUICK_COMPARISON_SECONDS
        is_slow = problem.choice.seconds > quick and problem.strategy.value_seconds(rtol) > quick
        if is_slow and problem.spec.rtol == DEFAULT_RTOL and rtol < _COMPARISON_RTOL:
            objective = objective.loosened(_COMPARISON_RTOL)
        return math.exp(min(objective.values(times[None])[0] - self.value, 0))

    def comparison(self, times: Floats) -> tuple[float, str | None]:
        """The efficiency of a user's own schedule, and any doubt about it.

        That need keep neither n nor the constraints, so its efficiency may be above 1.
        """
        problem, objective, doubt = self.problem, self.objective, None
        if not problem.can_judge(times):
            return math.nan, _COMPARED + "too late or too close together for the diffusion."
        if not np.isfinite(self.value):
            return math.nan, None
        least = problem.choice.method.least_gap(problem.experiment, len(times))
        if any(0 < gap < least for gap in np.diff(times, prepend=0.0)):
            return math.nan, _COMPARED + "too close together to judge exactly."
        if len(times) != len(self.times):  # The design's own method may cost far too much for more.
            count, method = len(objective.scenarios.weights), problem.choice.method
            rtol = max(problem.strategy.rtol, LOOSE_RTOL / 10 * method.meets_rtol)
            method, rtol, _, _ = choose_again(method, problem.experiment, times, rtol, count)
            objective = replace(objective, method=method, rtol=rtol)
            if rtol > LOOSE_RTOL and method.meets_rtol:
                doubt = f"the efficiency of the schedule compared may be {rtol:.1%} off."
        lead = objective.values(times[None])[0] - self.value
        return 1.0 if 0 < lead < max(objective.rtol, _TIE) else float(np.exp(lead)), doubt


def solve(problem: DesignProblem) -> Optimum:
    """Find the best times. If 'auto' took an approximation, its error there must be known.

    Raises:
        UnreliableError: If it is not, and the exact method would take long.
    """
    optimum, fallback = _search(problem), problem.choice.fallback
    if not fallback:
        return optimum
    times, own = optimum.times, problem.experiment
    bounds = [(fallback.error_bound(own, times)[0], own)]
    bounds += [(fallback.leading_error(other, times), other) for other in problem.others]
    share, worst = max(bounds, key=lambda bound: bound[0])
    if share <= LARGEST_BOUND:
        # The estimate has a caution of its own, for the model's own values.
        more = () if worst is own else fallback.cautions(share, where="over the priors, ")
        return optimum._replace(cautions=optimum.cautions + more)
    try:
        exact = replace(DesignProblem.of(replace(problem.spec, method="exact")), near=problem.near)
    except TooCostlyError:
        raise fallback.refusal(worst, times, "is beyond the limits on cost") from None
    if exact.seconds > MOST_SECONDS:
        wait = f"would take roughly {exact.seconds / 60:.0f} min, if you ask for it"
        raise fallback.refusal(worst, times, wait)
    return _search(exact)


def _search(problem: DesignProblem) -> Optimum:
    spec, candidates = problem.spec, problem.candidates
    if candidates is None:
        return _in_free_time(problem)
    # Under priors, it is the search in free time that chooses the scenarios.
    free = _in_free_time(problem) if spec.priors else None
    objective = free.objective if free else problem.objective()
    even = problem.even_times()
    quick = (r for r in _TIGHTER_RTOLS if objective.seconds(even, r) < QUICK_COMPARISON_SECONDS)
    cached = CachedObjective(objective, even, next(quick, LOOSE_RTOL))

    def guesses() -> list[Floats]:
        optima = sorted((free or _in_free_time(problem)).local_optima, key=lambda o: -o.value)
        found = [problem.space.times(optimum.scaled) for optimum in optima[:_SEEDING_OPTIMA]]
        # No gradient leads over a jump in p, so each count is tried on both sides of each change.
        for time in spec.constraints.corners(problem.space.t_max):
            moved = np.vstack([found[0], np.where(np.eye(spec.n), time, found[0])])
            found[0] = np.sort(moved[cached.values(moved).argmax()])
        return found

    patience = problem.choice.method.patience
    schedules, tried_all = exchange.best_schedules(candidates, cached, guesses, patience)
    values = objective.values(schedules)
    times = schedules[values.argmax()]
    exhaustive = tried_all and (spec.constraints.is_discrete or not candidates.free)
    estimate = cache(partial(problem.estimate, times))
    cautions = free.cautions if free else ()
    return Optimum(problem, times, values.max(), estimate, objective, exhaustive, [], cautions)


def _in_free_time(problem: DesignProblem) -> Optimum:
    """Search, and then measure the contenders at full accuracy."""
    rejected: list[LocalOptimum] = []
    cautions: Cautions = ()
    if priors := problem.spec.priors:
        objective, contenders, cautions = _under_priors(problem)
    else:
        contenders, rejected = problem.strategy.contenders(objective := problem.objective())
    schedules, choice = problem.space.times(np.array(contenders)), problem.choice
    estimate = cache(lambda i: problem.estimate(schedules[i]))
    # Other schedules will be compared by the objective, so an estimate serves only if it is equal.
    is_same = objective.method is choice.method and objective.rtol == choice.rtol
    if priors or objective.noise or not is_same:
        values = objective.values(schedules)
    else:
        matrices = [estimate(i).matrix for i in range(len(schedules))]
        values = problem.criterion.log_values(np.array(matrices))
    top = int(np.argmax(values))
    optima = [LocalOptimum(x, x, float(v), 0.0) for x, v in zip(contenders, values, strict=True)]
    optima = [optima.pop(top), *optima, *rejected]
    best = schedules[top], optima[0].value, partial(estimate, top)
    return Optimum(problem, *best, objective, problem.strategy.is_exhaustive, optima, cautions)


def _under_priors(problem: DesignProblem) -> tuple[Objective, list[Floats], Cautions]:
    """Refine the scenarios until the best schedule converges.

    Returns the finest objective that was needed, its contenders in order, and any caution.
    """
    strategy, contenders, value, baseline = problem.strategy, list[Floats](), np.nan, None
    if problem.criterion.relative:
        best = partial(_locally_optimal_values, problem)
        baseline = interpolate(problem.spec.priors, best, strategy.is_costly)
    for level in strategy.levels():
        objective = problem.objective(level, baseline(level) if baseline else 0.0)
        found = np.array(strategy.contenders(objective, contenders or None)[0])
        values = objective.values(objective.space.times(found))
        if not np.isfinite(top := values.max()):
            raise InputError(
                "within the priors, no schedule can identify the parameters, or the moments "
                "overflow. Give the priors tighter bounds, or add counts."
            )
        ranked = [found[i] for i in np.argsort(-values) if values[i] > top - _CONTENDING]
        moved = np.abs(ranked[0] - contenders[0]).max() if contenders else np.inf
        contenders, value, change = ranked, top, abs(top - value)
        # No change can be told from the error of the values, and the peak is a parabola.
        is_still = moved < _CONVERGED_TIME + 2 * objective.noise**0.5
        if is_still and change < max(_CONVERGED_VALUE, 2 * objective.noise):
            break
    if change < _ROUGH_VALUE:
        return objective, contenders, ()
    message = f"the criterion is known only to about {min(change, 1):.1%}. Tighten the priors."
    return objective, contenders, (Caution(CautionKind.ROUGH_CRITERION, message),)


def _locally_optimal_values(problem: DesignProblem, scenarios: Scenarios) -> Floats:
    spec = replace(problem.spec, criterion="D", priors={}, optimizer="gradient")
    local, values = replace(problem, spec=spec), []
    for experiment in problem.experiment.variants(scenarios.values):
        optimum = _in_free_time(replace(local, experiment=experiment))
        local = replace(local, near=optimum.times)
        values.append(optimum.value)
    return np.array(values)
