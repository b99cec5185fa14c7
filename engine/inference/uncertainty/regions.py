"""Likelihood-ratio intervals and regions, where 2 [l(estimate) - l] is within a χ² quantile."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from engine.arrays import Floats
from engine.errors import InputError, warn_inaccurate
from engine.inference.estimators.diagnostics import NEAR_ZERO
from engine.inference.fitting import Fit
from engine.inference.likelihoods.likelihood import Likelihood
from engine.inference.parameters.search import Optimum, restart_near_zero, search
from engine.inference.uncertainty.importance import sample_region
from engine.quantities import Quantity, generator

LEVEL = Quantity("level", "the confidence level", 0.01, 0.9999)
# These and the steps along a profile were set by trial, trading refits against missed ends.
# tests/engine/test_uncertainty.py and test_refits.py check ends and areas against plain formulas.
# A profile that is still high this far from the estimate, in theta, is taken to have no end.
_FURTHEST = 12.0
# An unknown that has stalled near 0 is restarted this far below the largest entry of theta.
_RESTART = 3
# The points in each round of importance sampling. They give an area to about 2%.
_ROUNDS = (500,) * 5 + (4000,)


@dataclass(frozen=True, eq=False)
class Region:
    """A joint confidence region for all the unknowns, as `likelihood_region` returns it.

    Attributes:
        area: Its area. That is a length for one unknown, and a volume for more than two.
        area_error: The Monte Carlo standard error of the area. It is infinite if the region could
            not be followed to its end.
        points: The sampled points that fell inside, with a column for each unknown.
        level: The confidence level.

    Examples:
        >>> import popdesign
        >>> path = popdesign.Series([0, 1, 3, 4], [0, 1, 2, 3])
        >>> result = popdesign.fit(popdesign.Poisson, path, transition="continuous")
        >>> region = popdesign.likelihood_region(result, level=0.9)
        >>> region.level, region.points.shape[1], region.area_error < 0.05 * region.area
        (0.9, 1, True)
    """

    area: float
    area_error: float
    points: Floats
    level: float


class Endpoint(NamedTuple):
    """An end of a profile interval, with the last theta that was found inside it."""

    value: float
    theta: Floats


def profile_intervals(result: Fit, level: float = 0.95) -> dict[str, tuple[float, float]]:
    """Compute a profile-likelihood confidence interval for each unknown.

    An interval holds the values that a likelihood-ratio test accepts when the other unknowns are
    refitted. Unlike a standard error, it also has a meaning at a boundary and on a ridge.

    Args:
        result: A converged fit by maximum likelihood or by EM.
        level: The confidence level.

    Returns:
        The lower and upper end for each unknown, by name. An end that is never reached is 0 or
        infinity.

    Raises:
        InputError: If the fit is not a maximum of the likelihood.

    Examples:
        >>> import popdesign
        >>> result = popdesign.fit(popdesign.Poisson, popdesign.Series([0, 4, 10], [0, 14, 25]))
        >>> [round(end, 1) for end in popdesign.profile_intervals(result)["lam"]]
        [1.6, 3.6]
    """
    cutoff = likelihood_cutoff(result, level, 1)
    return {
        name: (profile_end(result, i, -1, cutoff).value, profile_end(result, i, 1, cutoff).value)
        for i, name in enumerate(result.estimates)
    }


def likelihood_region(result: Fit, level: float = 0.95, *, seed: int = 0) -> Region:
    """Find the joint likelihood-ratio confidence region of the unknowns, and its area.

    The area is estimated by importance sampling, from a proposal that the cross-entropy method
    adapts. There is a warning if it is poorly known, as it is for a region without an end.

    Args:
        result: A converged fit by maximum likelihood or by EM.
        level: The confidence level.
        seed: The seed of the random numbers.

    Returns:
        The area with its standard error, and points inside the region.

    Raises:
        InputError: If the fit is not a maximum of the likelihood, or has an equality constraint.

    Examples:
        >>> import popdesign
        >>> result = popdesign.fit(popdesign.PureDeath, popdesign.Series([0, 1, 2], [40, 21, 9]))
        >>> round(popdesign.likelihood_region(result).area, 1)
        0.5
    """
    likelihood, estimate = result.internals.likelihood, np.exp(result.internals.theta)
    if likelihood.space.equalities:
        raise InputError("under an equality a region has no area. Make a parameter known instead.")
    cutoff = likelihood_cutoff(result, level, len(estimate))
    area, error, points = sample_region(
        likelihood, cutoff, estimate, rough_covariance(result, cutoff), _ROUNDS, generator(seed)
    )
    if not error < 0.1 * area:
        warn_inaccurate("the region's area is poorly known, and may be infinite. Give bounds.")
    return Region(area, error, points, level)


def rough_covariance(result: Fit, cutoff: float) -> Floats:
    """The fit's covariance, stretched along the profile of each unknown without an error."""
    estimate, covariance = np.exp(result.internals.theta), np.nan_to_num(result.covariance)
    for index in np.flatnonzero(np.isnan(np.diag(result.covariance))).tolist():
        reach = np.exp(profile_end(result, index, 1, cutoff).theta) - estimate
        covariance += np.outer(reach, reach) / 4
        covariance[index, index] += (estimate[index] / 10) ** 2
    return covariance


