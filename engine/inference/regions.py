"""Likelihood-ratio intervals and regions, where 2 [l(estimate) - l] is within a χ² quantile."""

import math
import warnings
from dataclasses import dataclass

import numpy as np

from engine.arrays import Floats
from engine.errors import AccuracyWarning, InputError
from engine.inference.fitting import Fit
from engine.inference.likelihood import Likelihood
from engine.inference.maximise import maximise
from engine.quantities import Quantity, generator

LEVEL = Quantity("level", "the confidence level", 0.01, 0.9999)
# A profile that is still high this far from the estimate, in x, is taken to have no end.
_FURTHEST = 12.0
_ROUNDS, _ROUND_SIZE, _FINAL_SIZE, _FREEDOM = 5, 500, 4000, 4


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


def profile_intervals(result: Fit, level: float = 0.95) -> dict[str, tuple[float, float]]:
    """For each unknown, the values that the best fit of the others keeps plausible.

    They hold at boundaries and on ridges too. An end that is never reached is 0 or infinity.
    """
    floor = _floor(result, level, 1)
    return {
        name: (_profile_end(result, i, -1, floor), _profile_end(result, i, 1, floor))
        for i, name in enumerate(result.estimates)
    }


def likelihood_region(result: Fit, level: float = 0.95, *, seed: int = 0) -> Region:
    """The region and its area, by importance sampling with a proposal that cross-entropy fits.

    The proposal is Student's t in the logarithms, whose tails reach the ends of a curved region.
    """
    likelihood, size = result._likelihood, len(result.estimates)
    if any(constraint.is_equality for constraint in likelihood.space.constraints):
        raise InputError("under an equality a region has no area. Make a parameter known instead.")
    floor, random, centre = _floor(result, level, size), generator(seed), result._x
    spread = np.nan_to_num(result.covariance / np.outer(np.exp(centre), np.exp(centre)))
    spread += np.diag(np.where(np.diag(spread) > 0, 1e-12, 1.0))
    for count in [_ROUND_SIZE] * _ROUNDS + [_FINAL_SIZE]:
        x, log_density = _draw(centre, spread, count, random)
        values = np.array(
            [likelihood.value(row) if likelihood.space.allows(row) else -np.inf for row in x]
        )
        weights = np.exp(x.sum(axis=1).clip(None, 300) - log_density)
        # Until enough fall inside, the best tenth stands in for the region.
        elite = values >= max(min(floor, np.quantile(values.clip(-1e300), 0.9)), -1e299)
        shares = np.minimum(weights[elite], np.quantile(weights[elite], 0.95))
        centre, spread = (
            np.average(x[elite], 0, shares),
            np.atleast_2d(np.cov(x[elite].T, aweights=shares)),
        )
    terms = weights * (values >= floor)
    area, error = float(terms.mean()), float(terms.std() / math.sqrt(len(terms)))
    if not error < 0.1 * area:
        message = "the region's area is poorly known, and may be infinite. Give bounds."
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return Region(area, error, np.exp(x[values >= floor]), level)


def _floor(result: Fit, level: float, freedom: int) -> float:
    from scipy.special import chdtri

    if result.estimator not in ("likelihood", "em") or not result.converged:
        raise InputError(
            "likelihood ratios need a converged maximum of the likelihood. Use the default "
            "estimator."
        )
    return result.log_likelihood - float(chdtri(freedom, 1 - LEVEL.check(level))) / 2


def _draw(
    centre: Floats, spread: Floats, count: int, random: np.random.Generator
) -> tuple[Floats, Floats]:
    from scipy.stats import multivariate_t

    law = multivariate_t(centre, spread, _FREEDOM, allow_singular=True, seed=random)
    x = law.rvs(count).reshape(count, -1)
    return x, law.logpdf(x)


def _profile_end(result: Fit, index: int, side: int, floor: float) -> float:
    """Step outward from the estimate, refitting from the last point inside, then close in."""
    from scipy.optimize import brentq

    likelihood: Likelihood = result._likelihood
    space, inside = likelihood.space, result._x
    origin, bound = inside[index], (space.low if side < 0 else space.high)[index]

    def excess(at: float) -> float:
        nonlocal inside
        value, x = maximise(likelihood, space.pinned(index, at), inside)
        inside = x if value > floor else inside
        return max(value - floor, -1e3)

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
                return math.exp(end)
            break
        last, step = at, min(1.5 * step, 1.5)
    if last == bound and 1e-7 < math.exp(bound) < 1e3 * math.exp(origin) * (
        1 if side > 0 else np.inf
    ):
        return math.exp(bound)
    return 0.0 if side < 0 else math.inf
