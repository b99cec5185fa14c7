"""Summaries of replicates with their Monte Carlo errors, and what the information predicts.

Replicates lie along the first axis. A NaN among them is left out, and with too few left the
summary or its error is NaN.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from popdesign.engine.arrays import Floats
from popdesign.engine.inference.studies.refits import Outcome
from popdesign.engine.information.matrices import SINGULAR, standard_errors
from popdesign.engine.models import Model
from popdesign.engine.models.growth import growth_rate


class Summary(NamedTuple):
    """A number for each column, and its standard error."""

    value: Floats
    error: Floats


def mean(samples: Floats) -> Summary:
    """The plain mean."""
    count = _count(samples)
    with np.errstate(invalid="ignore", divide="ignore"):
        value = np.nansum(samples, axis=0) / count
        variance = np.nansum((samples - value) ** 2, axis=0) / (count - 1)
        return Summary(value, np.sqrt(variance / count))


def root_mean_square(samples: Floats) -> Summary:
    """The root mean square, with its error by the delta method."""
    square, error = mean(samples**2)
    with np.errstate(invalid="ignore"):
        return Summary(np.sqrt(square), error / (2 * np.sqrt(square)))


def share(samples: Floats) -> Summary:
    """The proportion of ones. Its error is half of Wilson's interval, which is never 0."""
    value, count = mean(samples).value, _count(samples)
    return Summary(value, np.sqrt(count * value * (1 - value) + 0.25) / (count + 1))


def median(samples: Floats) -> Summary:
    """The median. Its error is a quarter of the range between ranks two standard errors away."""
    count = _count(samples)
    ranked = np.sort(np.concatenate([samples, np.full((1, *count.shape), np.nan)]), axis=0)

    def at(rank: Floats) -> Floats:
        within = rank.clip(0, np.maximum(count - 1, 0)).astype(int)
        return np.asarray(np.take_along_axis(ranked, within[None], axis=0)[0])

    middle, reach = (count - 1) / 2, np.sqrt(count)
    with np.errstate(invalid="ignore"):
        error = (at(np.rint(middle + reach)) - at(np.rint(middle - reach))) / 4
    value = (at(np.floor(middle)) + at(np.ceil(middle))) / 2
    return Summary(value, np.where(count > 1, error, np.nan))


def worst_median(samples: Floats) -> Summary:
    """The median, with every infinite sample on the side that takes it furthest from 0."""
    up, down = (median(np.where(np.isinf(samples), end, samples)) for end in (np.inf, -np.inf))
    is_up = np.abs(up.value) >= np.abs(down.value)
    return Summary(np.where(is_up, up.value, down.value), np.where(is_up, up.error, down.error))


def ratios(values: Floats) -> Floats:
    """The ratio of each entry along the last axis to each other, or NaN if both are infinite."""
    with np.errstate(all="ignore"):
        return values[..., :, None] / values[..., None, :]


def predicted_covariance(information: Floats) -> Floats:
    """The inverse of the information, or infinity if that is singular. NaN stays."""
    if np.isnan(information).any():
        return np.full(information.shape, np.nan)
    scale = np.sqrt(np.outer(np.diag(information), np.diag(information)))
    if not (scale > 0).all() or np.linalg.eigvalsh(information / scale)[0] < SINGULAR:
        return np.full(information.shape, np.inf)
    return np.asarray(np.linalg.inv(information / scale) / scale)


def predicted_errors(information: Floats, combinations: Floats) -> Floats:
    """The standard error of each combination. Some may be identified where others are not."""
    if np.isnan(information).any():
        return np.full(len(combinations), np.nan)
    return standard_errors(information, combinations)


def ellipse_area(covariance: Floats, level: float) -> float:
    """The area of the Wald region: a length for one unknown, and a volume for over two."""
    from scipy.special import chdtri

    if not np.isfinite(covariance).all():
        return float(covariance.max())
    half = len(covariance) / 2
    ball = (math.pi * chdtri(len(covariance), 1 - level)) ** half / math.gamma(half + 1)
    return float(ball * np.sqrt(np.linalg.det(covariance)))


def normal_reach(level: float) -> float:
    """How many standard errors an interval spans on each side."""
    from scipy.special import ndtri

    return float(ndtri((1 + level) / 2))


def _count(samples: Floats) -> Floats:
    return np.asarray((~np.isnan(samples)).sum(axis=0), float)


def growth_estimates(model: Model, unknowns: Sequence[str], estimates: Floats) -> Floats:
    """The growth rate at estimates of the unknowns, which lie along the last axis. NaN stays."""

    def rate(values: Floats) -> float:
        own = {n: x for n, x in zip(unknowns, values.tolist(), strict=True) if n in model.values}
        return np.nan if np.isnan(values).any() else growth_rate(model.replace(**own))

    return np.apply_along_axis(rate, -1, estimates)


def determines_growth(
    outcomes: Floats, counts: Floats, information: Floats, predicted: Floats
) -> NDArray[np.bool_]:
    """Say for each replicate of some designs whether its estimate of the growth rate is of use.

    `predicted` is the standard error of the growth rate, for each design.
    A flat fit is usually a mishap, and its estimate is arbitrary. But where the unknowns are
    confounded every fit lies on a ridge, along which an identified growth rate stays the same.
    There the mishap to leave out is that nobody was ever counted.
    """
    designs = information.reshape(-1, *information.shape[-2:])
    is_confounded = np.array([np.isinf(predicted_covariance(one)).any() for one in designs])
    has_ridge = is_confounded.reshape(predicted.shape) & np.isfinite(predicted)
    is_seen = (counts > 0).any(axis=(-1, -2))
    is_on_ridge = (outcomes == Outcome.FLAT) & is_seen & has_ridge[..., None]
    return np.asarray((outcomes <= Outcome.BOUNDARY) | is_on_ridge)
