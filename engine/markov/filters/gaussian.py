"""Gaussian likelihoods and predictions, from the moments of the diffusion approximation."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.markov.filters.sequence import CountSequence
from popdesign.engine.models import Model
from popdesign.engine.observation import Binomial, CountDistribution, FirstCount
from popdesign.engine.study.parameters import ParameterMap

_SPACING = 0.04  # the share by which neighbouring sizes of the table of rates differ
_FEW_POINTS = 5  # Many segments are first tried on so few sizes, which do for linear rates.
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


class MomentTables(NamedTuple):
    """What the kernels that follow moments take, for many sets of parameters.

    Attributes:
        grid: The sizes at which the rates are tabulated.
        rates: Births less deaths and their sum, over [set, segment, 2, grid].
        is_linear: Whether both are linear in the size, over [set, segment].
        noise: p, a and b over [set, entry], where a count of z has the variance a z + b z².
        initial: The mean and the variance of the size, over [set, 2, series].
    """

    grid: Floats
    rates: Any
    is_linear: Any
    noise: Any
    initial: Any


def moment_tables(
    parameters: ParameterMap, sequence: CountSequence, values: Mapping[str, Any]
) -> tuple[MomentTables, CountDistribution]:
    """The tables, and the distribution of the counts.

    `values` replace some of the parameters. They are columns, with a row for each set.
    """
    model, first, exact = parameters.model, sequence.first_counts, sequence.are_exact
    sets, segments = max(map(len, values.values()), default=1), sequence.segments
    is_start = sequence.gaps < 0
    counts, start = sequence.laws(parameters, values)
    at_first, start = counts.take(is_start), start.take(is_start)
    moments = (start.size(at_first, first) if isinstance(start, FirstCount) else start).moments
    if np.any(exact):
        moments = np.where(exact, first, moments[0]), np.where(exact, 0, moments[1])
    p, curvature = counts.p, counts.curvature
    largest = np.fmax.reduce(sequence.counts, initial=first.max())
    highest = max(np.max(np.real(moments[0])), largest / np.min(np.real(p)), sequence.added.max())
    reach = _FURTHEST if np.isnan(sequence.counts[-1]) else _REACH * (highest + 10)
    end = math.log1p(min(reach, model.largest, _FURTHEST))
    own = sequence.rates(parameters, values)
    own = {name: x[..., None] if isinstance(x, np.ndarray) else x for name, x in own.items()}

    def stacked(parts: tuple[Any, ...], axis: int, *shape: int) -> Any:
        out = np.empty((sets, *shape), complex)
        for i, part in enumerate(parts):
            out[(slice(None),) * axis + (i,)] = part
        return out

    with np.errstate(all="ignore"):
        for points in (*[_FEW_POINTS] * (segments > 1), math.ceil(end / _SPACING)):
            grid = np.expm1(np.linspace(0, end, points))
            birth, death = model.rates_at(grid[None, None], own)
            rates = stacked((birth - death, birth + death), 2, segments, 2, len(grid))
            line = rates.real[..., :1] + np.diff(rates.real[..., [0, -1]]) * (grid / grid[-1])
            is_near = np.abs(rates.real - line) <= 1e-10 * rates.real[:, :, 1:]
            if (is_linear := is_near.all(axis=(2, 3))).all():
                break
        noise = stacked((p, counts.variance(1.0) - curvature, curvature), 2, len(is_start), 3)
    return MomentTables(grid, rates, is_linear, noise, stacked(moments, 1, 2, len(first))), counts


def gaussian_filter(
    parameters: ParameterMap, sequence: CountSequence, values: Mapping[str, Any]
) -> Predictions:
    """Predict each count from those before it, at the `values` of `moment_tables`, in complex."""
    from popdesign.engine.markov.filters.gaussian_kernel import kalman_filter

    tables, counts = moment_tables(parameters, sequence, values)
    with np.errstate(all="ignore"):
        mean, variance, *after = kalman_filter(
            *(*tables, *sequence.pieces, sequence.added, sequence.counts),
            counts.least_size(sequence.counts),
            *(float(parameters.model.largest), not counts.is_bounded),
        )
        spread = counts.predicted_variance(mean, variance)
        return Predictions(counts.p * mean, spread, mean, variance, *after)


def size_moments(model: Model, starts: Floats, gap: float) -> tuple[Floats, Floats]:
    """The mean and the variance of the size, a time after each of some known sizes."""
    starts, which = np.unique(starts, return_inverse=True)
    gaps, missed = np.tile([-1.0, gap], len(starts)), np.full(2 * len(starts), np.nan)
    sequence = CountSequence.constant(missed, gaps, starts, True)
    found = gaussian_filter(ParameterMap(model, Binomial(1.0), FirstCount(True)), sequence, {})
    return found.size[0, 1::2].real[which], found.size_variance[0, 1::2].real[which]
