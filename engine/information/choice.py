"""The methods by name, and the choice among them within the limits on cost."""

import math
from typing import NamedTuple

from engine.arrays import Floats
from engine.costs.limits import COMFORTABLE_SECONDS, MOST_SECONDS, PATIENT_SECONDS
from engine.errors import TooCostlyError
from engine.information.base import Experiment, Method
from engine.information.diffusion import DIFFUSION, FEWEST_INDIVIDUALS
from engine.information.finite_state.method import FINITE_STATE
from engine.information.pure_birth.approximation import APPROXIMATION
from engine.information.pure_birth.exact import EXACT
from engine.information.pure_birth.monte_carlo import FINEST_RTOL, MONTE_CARLO, USUAL_RTOL
from engine.information.pure_birth.recurrence import RECURRENCE

METHODS = {
    method.name: method for method in (EXACT, RECURRENCE, APPROXIMATION, DIFFUSION, MONTE_CARLO)
}

# Method 'auto' gives up one digit at a time, and keeps at least four. This is a choice of policy.
_LOOSER_RTOLS = (1e-11, 1e-10, 1e-9, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4)


class Choice(NamedTuple):
    """A method, the accuracy that it can afford, and the rough cost of one evaluation."""

    method: Method
    rtol: float
    seconds: float


def choose_method(
    name: str, experiment: Experiment, times: Floats, rtol: float, evaluations: float = 1
) -> Choice:
    """Choose the method and its tolerance, or refuse what would cost too much.

    'auto' is exact if that many evaluations are affordable, if need be with fewer digits. Otherwise
    pure birth is sampled, and other models or large counts take the diffusion.
    """

    def costed(method: Method, rtol: float) -> Choice:
        if method.is_random and rtol < FINEST_RTOL:
            rtol = USUAL_RTOL
        return Choice(method, rtol, method.seconds(experiment, times, rtol))

    exact = EXACT if experiment.is_pure_birth else FINITE_STATE
    choice = costed(exact if name in ("auto", "exact") else METHODS[name], rtol)
    if name == "auto":
        if choice.seconds > COMFORTABLE_SECONDS:
            looser = [choice, *(costed(exact, r) for r in _LOOSER_RTOLS if r > rtol)]
            enough = max(COMFORTABLE_SECONDS, 2 * looser[-1].seconds)
            choice = next(choice for choice in looser if choice.seconds <= enough)
        if exact is EXACT and choice.seconds > PATIENT_SECONDS:
            choice = costed(MONTE_CARLO, max(rtol, USUAL_RTOL))
        can_fall_back = exact is FINITE_STATE or experiment.p * experiment.x0 >= FEWEST_INDIVIDUALS
        if can_fall_back and choice.seconds * evaluations > PATIENT_SECONDS:
            choice = costed(DIFFUSION, rtol)
    if choice.seconds > MOST_SECONDS:
        work = f"one '{choice.method.name}' evaluation"
        raise too_costly(experiment, times, choice.seconds, MOST_SECONDS, work)
    return choice


def too_costly(
    experiment: Experiment, times: Floats, seconds: float, limit: float, work: str
) -> TooCostlyError:
    """Return the error that refuses a piece of work."""
    values = {"n": len(times), **experiment.model.values, "p": experiment.p, "x0": experiment.x0}
    listed = ", ".join(f"{name} = {value:g}" for name, value in values.items())
    need = "more memory than the limit allows"
    if math.isfinite(seconds):
        need = f"about {seconds:.1g} s, and the limit is {limit:g} s"
    return TooCostlyError(
        f"{work} with {listed} up to time {times[-1]:g} would need {need}. "
        "Use fewer counts, a shorter study, a looser rtol, or method 'diffusion'."
    )
