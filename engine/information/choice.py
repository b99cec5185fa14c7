"""The methods by name, and the choice among them within the limits on cost."""

import math
from typing import NamedTuple

from engine.arrays import Floats
from engine.errors import TooCostlyError, look_up, spelling
from engine.information.approximation import APPROXIMATION
from engine.information.base import Experiment, Method
from engine.information.exact import EXACT
from engine.information.recurrence import RECURRENCE
from engine.quantities import RTOL

METHODS = {method.name: method for method in (EXACT, RECURRENCE, APPROXIMATION)}

COMFORTABLE_SECONDS = 30.0
MOST_SECONDS = 600.0
LOOSEST_RTOL = 1e-4


class Choice(NamedTuple):
    """A method, the accuracy that it can afford, and the rough cost of one evaluation."""

    method: Method
    rtol: float
    seconds: float


def method_name(word: str) -> str:
    """The name of a method, or 'auto'."""
    return spelling(word, ["auto", *METHODS], "method")


def choose_method(name: str, experiment: Experiment, times: Floats, rtol: float) -> Choice:
    """Refuses what would cost too much. 'auto' first gives up digits, down to LOOSEST_RTOL."""
    rtol, automatic = RTOL.check(rtol), method_name(name) == "auto"
    method = EXACT if automatic else look_up(name, METHODS, "method")
    seconds = method.seconds(experiment, times, rtol)
    while automatic and seconds > COMFORTABLE_SECONDS and rtol < 0.99 * LOOSEST_RTOL:
        rtol = min(10 * rtol, LOOSEST_RTOL)
        seconds = method.seconds(experiment, times, rtol)
    if seconds > MOST_SECONDS:
        fix = "" if automatic else ", or a looser rtol or method 'auto'"
        raise too_costly(
            experiment, times, seconds, MOST_SECONDS, f"one '{method.name}' evaluation", fix
        )
    return Choice(method, rtol, seconds)


def too_costly(
    experiment: Experiment, times: Floats, seconds: float, limit: float, work: str, fix: str = ""
) -> TooCostlyError:
    """The refusal of a piece of work."""
    values = {
        "n": len(times),
        **experiment.model.parameters,
        "p": experiment.p,
        "x0": experiment.x0,
    }
    listed = ", ".join(f"{name} = {value:g}" for name, value in values.items())
    need = "more memory than the limit allows"
    if math.isfinite(seconds):
        need = f"about {seconds:.1g} s, and the limit is {limit:g} s"
    return TooCostlyError(
        f"{work} with {listed} up to time {times[-1]:g} would need {need}. "
        f"Use fewer counts, a shorter study or a smaller population{fix}."
    )
