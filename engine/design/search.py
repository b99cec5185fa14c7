"""Solving a design problem: which optimiser runs, and from where it starts."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from engine.arrays import Floats
from engine.cautions import Cautions
from engine.costs.limits import MOST_SECONDS, QUICK_COMPARISON_SECONDS
from engine.design.finite_state_search import finite_state_contenders
from engine.design.objective import CachedObjective, Objective
from engine.design.optimizers import exchange, starts
from engine.design.optimizers.cross_entropy import cross_entropy
from engine.design.optimizers.local import LocalOptimum
from engine.design.optimizers.maximin import maximize_minimum
from engine.design.optimizers.multistart import multistart
from engine.design.optimizers.refinement import refine
from engine.design.optimizers.stepwise import stepwise_search
from engine.design.problem import DesignProblem
from engine.design.scenarios import Scenarios, interpolate
from engine.errors import TooCostlyError
from engine.information.base import Estimate, variants
from engine.information.choice import DEFAULT_RTOL
from engine.information.diffusion import DIFFUSION
from engine.information.diffusion_error import LARGEST_BOUND, error_cautions, unknown_error
from engine.information.finite_state.method import FINITE_STATE
from engine.information.pure_birth.exact import EXACT
from engine.information.pure_birth.perfect import most_information

# How many unconstrained optima seed the search among candidate times. Set by trial.
_SEEDING_OPTIMA = 6
# Where more digits are slow and were not asked for, an efficiency gets this tolerance. Its true
# error is then about 1e-8.
_COMPARISON_RTOL = 1e-6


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
        if not (np.isfinite(self.value) and self.problem.can_judge(times)):
            return np.nan
        objective, choice = self.objective, self.problem.choice
        is_slow = choice.method is EXACT and choice.seconds > QUICK_COMPARISON_SECONDS
        if is_slow and self.problem.spec.rtol == DEFAULT_RTOL:
            objective = objective.loosened(_COMPARISON_RTOL)
        return math.exp(min(objective.values(times[None])[0] - self.value, 0))


def solve(problem: DesignProblem) -> Optimum:
    """Find the best times. If 'auto' took the diffusion, its error there must be known.

    Raises:
        UnreliableError: If it is not, and the exact method would take long.
    """
    optimum = _search(problem)
    if not problem.choice.stands_in:
        return optimum
    bounds = problem.diffusion_bounds(optimum.times)
    share, worst = max(bounds, key=lambda bound: bound[0])
    if share <= LARGEST_BOUND:
        # The estimate has a caution of its own, for the model's own values.
        more = error_cautions(share, "over the priors, ") if worst is not problem.experiment else ()
        return optimum._replace(cautions=optimum.cautions + more)
    try:
        exact = replace(DesignProblem.of(replace(problem.spec, method="exact")), near=problem.near)
    except TooCostlyError:
        raise unknown_error(worst, optimum.times, "is beyond the limits on cost") from None
    if exact.seconds > MOST_SECONDS:
        wait = f"would take roughly {exact.seconds / 60:.0f} min, if you ask for it"
        raise unknown_error(worst, optimum.times, wait)
    return _search(exact)


def _search(problem: DesignProblem) -> Optimum:
    """Search free time, or else the candidate times."""
    spec, candidates = problem.spec, problem.candidates
    if candidates is None:
        return _in_free_time(problem)
    # Under priors, it is the search in free time that settles the scenarios.
    free = _in_free_time(problem) if spec.priors else None
    objective = free.objective if free else problem.objective()

    def unconstrained() -> list[Floats]:
        optima = sorted((free or _in_free_time(problem)).local_optima, key=lambda o: -o.value)
        return [problem.space.times(optimum.scaled) for optimum in optima[:_SEEDING_OPTIMA]]

    cached = CachedObjective.affordable(objective, problem.even_times())
    schedules, tried_all = exchange.best_schedules(
        candidates, cached, unconstrained, problem.patience
    )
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
        contenders, rejected = _contenders(problem, objective := problem.objective())
    schedules = problem.space.times(np.array(contenders))
    estimate = cache(lambda i: problem.estimate(schedules[i]))
    method = problem.choice.method
    if priors or objective.choice != problem.choice or method.is_random or method is FINITE_STATE:
        values = objective.values(schedules)
    else:
        matrices = [estimate(i).matrix for i in range(len(schedules))]
        values = problem.criterion.log_values(np.array(matrices))
    top = int(np.argmax(values))
    optima = [LocalOptimum(x, x, float(v), 0.0) for x, v in zip(contenders, values, strict=True)]
    optima = [optima.pop(top), *optima, *rejected]
    exhaustive = (_goes_by_ties(problem) and problem.has_few_counts) or problem.formula is not None
    return Optimum(
        problem,
        schedules[top],
        optima[0].value,
        partial(estimate, top),
        objective,
        exhaustive,
        optima,
        cautions,
    )


def _goes_by_ties(problem: DesignProblem) -> bool:
    """Whether the starts are patterns of ties, as suits the exact information of pure birth."""
    is_gaussian = problem.choice.method is DIFFUSION
    return problem.experiment.is_pure_birth and not is_gaussian and not problem.is_random


def _contenders(
    problem: DesignProblem, objective: Objective, begin: list[Floats] | None = None
) -> tuple[list[Floats], list[LocalOptimum]]:
    """The scaled times that may be best, and the local optima that are not."""

    def values(scaled: Floats) -> Floats:
        return objective.values(problem.space.times(scaled))

    experiment, n = problem.experiment, problem.spec.n
    if problem.formula is not None:
        return [problem.formula], []
    if problem.is_random:
        return [cross_entropy(values, n, np.random.default_rng(problem.spec.seed))], []
    if problem.choice.method is FINITE_STATE:
        return finite_state_contenders(problem, objective, begin)
    rejected, bound = list[LocalOptimum](), None
    if begin is None and not _goes_by_ties(problem):
        begin = starts.screened_starts(values, n, ties=True)
    elif begin is None:
        growth = experiment.model.lam * problem.space.t_max
        if problem.has_few_counts:
            begin, bound = starts.pattern_starts(growth, n), partial(_best_with_ties, problem)
        else:
            begin, rejected = stepwise_search(objective.value_and_gradient, growth, n)
    if problem.criterion.average is None:
        return [maximize_minimum(objective.by_scenario, start) for start in begin], []
    contenders, lower = multistart(objective.value_and_gradient, begin, problem.search_rtol, bound)
    return contenders, rejected + lower


def _best_with_ties(problem: DesignProblem, scaled: Floats) -> float:
    """No schedule of pure birth with these ties has a higher objective.

    That is known only for the exact information of these counts alone, at times that are truly
    tied. A single time needs no search, and its value is what places the first drop.
    """
    experiment, distinct = problem.experiment, len({*scaled.tolist()})
    is_other = problem.spec.priors or problem.space.min_gap or experiment.earlier
    if is_other or distinct == 1 or not problem.choice.method.meets_rtol:
        return math.inf
    lam = experiment.model.lam
    return math.log(experiment.x0 * most_information(lam * problem.space.t_max, distinct) / lam**2)


def _under_priors(problem: DesignProblem) -> tuple[Objective, list[Floats], Cautions]:
    priors, criterion = problem.spec.priors, problem.criterion
    best = partial(_locally_optimal_values, problem)
    is_costly = problem.choice.method is FINITE_STATE
    baseline = interpolate(priors, best, is_costly) if criterion.relative else lambda _: 0.0
    objectives = (problem.objective(level, baseline(level)) for level in problem.levels())
    return refine(objectives, lambda *level: _contenders(problem, *level)[0])


def _locally_optimal_values(problem: DesignProblem, scenarios: Scenarios) -> Floats:
    spec = replace(problem.spec, criterion="D", priors={}, optimizer="gradient")
    local, values = replace(problem, spec=spec), []
    for experiment in variants(problem.experiment, scenarios.values):
        optimum = _in_free_time(replace(local, experiment=experiment))
        local = replace(local, near=optimum.times)
        values.append(optimum.value)
    return np.array(values)
