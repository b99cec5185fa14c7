"""The area of a likelihood-ratio region, by importance sampling that cross-entropy tunes.

A ridge can be straight in the parameters, as lam - mu is, or in their logarithms, as lam / mu is.
So half of the points come from a Student's t in the one, and half from a t in the other.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from engine.arrays import Floats
from engine.inference.uncertainty.profiles import LikelihoodRatio

# The proposals' degrees of freedom, and the fraction of points that they are fitted to. Both were
# set by trial, trading heavy tails against wasted points; tests/engine/test_refits.py checks areas.
_FREEDOM = 4
_ELITE = 0.1


class RegionSample(NamedTuple):
    """An area, its standard error, and the points that fell inside.

    The error is infinite if the region could not be followed to its end.
    """

    area: float
    error: float
    points: Floats


class _MultivariateT:
    """scipy.stats has this too, but refuses the nearly singular matrix of a thin ridge."""

    def __init__(self, centre: Floats, scale: Floats) -> None:
        self._centre = centre
        self._root = np.linalg.cholesky(scale + np.diag(1e-12 * np.diag(scale) + 1e-200))

    @classmethod
    def fitted(cls, points: Floats, weights: Floats) -> Self:
        scale = np.cov(points.T, aweights=weights, ddof=0)
        return cls(np.average(points, 0, weights), np.atleast_2d(scale))

    def draw(self, count: int, random: np.random.Generator) -> Floats:
        normal = random.standard_normal((count, len(self._centre))) @ self._root.T
        return self._centre + normal / np.sqrt(random.chisquare(_FREEDOM, (count, 1)) / _FREEDOM)

    def log_density(self, points: Floats) -> Floats:
        size = len(self._centre)
        squares = (np.linalg.solve(self._root, (points - self._centre).T) ** 2).sum(axis=0)
        power = (_FREEDOM + size) / 2
        constant = math.lgamma(power) - math.lgamma(_FREEDOM / 2)
        constant -= size / 2 * math.log(_FREEDOM * math.pi) + np.log(np.diag(self._root)).sum()
        density: Floats = constant - power * np.log1p(squares / _FREEDOM)
        return density


def sample_region(
    test: LikelihoodRatio, covariance: Floats, rounds: Sequence[int], random: np.random.Generator
) -> RegionSample:
    """Sample the region that the test accepts.

    `rounds` are numbers of points. The last round measures the area, and the others adapt the
    proposal. `covariance` says where to look first.
    """
    likelihood, estimate = test.likelihood, test.estimate
    centre = np.maximum(estimate, np.sqrt(np.diag(covariance)))
    plain = _MultivariateT(estimate, covariance)
    logs = _MultivariateT(np.log(centre), covariance / np.outer(centre, centre))
    for count in rounds:
        points = plain.draw(count // 2, random)
        points = np.vstack([points, np.exp(logs.draw(count // 2, random).clip(-300, 300))])
        points = points[(points > 0).all(axis=1)]
        theta = np.log(points := points[likelihood.space.allows(np.log(points))])
        from_logs = logs.log_density(theta) - theta.sum(axis=1)
        weights = 2 * np.exp(-np.logaddexp(plain.log_density(points), from_logs))
        values = likelihood.values(theta)
        # Until enough fall inside, the best tenth stands in for the region.
        ranked = np.sort(values[np.isfinite(values)])[::-1][: int(_ELITE * count)]
        elite = values >= ranked.min(initial=test.cutoff)
        if elite.sum() > 2 * len(estimate):
            trimmed = np.minimum(weights[elite], np.quantile(weights[elite], 0.95))
            plain = _MultivariateT.fitted(points[elite], trimmed)
            logs = _MultivariateT.fitted(theta[elite], trimmed)
    inside = values >= test.cutoff
    terms = np.pad(weights[inside], (0, count - inside.sum()))
    error = float(terms.std() / math.sqrt(count))
    if len(points := points[inside]) and likelihood.has_cost_limit:
        # Rates too costly to follow look impossible. Just beyond the region, they hide some of it.
        furthest = points[points.argmax(axis=0)]
        beyond = np.log(np.maximum(furthest, 1.2 * furthest - 0.2 * points.mean(axis=0)))
        if np.isneginf(likelihood.values(beyond[likelihood.space.allows(beyond)])).any():
            error = math.inf
    return RegionSample(float(terms.mean()), error, points)
