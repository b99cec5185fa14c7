"""Summaries of replicates with their Monte Carlo errors, and what the information predicts.

Replicates lie along the first axis. A NaN among them is left out, and with too few left the
summary or its error is NaN.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np

from engine.arrays import Floats

_SINGULAR = 1e-11


class Summary(NamedTuple):
    """A number for each column, and its standard error."""

    value: Floats
    error: Floats


def mean(samples: Floats) -> Summary:
    """The plain mean."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        error = np.nanstd(samples, axis=0, ddof=1) / np.sqrt(_count(samples))
        return Summary(np.nanmean(samples, axis=0), error)


def root_mean_square(samples: Floats) -> Summary:
    """Its error is by the delta method."""
    square, error = mean(samples**2)
    with np.errstate(invalid="ignore"):
        return Summary(np.sqrt(square), error / (2 * np.sqrt(square)))


def share(samples: Floats) -> Summary:
    """Of ones among zeros. The error is half of Wilson's interval, which never shrinks to 0."""
    value, count = mean(samples).value, _count(samples)
    return Summary(value, np.sqrt(count * value * (1 - value) + 0.25) / (count + 1))


def median(samples: Floats) -> Summary:
    """Its error is a quarter of the interval between the ranks two standard errors away."""
    if not (count := int(_count(samples).min())):
        return Summary(*np.full((2, *samples.shape[1:]), np.nan))
    reach = min(count**-0.5, 0.5)
    low, high = np.nanquantile(samples, [0.5 - reach, 0.5 + reach], axis=0, method="inverted_cdf")
    with np.errstate(invalid="ignore"):
        return Summary(
            np.nanmedian(samples, axis=0), (high - low) / 4 if count > 1 else low * np.nan
        )


def ratios(value: Floats, error: Floats) -> Summary:
    """Of each of some independent summaries to each other. NaN if either is infinite."""
    value, own = np.where(np.isinf(value), np.nan, value), np.eye(len(value))
    with np.errstate(all="ignore"):
        ratio, relative = value[:, None] / value, error / value
        return Summary(ratio, ratio * np.hypot(relative[:, None], relative) * (1 - own))


def predicted_covariance(information: Floats) -> Floats:
    """The inverse; infinite if some mix of the unknowns gets no information."""
    scale = np.sqrt(np.outer(np.diag(information), np.diag(information)))
    if not (scale > 0).all() or np.linalg.eigvalsh(information / scale)[0] < _SINGULAR:
        return np.full(information.shape, np.inf)
    return np.asarray(np.linalg.inv(information / scale) / scale)


def ellipse_area(covariance: Floats, level: float) -> float:
    """Of the asymptotic region: a length for one unknown, and a volume for over two."""
    from scipy.special import chdtri

    if not np.isfinite(covariance).all():
        return math.inf
    half = len(covariance) / 2
    ball = (math.pi * chdtri(len(covariance), 1 - level)) ** half / math.gamma(half + 1)
    return float(ball * np.sqrt(np.linalg.det(covariance)))


def normal_reach(level: float) -> float:
    """How many standard errors an interval spans on each side."""
    from scipy.special import ndtri

    return float(ndtri((1 + level) / 2))


def _count(samples: Floats) -> Floats:
    return np.asarray((~np.isnan(samples)).sum(axis=0), float)
