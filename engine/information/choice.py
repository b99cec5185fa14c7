"""The methods, and the choice among them within the limits on cost."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from popdesign.engine import limits
from popdesign.engine.arrays import Floats
from popdesign.engine.errors import InputError, TooCostlyError
from popdesign.engine.information.base import Experiment, Structure
from popdesign.engine.information.diffusion.method import Diffusion
from popdesign.engine.information.finite_state.method import FiniteState
from popdesign.engine.information.matrices import HARMLESS_ERROR
from popdesign.engine.information.method import LARGEST_BOUND, Choice, Fallback, Method
from popdesign.engine.information.mixed import Mixed
from popdesign.engine.information.pure_birth.approximation import Approximation
from popdesign.engine.information.pure_birth.method import PureBirthExact
from popdesign.engine.information.pure_birth.monte_carlo import MonteCarlo
from popdesign.engine.information.pure_birth.recurrence import Recurrence

# Of those that would serve alike, the earlier is preferred.
REGISTRY: list[type[Method]] = [
    PureBirthExact,
    FiniteState,
    Recurrence,
    Approximation,
    Diffusion,
    MonteCarlo,
    Mixed,
]
METHODS = {method.name: method for method in REGISTRY}
FALLBACKS = {method.name: method for method in REGISTRY if issubclass(method, Fallback)}

_SHORT_GAP = 0.25  # the best gaps are seldom below this share of their mean


class Search(NamedTuple):
    """What the choice of a method must know of a search."""

    seconds: Callable[[Choice], float]  # of the shortest one
    scenarios: list[Experiment]
    min_gap: float | None


def preferred(name: str, structure: Structure) -> type[Method]:
    """The first method of this name that applies. Method 'auto' begins with the first of any."""
    for method in REGISTRY:
        if name in ("auto", method.name) and method.supports(structure):
            return method
    scope = METHODS[name].scope + ", at constant rates" * structure.has_effects
    others = "'auto'" if structure.is_mixed else "'exact' or 'diffusion'"
    raise InputError(f"this method is for {scope}. Use {others}.")


def choose_method(
    name: str, experiment: Experiment, times: Floats, rtol: float, search: Search | None = None
) -> Choice:
    """Choose the method and its tolerance, or refuse what would cost too much.

    'auto' is exact, if need be with fewer digits, or else it samples. It takes an approximation
    only to save a wait where that is harmless, or where nothing else is affordable and its error
    is known.
    """
    structure, is_auto = experiment.structure, name == "auto"
    arguments = experiment, times, rtol, is_auto, search is not None
    choice = preferred(name, structure)().affordable(*arguments)
    if is_auto:
        if choice.seconds > limits.PATIENT_SECONDS and (sampler := _sampler(structure)):
            choice = sampler().affordable(*arguments)
        fallbacks = [method() for method in FALLBACKS.values() if method.supports(structure)]
        if taken := [f for f in fallbacks if _prefers(f, choice, experiment, times, search)]:
            choice = taken[0].affordable(*arguments)._replace(fallback=taken[0])
        elif fallbacks and choice.seconds > limits.MOST_SECONDS and not choice.method.is_random:
            need = _need(choice.seconds, limits.MOST_SECONDS)
            raise fallbacks[0].refusal(experiment, times, f"would need {need}")
    if choice.seconds > limits.MOST_SECONDS:
        work = f"one '{choice.method.name}' evaluation"
        raise too_costly(experiment, times, choice.seconds, limits.MOST_SECONDS, work)
    return choice


def choose_again(
    method: Method, experiment: Experiment, times: Floats, rtol: float, scenarios: int
) -> Choice:
    """A design's method, for a schedule to compare. If that is slow, an exact one samples."""
    name, sampler = method.name, _sampler(experiment.structure)
    if name == "exact" and sampler:
        seconds = method.batch_seconds(experiment, times, rtol, scenarios)
        name = sampler.name if seconds > limits.COMFORTABLE_SECONDS else name
    try:
        choice = choose_method(name, experiment, times, rtol)
    except InputError as error:
        raise type(error)(f"the schedule to compare: {error}") from None
    if (seconds := scenarios * choice.seconds) > limits.MOST_SECONDS:
        raise too_costly(experiment, times, seconds, limits.MOST_SECONDS, "the comparison")
    return choice


def _sampler(structure: Structure) -> type[Method] | None:
    return next((m for m in REGISTRY if m.is_random and m.supports(structure)), None)


def _prefers(
    fallback: Fallback, exact: Choice, experiment: Experiment, times: Floats, search: Search | None
) -> bool:
    """A search's own times are not yet known, so `solve` checks the error again at them."""
    seconds, n, end = exact.seconds, len(times), times[-1]
    scenarios = search.scenarios if search else [experiment]

    def errs_within(share: float) -> bool:
        return all(fallback.error_bound(scenario, times)[0] <= share for scenario in scenarios)

    if search and math.isfinite(seconds):
        seconds = search.seconds(exact)
        # A search that must keep its counts far apart may lose more than the approximation would.
        is_cramped = exact.method.least_gap(experiment, n) > _SHORT_GAP * end / n
        if is_cramped and errs_within(LARGEST_BOUND):
            return True
    if seconds > limits.MOST_SECONDS:
        is_last_resort = search is not None and not _sampler(experiment.structure)
        return is_last_resort or errs_within(LARGEST_BOUND)
    if seconds <= exact.method.patience:
        return False
    # Saving a wait is no reason to lose the standard error of a nuisance parameter.
    scenarios = [replace(scenario, interest=()) for scenario in scenarios]
    if not (is_harmless := errs_within(HARMLESS_ERROR)) or not search:
        return is_harmless
    crowded = np.append(fallback.min_gap(n, end, search.min_gap) * np.arange(1, n), end)
    return all(fallback.leading_error(e, crowded) <= HARMLESS_ERROR for e in scenarios)


def too_costly(
    experiment: Experiment, times: Floats, seconds: float, limit: float, work: str
) -> TooCostlyError:
    """Return the error that refuses a piece of work."""
    return TooCostlyError(
        f"{work} with {experiment.describe(times)} would need {_need(seconds, limit)}. "
        "Use fewer counts, a shorter study, a looser rtol, or method 'diffusion'."
    )


def _need(seconds: float, limit: float) -> str:
    if math.isfinite(seconds):
        return f"about {seconds:.1g} s, and the limit is {limit:g} s"
    return "more memory than the limit allows"
