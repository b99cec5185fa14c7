"""The methods by name, and the choice among them within the limits on cost."""

import math
from dataclasses import replace
from itertools import takewhile
from typing import NamedTuple

from engine.arrays import Floats
from engine.costs import limits
from engine.errors import TooCostlyError
from engine.information.base import Estimate, Experiment, Method
from engine.information.diffusion import DIFFUSION
from engine.information.diffusion_error import (
    LARGEST_BOUND,
    approximation_error,
    leading_error,
    unknown_error,
    with_approximation_error,
)
from engine.information.finite_state.method import FINITE_STATE, least_gap
from engine.information.matrices import HARMLESS_ERROR
from engine.information.merging.levels import FINEST_RTOL as FINEST_MERGED_RTOL
from engine.information.pure_birth.approximation import APPROXIMATION
from engine.information.pure_birth.exact import EXACT, PREFER_MERGED, exact_within
from engine.information.pure_birth.monte_carlo import FINEST_RTOL, MONTE_CARLO, USUAL_RTOL
from engine.information.pure_birth.recurrence import RECURRENCE

METHODS = {
    method.name: method for method in (EXACT, RECURRENCE, APPROXIMATION, DIFFUSION, MONTE_CARLO)
}

# These are choices of policy. Method 'auto' gives up one digit at a time. Pure birth keeps at least
# four, and is then sampled. Other models keep what the standard errors need.
DEFAULT_RTOL = 1e-9
_PURE_BIRTH_RTOLS = (1e-11, 1e-10, 1e-9, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4)
_FINITE_STATE_RTOLS = (1e-2, 3e-3, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
# A search makes most of its evaluations at about this tolerance.
ROUGH_RTOL = 1e-3
# The best gaps are seldom below this share of their mean.
_SHORT_GAP = 0.25


class Choice(NamedTuple):
    """A method, the accuracy that it can afford, and the rough cost of one evaluation.

    `stands_in` says that 'auto' took an approximation, whose error must then be reported.
    """

    method: Method
    rtol: float
    seconds: float
    stands_in: bool = False

    def evaluate(self, experiment: Experiment, times: Floats) -> Estimate:
        """Compute the information at sorted times, with that of any earlier counts."""
        estimate = self.method.evaluate(experiment, times, self.rtol)
        if self.stands_in:
            estimate = with_approximation_error(estimate, experiment, times)
        return replace(estimate, matrix=estimate.matrix + experiment.prior_information)


class Search(NamedTuple):
    """What the choice of a method must know of a search."""

    evaluations: float  # of the shortest one
    crowded: Floats  # the schedule that is worst for the diffusion
    scenarios: list[Experiment]


def choose_method(
    name: str, experiment: Experiment, times: Floats, rtol: float, search: Search | None = None
) -> Choice:
    """Choose the method and its tolerance, or refuse what would cost too much.

    'auto' is exact, if need be with fewer digits, and pure birth may be sampled. It takes the
    diffusion only to save a wait where that is harmless, or where nothing else is affordable and
    its error is known.
    """
    if name not in ("auto", "exact"):
        choice = _costed(METHODS[name], experiment, times, rtol)
    elif experiment.is_pure_birth:
        choice = _pure_birth(name, experiment, times, rtol)
    else:
        choice = _finite_state(name, experiment, times, rtol, search)
    if name == "auto" and _prefers_diffusion(choice, experiment, times, search):
        choice = _costed(DIFFUSION, experiment, times, rtol)._replace(stands_in=True)
    if choice.seconds > limits.MOST_SECONDS:
        if name == "auto" and choice.method is FINITE_STATE:
            need = _need(choice.seconds, limits.MOST_SECONDS)
            raise unknown_error(experiment, times, f"would need {need}")
        work = f"one '{choice.method.name}' evaluation"
        raise too_costly(experiment, times, choice.seconds, limits.MOST_SECONDS, work)
    return choice


def choose_and_evaluate(
    name: str, experiment: Experiment, times: Floats, rtol: float
) -> tuple[Choice, Estimate]:
    """`choose_method`, and the information by it.

    A deep pruned tree can cost many times its estimate. Method 'auto' then gives it up, and goes on
    to the tolerances at which the tree can be merged. It is more patient with few counts, whose
    digits are seldom far off.
    """
    choice = choose_method(name, experiment, times, rtol)
    if name == "auto" and choice.method is EXACT:
        wait = limits.PATIENT_SECONDS if len(times) < PREFER_MERGED else limits.COMFORTABLE_SECONDS
        bounded = exact_within(max(wait, choice.seconds))
        for looser in [r for r in _PURE_BIRTH_RTOLS if r > max(choice.rtol, FINEST_MERGED_RTOL)]:
            estimate = choice._replace(method=bounded).evaluate(experiment, times)
            if math.isfinite(estimate.error):
                return choice, estimate
            choice = _costed(EXACT, experiment, times, looser)
    return choice, choice.evaluate(experiment, times)


def _costed(method: Method, experiment: Experiment, times: Floats, rtol: float) -> Choice:
    if method.is_random and rtol < FINEST_RTOL:
        rtol = USUAL_RTOL
    return Choice(method, rtol, method.seconds(experiment, times, rtol))


def _pure_birth(name: str, experiment: Experiment, times: Floats, rtol: float) -> Choice:
    choice = _costed(EXACT, experiment, times, rtol)
    if name == "auto" and choice.seconds > limits.COMFORTABLE_SECONDS:
        looser = (_costed(EXACT, experiment, times, r) for r in _PURE_BIRTH_RTOLS if r > rtol)
        choices = [choice, *looser]
        enough = max(limits.COMFORTABLE_SECONDS, 2 * choices[-1].seconds)
        choice = next(choice for choice in choices if choice.seconds <= enough)
        if choice.seconds > limits.PATIENT_SECONDS:
            return _costed(MONTE_CARLO, experiment, times, max(rtol, USUAL_RTOL))
    return choice


def _finite_state(
    name: str, experiment: Experiment, times: Floats, rtol: float, search: Search | None
) -> Choice:
    """A tolerance that the user chose, or left to method 'exact', is worth a longer wait."""
    choice = _costed(FINITE_STATE, experiment, times, rtol)
    if rtol != DEFAULT_RTOL:
        wait = limits.COMFORTABLE_SECONDS if name == "auto" else math.inf
    elif search:
        wait = limits.DESIGN_VALUE_SECONDS
    elif name == "exact" and choice.seconds <= limits.MOST_SECONDS:
        wait = math.inf
    else:
        wait = limits.VALUE_SECONDS
    if choice.seconds <= wait:
        return choice
    # The grids for loose tolerances are the cheapest to make, so those are costed first.
    looser = (_costed(FINITE_STATE, experiment, times, r) for r in _FINITE_STATE_RTOLS if r > rtol)
    loosest = next(looser, choice)
    return [loosest, *takewhile(lambda finer: finer.seconds <= wait, looser)][-1]


def _prefers_diffusion(
    exact: Choice, experiment: Experiment, times: Floats, search: Search | None
) -> bool:
    """A search's own times are not yet known, so `solve` checks the error again at them."""
    seconds, scenarios = exact.seconds, search.scenarios if search else [experiment]

    def errs_within(share: float) -> bool:
        return all(approximation_error(scenario, times) <= share for scenario in scenarios)

    if exact.method is not FINITE_STATE:
        seconds *= search.evaluations if search else 1
        if seconds <= limits.PATIENT_SECONDS or not errs_within(LARGEST_BOUND):
            return False
    elif search and math.isfinite(seconds):
        each = [FINITE_STATE.search_seconds(e, times, ROUGH_RTOL) for e in scenarios]
        seconds += search.evaluations * sum(each) / len(each)
        # A search that must keep its counts far apart may lose more than the approximation would.
        is_cramped = least_gap(experiment, len(times)) > _SHORT_GAP * times[-1] / len(times)
        if is_cramped and errs_within(LARGEST_BOUND):
            return True
    if seconds > limits.MOST_SECONDS:
        return search is not None or errs_within(LARGEST_BOUND)
    # Saving a wait is no reason to lose the standard error of a nuisance parameter.
    scenarios = [replace(scenario, interest=()) for scenario in scenarios]
    if seconds <= limits.BRIEF_SECONDS or not errs_within(HARMLESS_ERROR):
        return False
    return not search or all(leading_error(e, search.crowded) <= HARMLESS_ERROR for e in scenarios)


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
