"""Where to cut off a chain whose sizes have no bound."""

import math

import numpy as np

from engine.arrays import Floats
from engine.errors import TooCostlyError
from engine.markov.moments import solve_moments
from engine.models import Model
from engine.models.logistic import Logistic
from engine.observation import SizeDistribution
from engine.observation.series import CountPairs

# Limits of policy: a product of dense matrices of these sizes takes about a second.
MOST_STATES, MOST_JET_STATES = 1500, 1200
# A limit of policy on the search for a bound, in states × steps: under a second.
_MOST_STEPS = 2e8


def truncated_rates(model: Model, cap: float, *, reflecting: bool = False) -> tuple[Floats, Floats]:
    """The rates at the sizes up to a cap. A birth there ends the path, or else is prevented."""
    (birth,), (death,) = model.rate_table(np.arange(min(cap, model.largest) + 1.0))
    birth[-1] *= not reflecting
    return birth, death


def size_bound(
    model: Model, initial: SizeDistribution, horizon: float, probability: float
) -> int | None:
    """A size that is passed before the horizon with less than this probability.

    Returns None if that needs more than `MOST_JET_STATES` states.
    """
    x0 = initial.moments[0]
    bound = int(x0) + 10 + int(3 * math.sqrt(x0))
    if isinstance(model, Logistic):  # its moments cost nothing, and save the first attempts
        with np.errstate(all="ignore"):
            mean, _, variance = solve_moments(model, {}, x0, 0)(np.array([[horizon]]))
            bound = max(bound, int(np.nan_to_num(mean + 7 * np.sqrt(variance)).clip(0, 1e9).item()))
    while min(bound, model.largest) <= MOST_JET_STATES:
        if model.largest <= max(bound, 100):
            return int(model.largest)
        from engine.markov.uniformisation import propagate

        birth, death = model.rate_table(np.arange(bound + 2.0))
        birth[:, -1] = death[:, -1] = 0  # the state above the bound is absorbing
        if (birth + death).max() * horizon * bound > _MOST_STEPS:
            break
        start = initial.censored_pmf(bound + 1)[None, None]
        if propagate(start, birth, death, horizon, 10)[0, 0, -1] < probability:
            return bound
        bound = int(1.25 * bound)
    return int(model.largest) if model.largest <= MOST_JET_STATES else None


def expected_events(model: Model, pairs: CountPairs, p: float = 1.0) -> Floats:
    """Roughly how many births and deaths lie between the counts of each pair."""
    rates = model.rates_at(np.maximum(pairs.starts, pairs.ends) / p)
    return np.asarray(np.abs(np.add(*rates)) * pairs.gaps)


def rates_between(model: Model, pairs: CountPairs) -> tuple[Floats, Floats]:
    """The rates from size 0 to well above any that a path between the counts would visit."""
    # A path that is tied at both ends has a standard deviation of half the root of its events.
    reach = 5 * math.sqrt(min(expected_events(model, pairs).max(), 1e12))
    top = min(pairs.largest + 15 + reach, model.largest)
    if top > MOST_STATES:
        raise TooCostlyError(
            f"this method would need {top:,.0f} states, and its limit is {MOST_STATES:,}. Use the "
            "default estimator and transition method."
        )
    return truncated_rates(model, int(top))


def largest_reached(model: Model, pairs: CountPairs) -> float:
    """A size that paths from the counts hardly pass, at any rates that could fit those counts."""
    return min(2 * pairs.largest + 30, model.largest)
