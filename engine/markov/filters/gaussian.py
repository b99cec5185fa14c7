"""Gaussian likelihoods and predictions, from the moments of the diffusion approximation."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.markov.filters.sequence import CountSequence
from popdesign.engine.models import Model
from popdesign.engine.observation import Binomial, FirstCount
from popdesign.engine.study.parameters import ParameterMap

_SPACING = 0.04  # the share by which neighbouring sizes of the table of rates differ
_REACH = 30  # The table reaches so many times the largest size that the counts suggest,
_FURTHEST = 1e15  # or this size, if it must predict beyond them.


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


def gaussian_filter(
    parameters: ParameterMap, sequence: CountSequence, values: Mapping[str, Any]
) -> Predictions:
    """Predict each count from those before it. The results are complex.

    `values` replace some of the parameters. They are columns, with a row for each set.
    """
    from popdesign.engine.markov.filters.gaussian_kernel import kalman_filter

    model, first, exact = parameters.model, sequence.first_counts, sequence.are_exact
    sets, segments = max(map(len, values.values()), default=1), len(sequence.covariates)
    is_start = sequence.gaps < 0
    counts, start, own = sequence.resolve(parameters, values)
    at_first, start = sequence.select(counts, is_start), sequence.select(start, is_start)
    moments = (start.size(at_first, first) if isinstance(start, FirstCount) else start).moments
    if np.any(exact):
        moments = np.where(exact, first, moments[0]), np.where(exact, 0, moments[1])
    p, curvature = counts.p, counts.curvature
    largest = np.fmax.reduce(sequence.counts, initial=first.max())
    highest = max(np.max(np.real(moments[0])), largest / np.min(np.real(p)))
    reach = _FURTHEST if np.isnan(sequence.counts[-1]) else _REACH * (highest + 10)
    top = min(reach, model.largest)
    grid = np.expm1(np.linspace(0, math.log1p(top), math.ceil(math.log1p(top) / _SPACING)))
    own = {name: x[..., None] if isinstance(x, np.ndarray) else x for name, x in own.items()}
    birth, death = model.rates_at(grid[None, None], own)

    def stacked(parts: tuple[Any, ...], axis: int, *shape: int) -> Any:
        out = np.empty((sets, *shape), complex)
        for i, part in enumerate(parts):
            out[(slice(None),) * axis + (i,)] = part
        return out

    with np.errstate(all="ignore"):
        rates = stacked((birth - death, birth + death), 2, segments, 2, len(grid))
        line = rates.real[..., :1] + np.diff(rates.real[..., [0, -1]]) * (grid / grid[-1])
        is_linear = (np.abs(rates.real - line) <= 1e-10 * rates.real[:, :, 1:]).all(axis=(2, 3))
        noise = stacked((p, counts.variance(1.0) - curvature, curvature), 2, segments, 3)
        mean, variance, *after = kalman_filter(
            *(grid, rates, is_linear, noise, stacked(moments, 1, 2, len(first))),
            *(*sequence.pieces, sequence.segments, sequence.counts),
            *(counts.least_size(sequence.counts), float(model.largest), not counts.is_bounded),
        )
        counts = sequence.select(counts, slice(None))
        spread = counts.predicted_variance(mean, variance)
        return Predictions(counts.p * mean, spread, mean, variance, *after)


def size_moments(model: Model, starts: Floats, gap: float) -> tuple[Floats, Floats]:
    """The mean and the variance of the size, a time after each of some known sizes."""
    starts, which = np.unique(starts, return_inverse=True)
    gaps, missed = np.tile([-1.0, gap], len(starts)), np.full(2 * len(starts), np.nan)
    sequence = CountSequence.constant(missed, gaps, starts, True)
    found = gaussian_filter(ParameterMap(model, Binomial(1.0), FirstCount(True)), sequence, {})
    return found.size[0, 1::2].real[which], found.size_variance[0, 1::2].real[which]
