"""Gaussian likelihoods and predictions, from the moments of the diffusion approximation."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from engine.arrays import Floats
from engine.markov.moments import moments_after
from engine.models import Model
from engine.observation import Binomial, CountDistribution, FirstCount, Start
from engine.observation.densities import log_rounded_normal
from engine.observation.series import CountPairs, CountSequence

# Neighbouring sizes of the table of rates differ by about this share. It reaches so many times the
# largest size that the counts suggest, or the last of these if it must predict beyond them.
_SPACING, _REACH, _FURTHEST = 0.04, 30, 1e15


class Predictions(NamedTuple):
    """The results of the extended Kalman filter, over [set of parameters, entry of the sequence].

    Attributes:
        mean: The mean of a count, given those before it.
        variance: Its variance.
        predicted_size: The mean of the size, given the counts before.
        predicted_variance: Its variance.
        size: The mean of the size, given that count too.
        size_variance: Its variance.
        growth: The derivative of `predicted_size` in the size at the entry before.
    """

    mean: Any
    variance: Any
    predicted_size: Any
    predicted_variance: Any
    size: Any
    size_variance: Any
    growth: Any


def log_gaussian(
    model: Model, pairs: CountPairs, values: Mapping[str, Floats] | None = None
) -> Floats:
    """The log transition probabilities of a rounded normal. `values` has an entry for each pair."""
    starts = pairs.starts + 0.0
    moments = moments_after(model, starts, pairs.gaps, values, 0 * starts)
    return np.asarray(log_rounded_normal(pairs.ends, *moments))


def gaussian_filter(
    model: Model,
    counts: CountDistribution,
    start: Start,
    sequence: CountSequence,
    values: Mapping[str, Any] | None = None,
) -> Predictions:
    """Predict each count from those before it. The results are complex.

    `values` and the parameters of `counts` and `start` are numbers, or columns with a row for each
    set of parameters.
    """
    from engine.markov.filters.gaussian_kernel import kalman_filter

    first = sequence.first_counts
    moments = (start.size(counts, first) if isinstance(start, FirstCount) else start).moments
    if np.any(is_exact := sequence.are_exact):
        moments = np.where(is_exact, first, moments[0]), np.where(is_exact, 0, moments[1])
    p, curvature = counts.p, counts.curvature
    highest = np.max(np.real(moments[0])), sequence.largest / np.min(np.real(p))
    top = min(
        _FURTHEST if np.isnan(sequence.counts[-1]) else _REACH * (max(highest) + 10), model.largest
    )
    grid = np.expm1(np.linspace(0, math.log1p(top), math.ceil(math.log1p(top) / _SPACING)))
    birth, death = model.rates_at(grid[None], values)
    sets = max(len(birth), *(np.size(x) for x in (counts.parameters | start.parameters).values()))

    def stacked(parts: tuple[Any, ...], width: int) -> Any:
        out = np.empty((sets, len(parts), width), complex)
        for i, part in enumerate(parts):
            out[:, i] = part
        return out

    with np.errstate(all="ignore"):
        rates = stacked((birth - death, birth + death), len(grid))
        line = rates.real[..., :1] + np.diff(rates.real[..., [0, -1]]) * (grid / grid[-1])
        is_linear = (np.abs(rates.real - line) <= 1e-10 * rates.real[:, 1:]).all(axis=(1, 2))
        noise = stacked((p, counts.variance(1.0) - curvature, curvature), 1)[..., 0]
        least = counts.least_size(sequence.counts)
        mean, variance, *after = kalman_filter(
            *(grid, rates, is_linear, noise, stacked(moments, len(first))),
            *(sequence.gaps, sequence.counts, least, float(model.largest), not counts.is_bounded),
        )
        spread = counts.predicted_variance(mean, variance)
        return Predictions(p * mean, spread, mean, variance, *after)


def size_moments(model: Model, starts: Floats, gap: float) -> tuple[Floats, Floats]:
    """The mean and the variance of the size, a time after each of some known sizes."""
    starts, which = np.unique(starts, return_inverse=True)
    gaps, missed = np.tile([-1.0, gap], len(starts)), np.full(2 * len(starts), np.nan)
    sequence = CountSequence(missed, gaps, starts)
    found = gaussian_filter(model, Binomial(1.0), FirstCount(True), sequence)
    return found.size[0, 1::2].real[which], found.size_variance[0, 1::2].real[which]
