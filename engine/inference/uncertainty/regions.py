"""Likelihood-ratio intervals and regions, where 2 [l(estimate) - l] is within a χ² quantile."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from engine.arrays import Floats
from engine.errors import InputError, warn_inaccurate
from engine.inference.estimators.diagnostics import SUNK
from engine.inference.fitting import Fit
from engine.inference.likelihoods.likelihood import Likelihood
from engine.inference.parameters.search import maximise
from engine.inference.uncertainty.importance import sample_region
from engine.quantities import Quantity, generator

LEVEL = Quantity("level", "the confidence level", 0.01, 0.9999)
# A profile that is still high this far from the estimate, in x, is taken to have no end.
_FURTHEST = 12.0
_ROUNDS = (500,) * 5 + (4000,)


@dataclass(frozen=True, eq=False)
class Region:
    """A joint confidence region for all the unknowns.

    Attributes:
        area: Its area; with more than two unknowns, its volume.
        area_error: The standard error of that.
        points: The sampled points that fell inside, a row each.
        level: The confidence level.
    """

    area: float
    area_error: float
    points: Floats
    level: float


class Endpoint(NamedTuple):
    """Of a profile interval, with the last x that was found inside it."""

    value: float
    theta: Floats


def profile_intervals(result: Fit, level: float = 0.95) -> dict[str, tuple[float, float]]:
    """For each unknown, the values that the best fit of the others keeps plausible.

    They hold at boundaries and on ridges too. An end that is never reached is 0 or infinity.
    """
    cutoff = likelihood_cutoff(result, level, 1)
    return {
        name: (profile_end(result, i, -1, cutoff).value, profile_end(result, i, 1, cutoff).value)
        for i, name in enumerate(result.estimates)
    }


def likelihood_region(result: Fit, level: float = 0.95, *, seed: int = 0) -> Region:
    """The region and its area, by importance sampling with a proposal that cross-entropy fits."""
    likelihood, estimate = result._likelihood, np.exp(result._theta)
    if any(constraint.is_equality for constraint in likelihood.space.constraints):
        raise InputError("under an equality a region has no area. Make a parameter known instead.")
    cutoff = likelihood_cutoff(result, level, len(estimate))
    area, error, points = sample_region(
        likelihood, cutoff, estimate, rough_covariance(result, cutoff), _ROUNDS, generator(seed)
    )
    if not error < 0.1 * area:
        message = "the region's area is poorly known, and may be infinite. Give bounds."
        warn_inaccurate(message)
    return Region(area, error, points, level)


def rough_covariance(result: Fit, cutoff: float) -> Floats:
    """The fit's own, stretched along the profile of each unknown that has no standard error."""
    estimate, covariance = np.exp(result._theta), np.nan_to_num(result.covariance)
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


def profile_at(
    likelihood: Likelihood, index: int, at: float, start: Floats
) -> tuple[float, Floats]:
    """The best fit with one x held. An unknown that has sunk to 0 gets a chance to rise again."""
    pinned = likelihood.space.pinned(index, at)
    value, theta = maximise(likelihood, pinned, start)
    sunk = (theta < likelihood.space.low + SUNK) & (np.arange(len(theta)) != index)
    if sunk.any() and (sunk := sunk & (likelihood(theta)[1] > 0)).any():
        again = maximise(likelihood, pinned, np.where(sunk, theta.max() - 3, theta))
        return max((value, theta), again, key=lambda pair: pair[0])
    return value, theta


def _onward(trail: list[Floats], index: int, at: float) -> Floats:
    """The trail's last x; and where it would reach `at`, if straight in x or in the unknowns."""
    first, last = trail[0], trail[-1]
    if abs(last[index] - first[index]) < 1e-6:
        return last[None]

    def extended(first: Floats, last: Floats, to: float) -> Floats:
        return last + (last - first) * float((to - last[index]) / (last[index] - first[index]))

    plain = extended(np.exp(first), np.exp(last), math.exp(at))
    return np.array([last, extended(first, last, at), np.log(plain.clip(1e-300))])


def profile_end(
    result: Fit, index: int, side: int, cutoff: float, start: Floats | None = None
) -> Endpoint:
    """Step out from the estimate or `start`, refitting from the last point inside; close in."""
    from scipy.optimize import brentq

    likelihood: Likelihood = result._likelihood
    space, inside = likelihood.space, [result._theta] if start is None else [result._theta, start]
    origin, bound = inside[-1][index], (space.low if side < 0 else space.high)[index]

    @functools.cache  # a second look starts elsewhere, and might change the sign of a bracket's end
    def excess(at: float) -> float:
        pinned = space.pinned(index, at)
        starts = _onward(inside[-2:], index, at).clip(pinned.low, pinned.high)
        value, theta = profile_at(likelihood, index, at, starts[likelihood.values(starts).argmax()])
        if value > cutoff:
            inside.append(theta)
        return max(value - cutoff, -1e3)

    error = result.standard_errors[space.names[index]]
    last, step = origin, min(error / math.exp(origin), 0.4) if error else 0.4
    # From a rate that has sunk towards 0, the way up is long.
    furthest = _FURTHEST * (3 if error is None and side > 0 else 1)
    while side * (bound - last) > 0 and abs(last - origin) < furthest:
        at = last + side * min(step, abs(bound - last))
        if excess(at) < 0:
            end = brentq(excess, last, at, xtol=1e-3 * step) if excess(last) > 0 else last
            # A cliff is where the likelihood grew too costly to follow, and is no end.
            if abs(excess(end)) < 0.1:
                return Endpoint(math.exp(end), inside[-1])
            break
        last, step = at, min(1.5 * step, 1.5)
    is_near = side < 0 or bound < origin + math.log(1e3)
    if last == bound and math.exp(bound) > 1e-7 and is_near:
        return Endpoint(math.exp(bound), inside[-1])
    return Endpoint(0.0 if side < 0 else math.inf, inside[-1])
