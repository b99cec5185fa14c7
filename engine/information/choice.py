"""The methods by name, and the choice among them within the limits on cost."""

import math
from typing import NamedTuple

from engine.arrays import Floats
from engine.errors import TooCostlyError, spelling
from engine.information.approximation import APPROXIMATION
from engine.information.base import Experiment, Method
from engine.information.chain import CHAIN
from engine.information.diffusion import DIFFUSION, FEWEST_INDIVIDUALS
from engine.information.exact import EXACT
from engine.information.recurrence import RECURRENCE
from engine.quantities import RTOL

# Stores record a method by its position here, so new ones go at the end.
METHODS = {method.name: method for method in (EXACT, RECURRENCE, APPROXIMATION, DIFFUSION)}

COMFORTABLE_SECONDS = 30.0
MOST_SECONDS = 600.0
LOOSEST_RTOL = 1e-4


class Choice(NamedTuple):
    """A method, the accuracy that it can afford, and the rough cost of one evaluation."""

    method: Method
    rtol: float
    seconds: float


def choose_method(
    name: str, experiment: Experiment, times: Floats, rtol: float, evaluations: float = 1
) -> Choice:
    """Refuses what would cost too much.

    'auto' is exact if that many evaluations are affordable, and otherwise takes the diffusion.
    For pure birth it first gives up digits, and takes the diffusion only for large counts.
    """
    rtol, name = RTOL.check(rtol), spelling(name, ["auto", *METHODS], "method")
    exact = EXACT if experiment.is_pure_birth else CHAIN
    method = exact if name in ("auto", "exact") else METHODS[name]
    seconds = method.seconds(experiment, times, rtol)
    if name == "auto":
        while method is EXACT and seconds > COMFORTABLE_SECONDS and rtol < 0.99 * LOOSEST_RTOL:
            rtol = min(10 * rtol, LOOSEST_RTOL)
            seconds = method.seconds(experiment, times, rtol)
        can_fall_back = method is CHAIN or experiment.p * experiment.x0 >= FEWEST_INDIVIDUALS
        if can_fall_back and seconds * evaluations > 2 * COMFORTABLE_SECONDS:
            method, seconds = DIFFUSION, DIFFUSION.seconds(experiment, times, rtol)
    if seconds > MOST_SECONDS:
        raise too_costly(
            experiment, times, seconds, MOST_SECONDS, f"one '{method.name}' evaluation"
        )
    return Choice(method, rtol, seconds)


def too_costly(
    experiment: Experiment, times: Floats, seconds: float, limit: float, work: str
) -> TooCostlyError:
    """The refusal of a piece of work."""
    values = {"n": len(times), **experiment.model.values, "p": experiment.p, "x0": experiment.x0}
    listed = ", ".join(f"{name} = {value:g}" for name, value in values.items())
    need = "more memory than the limit allows"
    if math.isfinite(seconds):
        need = f"about {seconds:.1g} s, and the limit is {limit:g} s"
    return TooCostlyError(
        f"{work} with {listed} up to time {times[-1]:g} would need {need}. "
        "Use fewer counts, a shorter study, a looser rtol, or method 'diffusion'."
    )
