"""The efficiency of a user's own schedule, which need keep neither n nor the constraints."""

import math
from dataclasses import replace

import numpy as np

from engine.arrays import Floats
from engine.cautions import Caution, CautionKind, Cautions
from engine.costs.limits import COMFORTABLE_SECONDS, MOST_SECONDS
from engine.design.objective import LOOSE_RTOL, Objective
from engine.design.problem import DesignProblem
from engine.design.search import Optimum
from engine.errors import InputError
from engine.information.base import one_by_one
from engine.information.choice import Choice, choose_method, too_costly
from engine.information.diffusion import DIFFUSION
from engine.information.finite_state.method import FINITE_STATE, least_gap
from engine.information.pure_birth.exact import EXACT
from engine.information.pure_birth.monte_carlo import MONTE_CARLO

# A difference this small is rounding.
_TIE = 1e-9
_sampled = one_by_one(lambda *arguments: MONTE_CARLO.evaluate(*arguments).matrix)


def efficiency_of(compared: Floats, optimum: Optimum) -> tuple[float, Cautions]:
    """It may be above 1. It is NaN where nothing is seen, or the method cannot be trusted."""
    problem, objective = optimum.problem, optimum.objective
    if not problem.can_judge(compared):
        return math.nan, _caution(
            "the schedule to compare has counts too late or too close together for the diffusion."
        )
    if not np.isfinite(optimum.value):
        return math.nan, ()
    gaps = np.diff(compared, prepend=0.0)
    if problem.choice.method is FINITE_STATE and any(
        0 < gap < least_gap(problem.experiment, len(compared)) for gap in gaps
    ):
        message = "the schedule to compare has counts too close together to judge exactly."
        return math.nan, _caution(message)
    cautions: Cautions = ()
    if len(compared) != len(optimum.times):
        objective = _objective_for(compared, problem, objective)
        if (rtol := objective.choice.rtol) > LOOSE_RTOL and objective.choice.method.meets_rtol:
            cautions = _caution(f"the efficiency of the schedule compared may be {rtol:.1%} off.")
    lead = objective.values(compared[None])[0] - optimum.value
    return 1.0 if 0 < lead < max(objective.choice.rtol, _TIE) else float(np.exp(lead)), cautions


def _caution(message: str) -> Cautions:
    return (Caution(CautionKind.ROUGH_COMPARISON, message),)


def _objective_for(compared: Floats, problem: DesignProblem, objective: Objective) -> Objective:
    """The design's own method may cost far too much for more counts."""
    experiment, scenarios = objective.experiment, objective.scenarios
    choice = _choice_for(compared, problem, count := len(scenarios.weights))
    if (seconds := count * choice.seconds) > MOST_SECONDS:
        raise too_costly(experiment, compared, seconds, MOST_SECONDS, "the comparison")
    if choice.method.is_random:  # its own batches do not sample
        choice = choice._replace(method=replace(choice.method, batch=_sampled))
    return replace(objective, choice=choice)


def _choice_for(compared: Floats, problem: DesignProblem, evaluations: int) -> Choice:
    experiment, method, rtol = problem.experiment, problem.choice.method, problem.search_rtol
    rtol = rtol if method is DIFFUSION else max(rtol, LOOSE_RTOL / 10)
    try:
        is_slow = (
            evaluations * method.search_seconds(experiment, compared, rtol) > COMFORTABLE_SECONDS
        )
        name = MONTE_CARLO.name if method is EXACT and is_slow else method.name
        return choose_method(name, experiment, compared, rtol)
    except InputError as error:
        raise type(error)(f"the schedule to compare: {error}") from None
