"""The probability of going from one size to another, by five methods."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from engine.arrays import Floats
from engine.costs.inference import MOST_WORK, transition_work
from engine.errors import InputError, TooCostlyError, spelling, warn_inaccurate
from engine.markov.filters.forward import ForwardFilter
from engine.markov.filters.gaussian import log_gaussian
from engine.markov.galton_watson import log_galton_watson
from engine.markov.generator import transition_matrix
from engine.markov.laplace import laplace_rule, resolvent
from engine.markov.truncation import expected_events, rates_between
from engine.models import Model
from engine.observation import Binomial, FirstCount
from engine.observation.series import COUNT, CountPairs, CountSequence, Series
from engine.quantities import TIME

# These methods have absolute errors, so a smaller probability may have no correct digit. Each
# limit is 100 to 1000 times the error: that of `laplace_rule`, and that of rounding.
_LEAST_RELIABLE = {"laplace": 1e-8, "matrix-exponential": 1e-13}


# The quotes keep help() from spelling out the types.
def transition_probability(
    model: Model,
    start: "ArrayLike",
    end: "ArrayLike",
    time: "ArrayLike",
    *,
    method: str = "uniformisation",
    log: bool = False,
) -> Floats:
    """Compute the probability that a population of size `start` has size `end` after `time`.

    Args:
        model: The population.
        start: One or more sizes. They are broadcast with `end` and `time`.
        end: The sizes afterwards.
        time: The time between the two.
        method: 'uniformisation' is exact however small the probability is. 'matrix-exponential'
            and 'laplace' are exact up to a small absolute error. 'diffusion' and 'galton-watson'
            are approximations for large sizes, and the last is exact for the linear models.
        log: Return the logarithm, which by uniformisation never underflows. The two methods with
            an absolute error warn if it is too small to be trusted.

    Returns:
        The probabilities, in the shape to which `start`, `end` and `time` broadcast.

    Raises:
        InputError: For a value out of range, or sizes that are too large for the method.

    Examples:
        >>> import popdesign
        >>> model = popdesign.Linear(lam=1, mu=0.5)
        >>> popdesign.transition_probability(model, 1, [0, 1, 2], 1).round(3).tolist()
        [0.282, 0.312, 0.176]
    """
    method = spelling(method, TRANSITIONS, "method")
    start, end, time = np.broadcast_arrays(start, end, time)
    starts, ends = (np.fromiter(map(COUNT.check, z.flat), np.int64) for z in (start, end))
    pairs = CountPairs(starts, ends, np.fromiter(map(TIME.check, time.flat), float))
    if pairs.largest > model.largest:
        raise InputError(f"a size of {pairs.largest} is above the ceiling of {model.largest:g}.")
    logs = TRANSITIONS[method](model, pairs).reshape(start.shape)
    if log and (least := _LEAST_RELIABLE.get(method)) and (logs < np.log(least)).any():
        warn_inaccurate(
            f"method '{method}' cannot give the log of a chance below {least:g}. Use "
            "'uniformisation'."
        )
    return logs if log else np.exp(logs)


def _by_uniformisation(model: Model, pairs: CountPairs) -> Floats:
    """The window of sizes is widened until that changes nothing."""

    def one(start: int, end: int, gap: float, events: float) -> float:
        if transition_work(start, end, events) > MOST_WORK:
            raise TooCostlyError(
                f"going from {start} to {end} in time {gap:g} costs too much. Use method "
                "'diffusion'."
            )
        data, earlier = CountSequence.of([Series([0, gap], [start, end])]), np.nan
        for width in (1, 2, 4, 8, 16, 32):
            value = ForwardFilter(data, width).run(model, Binomial(1.0), FirstCount(True)).value
            if value == earlier or abs(value - earlier) < 1e-10:
                return value
            earlier = value
        warn_inaccurate("paths stray too far for this chance to be sure.")
        return value

    return np.array(list(map(one, *pairs, expected_events(model, pairs))))


def _gap_by_gap(
    method: Callable[[Floats, Floats, float, CountPairs], Floats], model: Model, pairs: CountPairs
) -> Floats:
    birth, death = rates_between(model, pairs)
    probabilities = (pairs.starts == pairs.ends).astype(float)
    for gap, which in pairs.by_gap():
        probabilities[which] = method(birth, death, gap, pairs.only(which))
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(probabilities.clip(0, 1)))


def _by_exponential(birth: Floats, death: Floats, gap: float, pairs: CountPairs) -> Any:
    return transition_matrix(birth, death, gap)[pairs.starts, pairs.ends]


def _by_laplace(birth: Floats, death: Floats, gap: float, pairs: CountPairs) -> Any:
    points, weights = laplace_rule(gap, (birth + death).max())
    starts, which = np.unique(pairs.starts, return_inverse=True)
    return resolvent(birth, death, points, starts, rows=True)[pairs.ends, :, which].real @ weights


# Each gives the log probability of each pair's end, given its start, from a model and the pairs.
# The two approximations also take an array of values for each parameter.
TRANSITIONS: dict[str, Callable[..., Floats]] = {
    "uniformisation": _by_uniformisation,
    "matrix-exponential": partial(_gap_by_gap, _by_exponential),
    "laplace": partial(_gap_by_gap, _by_laplace),
    "diffusion": log_gaussian,
    "galton-watson": log_galton_watson,
}
