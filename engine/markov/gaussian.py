"""Gaussian likelihoods, from the moments of the diffusion approximation."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from engine.arrays import Floats
from engine.markov.moments import moments_after
from engine.models import Model
from engine.observation import CountDistribution, InitialSize
from engine.observation.series import CountPairs, Series


def log_gaussian(
    model: Model, pairs: CountPairs, values: Mapping[str, Floats] | None = None
) -> Floats:
    """The log transition probabilities of a rounded normal. `values` has an entry for each pair."""
    starts = pairs.starts + 0.0
    moments = moments_after(model, starts, pairs.gaps, values, 0 * starts)
    return np.asarray(_log_rounded(pairs.ends, *moments))


def gaussian_filter(
    model: Model,
    counts: CountDistribution,
    data: Sequence[Series],
    initial: InitialSize,
    values: Mapping[str, Floats] | None = None,
) -> tuple[Floats, Floats, Floats]:
    """The log-likelihood by the extended Kalman filter, and the last size's mean and variance.

    `counts.p`, `values` and the results have an entry for each set of parameters.
    """
    p = np.atleast_1d(counts.p)
    total = 0 * p
    for series in data:
        start = initial(counts, float(series.counts[0]))
        mean, variance = (np.full(len(p), moment) for moment in start.moments)
        for gap, count in zip(np.diff(series.times), series.counts[1:], strict=True):
            mean, variance = moments_after(model, mean, gap, values, variance)
            with np.errstate(all="ignore"):
                count_variance = p**2 * variance + counts.variance(mean) + 1e-12
                total = total + _log_rounded(count, p * mean, count_variance)
                gain = p * variance / count_variance
                mean = np.maximum(mean + gain * (count - p * mean), counts.least_size(count))
                variance = variance * (1 - p * gain)
    return total, mean, variance


def _log_rounded(counts: Any, mean: Any, variance: Any) -> Any:
    """The log probability that a normal variable rounds to each count.

    log_ndtr loses a complex step, so the step is carried by the chain rule.
    """
    from scipy.special import log_ndtr

    with np.errstate(all="ignore"):
        residual, deviation = counts - mean, np.sqrt(variance + 1e-12)
        distance = residual * np.copysign(1, residual.real)
        ends = [(half - distance) / deviation for half in (0.5, -0.5)]
        near, far = (log_ndtr(end.real) for end in ends)
        log_mass = near + np.log(-np.expm1(far - near))
        if not np.iscomplexobj(residual):
            return log_mass
        rise, fall = (end.imag * np.exp(-(end.real**2) / 2 - log_mass) for end in ends)
        return log_mass + 1j * (rise - fall) / math.sqrt(2 * math.pi)
