"""The sizes and the values of a count that the exact method follows, for a given tolerance.

The sizes are truncated to a range that is hardly ever left. Where a count cannot tell neighbouring
sizes apart, everything that is summed is smooth in the size, and so the sizes are thinned.
"""

import math

import numpy as np

from engine.arrays import Floats, Integers
from engine.information.base import Experiment
from engine.markov.grid import covering, thinned
from engine.markov.truncation import size_range

# These were set by trial, and benchmarks/everyday checks the errors that they lead to.
# At these tolerances, the spacing is these multiples of the standard deviation to be resolved.
_TOLERANCES, _SPACINGS = (1e-11, 1e-3, 1e-2), (0.045, 0.52, 0.7)
# A small spacing changes by a large share at a time, which costs accuracy. So it is halved where
# that deviation is this many individuals.
_SMALL_DEVIATION = 2.0
# Recounts sharpen what must be resolved: the variance falls as this power of the number of counts.
_RECOUNT_POWER, _COUNT_VARIANCE = 0.3, 1.5
# Where the population grows, this share of the rates over the growth is a variance to resolve.
_GROWTH_VARIANCE = 0.35
# A perfect count sees the chain itself, whose errors no noise smooths away.
_PERFECT_VARIANCE = 0.3
# The spacing grows by 1 for every so many sizes from a kink in the rates, or from the ceiling.
_RAMP = 5
# No count is taken to have a larger relative error than this, when its spacing is chosen.
_NOISIEST = 0.2
# No stencil reaches further beyond the range than this many roots of the size.
_MARGIN = 12
# A rate has a kink where its fourth difference, times the size squared, is this share of the rates.
_KINK = 0.2


def tail_probability(rtol: float) -> float:
    """What may be cut off. Its scores grow with the logarithm of its probability."""
    return rtol / (1 + math.log(rtol) ** 2)


def followed_sizes(
    experiment: Experiment, n: int, rtol: float, least_gap: float
) -> Integers | None:
    """Return the sizes for n counts, or None if they run too high.

    Perfect counts need a grid that resolves the change over `least_gap`.
    """
    model, initial = experiment.model, experiment.observation.initial
    if (ends := size_range(model, initial, experiment.horizon, tail_probability(rtol))) is None:
        return None
    low, high = (
        end + side * int(_MARGIN * end**0.5) for end, side in zip(ends, (-1, 1), strict=True)
    )
    every = np.arange(low := max(low, 0), min(high, model.largest) + 1.0)
    (birth,), (death,) = model.rate_table(every)
    counts, total = experiment.observation.counts, birth + death
    slope = np.gradient(birth - death) if len(every) > 1 else np.zeros(1)
    if counts.is_perfect:
        # This is the variance of an Ornstein-Uhlenbeck process with the local rates.
        pull = 2 * np.abs(slope) + 1e-100
        variance = _PERFECT_VARIANCE * total * -np.expm1(-pull * least_gap) / pull
    else:
        variance = _COUNT_VARIANCE * counts.variance(every) / counts.p**2 / n**_RECOUNT_POWER
    # However poor the counts, growth magnifies a difference in size until later ones can see it.
    magnified = _GROWTH_VARIANCE * total / slope.clip(1e-100)
    spacings = _spacings(np.min([variance, magnified, every], axis=0), rtol)
    bend, inner = np.abs(np.diff(birth, 4)) + np.abs(np.diff(death, 4)), slice(2, -2)
    kinks = every[inner][bend * every[inner] ** 2 > _KINK * total[inner]]
    kinks = np.concatenate([[-np.inf], kinks, [model.largest]])
    after = kinks.searchsorted(every)
    distances = np.minimum(kinks[after] - every, every - kinks[after - 1])
    return covering(thinned(low, np.minimum(spacings, distances / _RAMP)), *ends)


def followed_counts(experiment: Experiment, sizes: Integers, rtol: float) -> Integers:
    """Return the values of an imperfect count that stand for all."""
    counts, low, high = experiment.observation.counts, int(sizes[0]), int(sizes[-1])
    probability = tail_probability(rtol)
    below = math.sqrt(-2 * math.log(probability)) * (2 + math.sqrt(counts.variance(low)))
    least = max(int(counts.p * low - below), 0)
    every = np.arange(least, counts.largest_count(high, probability) + 1)
    # However noisy a count is, its probability has a power of the count that must be resolved.
    variances = np.minimum(counts.variance(every / counts.p), every + (_NOISIEST * every) ** 2)
    # A population at its ceiling gives a count that is smooth only where it is far from that.
    room = experiment.model.largest - every if counts.is_bounded else np.inf
    return thinned(least, np.minimum(_spacings(variances, rtol), room / _RAMP))


def _spacings(variances: Floats, rtol: float) -> Floats:
    factor = math.exp(np.interp(math.log(rtol), np.log(_TOLERANCES), np.log(_SPACINGS)))
    return np.asarray(factor * variances / (np.sqrt(variances) + _SMALL_DEVIATION))
