"""The search in free time for the finite-state method: rough exploration, and then a finish."""

import numpy as np

from engine.arrays import Floats
from engine.costs.design import SAMPLES_PER_START
from engine.costs.limits import BRIEF_SECONDS
from engine.design.objective import CachedObjective, Objective
from engine.design.optimizers import reallocation, starts
from engine.design.optimizers.local import LocalOptimum
from engine.design.optimizers.maximin import maximize_minimum
from engine.design.problem import DesignProblem
from engine.information.choice import ROUGH_RTOL
from engine.information.finite_state.method import COARSEST_RTOL

# Starts are only ranked, so the fewest digits will do.
_SCREENING_RTOL = 1e-2


def finite_state_contenders(
    problem: DesignProblem, objective: Objective, begin: list[Floats] | None
) -> tuple[list[Floats], list[LocalOptimum]]:
    """Search roughly, unless there are times to begin from, and then finish the best."""
    optima: list[LocalOptimum] = []
    if begin is None:
        begin, optima = _explored(problem, objective)
        if problem.near is not None:
            return begin, optima
    rtol = problem.search_rtol
    if problem.criterion.average is None:
        return [maximize_minimum(objective.by_scenario, x, rtol) for x in begin], []
    return [reallocation.finish(objective.value_and_gradient, x, rtol) for x in begin], optima


def _explored(
    problem: DesignProblem, objective: Objective
) -> tuple[list[Floats], list[LocalOptimum]]:
    n, experiment, effort = problem.spec.n, problem.experiment, problem.effort
    rtol, counts = problem.search_rtol, experiment.observation.counts
    if problem.near is not None or problem.spec.priors or problem.seconds > BRIEF_SECONDS:
        objective = objective.loosened(COARSEST_RTOL)
    rough = CachedObjective(objective, problem.even_times(), _SCREENING_RTOL)

    def values(scaled: Floats) -> Floats:
        return rough.values(problem.space.times(scaled))

    size = round(SAMPLES_PER_START * effort * n**0.5)
    begin = starts.screened_starts(values, n, not counts.is_perfect, size, effort)
    begin += starts.early_start(values, n)
    if problem.near is not None:
        begin = [(problem.near / problem.space.t_max).clip(0, 1), *begin]
        if effort == 1:
            begin = [begin[values(np.array(begin)).argmax()]]
    if problem.criterion.average is None:
        found = np.array([maximize_minimum(objective.by_scenario, x, ROUGH_RTOL) for x in begin])
        return [found[values(found).argmax()]], []
    at_zero = experiment.learns_at_start
    gradient = objective.value_and_gradient
    optima = reallocation.reallocation_search(gradient, values, begin, rtol, at_zero)
    best = reallocation.contenders(optima)
    # Only at time 0 itself are the counts free of the rates, so no gradient leads there.
    if at_zero and values(np.zeros((1, n)))[0] > optima[0].value:
        return [np.zeros(n), *best], optima[len(best) :]
    return best, optima[len(best) :]