def likelihood_cutoff(result: Fit, level: float, freedom: int) -> float:
    """The lowest log-likelihood in a region for this many unknowns."""
    from scipy.special import chdtri

    if result.estimator not in ("likelihood", "em") or not result.converged:
        raise InputError(
            "likelihood ratios need a converged maximum of the likelihood. Use the default "
            "estimator."
        )
    return result.log_likelihood - float(chdtri(freedom, 1 - LEVEL.check(level))) / 2


def profile_at(likelihood: Likelihood, index: int, at: float, start: Floats) -> Optimum:
    """The best fit with one entry of theta held fixed."""
    pinned = likelihood.space.pinned(index, at)
    found = search(likelihood, pinned, start)
    is_near_zero = (found.theta < pinned.low + NEAR_ZERO) & (pinned.low < pinned.high)
    return restart_near_zero(likelihood, pinned, found, is_near_zero, found.theta.max() - _RESTART)


def _extrapolated(path: list[Floats], index: int, at: float) -> Floats:
    """Starts for a refit: the last theta, and its extrapolations in theta and in the unknowns."""
    first, last = path[0], path[-1]
    if abs(last[index] - first[index]) < 1e-6:
        return last[None]

    def extended(first: Floats, last: Floats, to: float) -> Floats:
        return last + (last - first) * float((to - last[index]) / (last[index] - first[index]))

    plain = extended(np.exp(first), np.exp(last), math.exp(at))
    return np.array([last, extended(first, last, at), np.log(plain.clip(1e-300))])


def profile_end(
    result: Fit, index: int, side: int, cutoff: float, start: Floats | None = None
) -> Endpoint:
    """Step out from the estimate or from `start` until the end is bracketed, and then find it."""
    from scipy.optimize import brentq

    _, likelihood, estimate, *_ = result.internals
    space, inside = likelihood.space, [estimate] if start is None else [estimate, start]
    origin, bound = inside[-1][index], (space.low if side < 0 else space.high)[index]

    @functools.cache  # a second look starts elsewhere, and might change the sign of a bracket's end
    def excess(at: float) -> float:
        starts = space.pinned(index, at).clip(_extrapolated(inside[-2:], index, at))
        value, theta = profile_at(likelihood, index, at, starts[likelihood.values(starts).argmax()])
        if value > cutoff:
            inside.append(theta)
        return max(value - cutoff, -1e3)

    error = result.standard_errors[space.names[index]]
    last, step = origin, min(error / math.exp(origin), 0.4) if error else 0.4
    # From a rate near 0, the way up is long.
    furthest = _FURTHEST * (3 if error is None and side > 0 else 1)
    while side * (bound - last) > 0 and abs(last - origin) < furthest:
        at = last + side * min(step, abs(bound - last))
        if excess(at) < 0:
            end = brentq(excess, last, at, xtol=1e-3 * step) if excess(last) > 0 else last
            # A jump is where the likelihood grew too costly to compute, and is no end.
            if abs(excess(end)) < 0.1:
                return Endpoint(math.exp(end), inside[-1])
            break
        last, step = at, min(1.5 * step, 1.5)
    is_near = side < 0 or bound < origin + math.log(1e3)
    if last == bound and math.exp(bound) > 1e-7 and is_near:
        return Endpoint(math.exp(bound), inside[-1])
    return Endpoint(0.0 if side < 0 else math.inf, inside[-1])
