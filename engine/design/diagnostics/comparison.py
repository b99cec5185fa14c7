"""The efficiency of a user's own schedule, which need keep neither n nor the constraints."""

import math
from dataclasses import replace

import numpy as np

from engine.arrays import Floats
from engine.costs.limits import COMFORTABLE_SECONDS, MOST_SECONDS
from engine.design.gauge import LOOSE_RTOL
from engine.design.objective import Landscape
from engine.design.spec import Optimum, Task
from engine.errors import InputError, warn_inaccurate
from engine.information.base import one_by_one
from engine.information.choice import Choice, choose_method, too_costly
from engine.information.diffusion import DIFFUSION
from engine.information.pure_birth.exact import EXACT
from engine.information.pure_birth.monte_carlo import MONTE_CARLO

# A lead this small is rounding.
_TIE = 1e-9
_sampled = one_by_one(lambda *arguments: MONTE_CARLO.evaluate(*arguments).matrix)


def efficiency_of(rival: Floats, optimum: Optimum) -> float:
    """Above 1 if it does better. NaN where nothing is seen, or the method cannot be trusted."""
    task, landscape = optimum.task, optimum.landscape
    if rival[-1] > task.trusted_until:
        warn_inaccurate("the schedule to compare goes on too long for the diffusion to judge it.")
        return math.nan
    if not np.isfinite(optimum.height):
        return math.nan
    if len(rival) != len(optimum.times):
        landscape = _landscape_for(rival, task, landscape)
    lead = landscape.heights(rival[None])[0] - optimum.height
    return 1.0 if 0 < lead < max(landscape.choice.rtol, _TIE) else float(np.exp(lead))


def _landscape_for(rival: Floats, task: Task, landscape: Landscape) -> Landscape:
    """The design's own method may cost far too much for more counts."""
    experiment, scenarios = landscape.experiment, landscape.scenarios
    choice = _choice_for(rival, task, count := len(scenarios.weights))
    if (seconds := count * choice.seconds) > MOST_SECONDS:
        raise too_costly(experiment, rival, seconds, MOST_SECONDS, "the comparison")
    if choice.rtol > LOOSE_RTOL and choice.method.meets_rtol:
        warn_inaccurate(f"the efficiency of the schedule compared may be {choice.rtol:.1%} off.")
    if choice.method.is_random:  # its own batches do not sample
        choice = choice._replace(method=replace(choice.method, batch=_sampled))
    return Landscape(
        experiment, landscape.window, choice, landscape.criterion, scenarios, landscape.baseline
    )


def _choice_for(rival: Floats, task: Task, evaluations: int) -> Choice:
    experiment, (method, rtol, _) = task.problem.experiment, task.problem.choice
    rtol = rtol if method is DIFFUSION else max(rtol, LOOSE_RTOL / 10)
    try:
        is_slow = evaluations * method.seconds(experiment, rival, rtol) > COMFORTABLE_SECONDS
        name = MONTE_CARLO.name if method is EXACT and is_slow else method.name
        return choose_method(name, experiment, rival, rtol)
    except InputError as error:
        raise type(error)(f"the schedule to compare: {error}") from None
