"""The probability of going from one size to another, by five methods."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.errors import InputError, TooCostlyError, spelling, warn_inaccurate
from popdesign.engine.markov.filters.forward import ForwardFilter
from popdesign.engine.markov.filters.sequence import CountSequence
from popdesign.engine.markov.filters.work import MOST_WORK
from popdesign.engine.markov.generator import transition_matrix
from popdesign.engine.markov.moments import exprel, moments_after
from popdesign.engine.markov.truncation import expected_events, rates_between
from popdesign.engine.models import Model
from popdesign.engine.observation import Binomial, FirstCount
from popdesign.engine.observation.densities import log_rounded_normal
from popdesign.engine.observation.series import COUNT, CountPairs
from popdesign.engine.quantities import TIME
from popdesign.engine.study.parameters import ParameterMap

_Values = Mapping[str, Any] | None  # in place of the model's own

# These methods have absolute errors, so a smaller probability may have no correct digit. Each
# limit is 100 to 1000 times the error: that of `laplace_rule`, and that of rounding.
_LEAST_RELIABLE = {"laplace": 1e-8, "matrix-exponential": 1e-13}
_A = 24.0  # Abate and Whitt's constant: the aliasing error is exp(-A), and rounding grows with it
_EULER_TERMS = 16  # that are averaged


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
    parameters = ParameterMap(model, Binomial(1.0), FirstCount(True))

    def one(start: int, end: int, gap: float, events: float) -> float:
        if events * (abs(end - start) + math.sqrt(end)) > MOST_WORK:  # a rough lower bound
            raise TooCostlyError(
                f"going from {start} to {end} in time {gap:g} costs too much. Use method "
                "'diffusion'."
            )
        entries = np.array([np.nan, end]), np.array([-1, gap]), np.array([start], float)
        data, earlier = CountSequence.constant(*entries, True), np.nan
        for width in (1, 2, 4, 8, 16, 32):
            value = ForwardFilter(data, width).run(parameters).value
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


def laplace_rule(time: float, fastest: float) -> tuple[Any, Floats]:
    """Points s and weights w such that f(time) = Re Σ w F(s), to about 1e-10 of f's largest value.

    Abate and Whitt's method: the trapezoid rule on a vertical line, with Euler summation.
    """
    plain = 24 + int(3 * math.sqrt(fastest * time))
    k = np.arange(plain + _EULER_TERMS + 1)
    binomial = [math.comb(_EULER_TERMS, j) / 2**_EULER_TERMS for j in range(_EULER_TERMS + 1)]
    kept = np.concatenate([[0.5], np.ones(plain - 1), np.cumsum(binomial)[::-1]])
    return (_A + 2j * np.pi * k) / (2 * time), math.exp(_A / 2) / time * (-1.0) ** k * kept


def resolvent(birth: Floats, death: Floats, points: Any, states: Integers, rows: bool) -> Any:
    """Rows, or else columns, of (s - Q)^-1, over [size, point, state], by Thomas's algorithm."""
    below, above = (birth[:-1], death[1:]) if rows else (death[1:], birth[:-1])
    pivots = points[:, None] + (birth + death)[:, None, None]
    out = np.zeros((len(birth), len(points), len(states)), complex)
    out[states, :, np.arange(len(states))] = 1
    for z in range(1, len(birth)):
        factor = below[z - 1] / pivots[z - 1]
        pivots[z] -= factor * above[z - 1]
        out[z] += factor * out[z - 1]
    out /= pivots
    for z in range(len(birth) - 2, -1, -1):
        out[z] += above[z] / pivots[z] * out[z + 1]
    return out


def _by_diffusion(model: Model, pairs: CountPairs, values: _Values = None) -> Floats:
    """The log transition probabilities of a rounded normal. `values` has an entry for each pair."""
    starts = pairs.starts + 0.0
    moments = moments_after(model, starts, pairs.gaps, values, 0 * starts)
    return np.asarray(log_rounded_normal(pairs.ends, *moments))


def per_capita_rates(model: Model, starts: Any, values: _Values = None) -> tuple[Any, Any]:
    """The birth and death rates of each individual, at the starting sizes."""
    birth, death = model.rates_at(starts + 0.0, values)
    if np.any(birth.real * (starts == 0)):
        raise InputError(
            "the Galton-Watson approximation cannot grow from a count of 0. Use another method."
        )
    return birth / np.maximum(starts, 1), death / np.maximum(starts, 1)


def _by_galton_watson(model: Model, pairs: CountPairs, values: _Values = None) -> Floats:
    """By the linear model with the rates at the start of each gap.

    Some number m of the lineages survive, and each of them has a geometric size.
    """
    birth, death = per_capita_rates(model, pairs.starts, values)
    with np.errstate(all="ignore"):
        alpha = (birth - death) * pairs.gaps
        growth = pairs.gaps * exprel(alpha)
        logs = np.column_stack([np.log(death * growth), alpha, np.log(birth * growth), 0 * alpha])
        logs -= np.log(1 + birth * growth)[:, None]
    logs[np.isneginf(logs.real)] = -1e290  # stands for log(0), but gives 0 when multiplied by 0
    return np.array(list(map(_log_sum_over_lineages, pairs.starts, pairs.ends, logs)))


def _log_sum_over_lineages(start: int, end: int, logs: Any) -> Any:
    """Each term is linear in m times the logs, so a complex step acts at the mean of m."""
    from scipy.special import gammaln

    if start == 0 or end == 0:
        return start * logs[0] if end == 0 else -math.inf

    def log_powers(m: Any, logs: Floats) -> Any:
        dies, lives, grows, stops = logs
        return (start - m) * dies + m * (lives + stops) + (end - m) * grows

    def terms(m: Any) -> Any:
        ways = gammaln(start + 1) - gammaln(start - m + 1) + gammaln(end) - gammaln(end - m + 1)
        return ways - gammaln(m + 1) - gammaln(m) + log_powers(m, logs.real)

    # The terms are log-concave, and narrower than the root of their number. A smooth bell needs
    # only a few points to each standard deviation.
    most, reach = min(start, end), int(math.sqrt(min(start, end))) + 4
    coarse = np.append(np.arange(1, most, reach), most)
    mode = coarse[np.argmax(terms(coarse))]
    room = min(mode - reach, most - mode - reach)
    stride = max(int(math.sqrt(max(room, 0)) / 8), 1)
    lineages = np.arange(max(mode - 6 * reach, 1), min(mode + 6 * reach, most) + 1, stride)
    if not (top := (each := terms(lineages)).max()) > -1e200:
        return -math.inf
    weights = np.exp(each - top)
    total = top + math.log(stride * weights.sum())
    step = log_powers(weights @ lineages / weights.sum(), logs.imag)
    return total + 1j * step if np.iscomplexobj(logs) else total


# Each gives the log probability of each pair's end, given its start, from a model and the pairs.
# The two approximations also take an array of values for each parameter.
TRANSITIONS: dict[str, Callable[..., Floats]] = {
    "uniformisation": _by_uniformisation,
    "matrix-exponential": partial(_gap_by_gap, _by_exponential),
    "laplace": partial(_gap_by_gap, _by_laplace),
    "diffusion": _by_diffusion,
    "galton-watson": _by_galton_watson,
}
