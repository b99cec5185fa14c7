"""Confidence intervals and regions from likelihood ratios."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.errors import InputError, warn_inaccurate
from popdesign.engine.inference.fitting import Fit
from popdesign.engine.inference.uncertainty.profiles import LikelihoodRatio
from popdesign.engine.quantities import Quantity, generator
from popdesign.engine.tables import Display, Tabular, table

if TYPE_CHECKING:
    from pandas import DataFrame

_FREEDOM = 4  # of the proposals: heavier tails reach further, and waste more points
_ELITE = 0.1  # the share of the points that they are fitted to
LEVEL = Quantity("level", "the confidence level", 0.01, 0.9999)
_ROUNDS = (500,) * 5 + (4000,)  # the points in each round, which give an area to about 2%


@dataclass(frozen=True, eq=False)
class Region(Tabular):
    """A joint confidence region for all the unknowns, as `likelihood_region` returns it.

    Attributes:
        area: Its area. That is a length for one unknown, and a volume for more than two.
        area_error: The Monte Carlo standard error of the area. It is infinite if the region could
            not be followed to its end.
        points: The sampled points that fell inside, with a column for each unknown.
        level: The confidence level.
        parameters: The names of the columns of `points`.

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
    parameters: tuple[str, ...] = ()

    def to_dataframe(self) -> "DataFrame":
        """Return the sampled points that fell inside."""
        columns = dict(zip(self.parameters, self.points.T, strict=True))
        return table(columns, point=range(len(self.points)))

    def _display(self) -> Display:
        extent = self.to_dataframe().agg(["min", "max"]).T.rename_axis("parameter")
        notes = [f"Its area is {self.area:.4g} ± {self.area_error:.2g}."]
        notes += [f"The table spans the {len(self.points):,} sampled points that fell inside."]
        return Display(f"{100 * self.level:g}% likelihood-ratio region", [extent], notes)


def profile_intervals(result: Fit, level: float = 0.95) -> dict[str, tuple[float, float]]:
    """Compute a profile-likelihood confidence interval for each unknown.

    An interval holds the values that a likelihood-ratio test accepts when the other unknowns are
    refitted. Unlike a standard error, it also has a meaning at a boundary and on a ridge.

    Args:
        result: A converged fit by maximum likelihood or by EM.
        level: The confidence level.

    Returns:
        The lower and upper end for each unknown, by name. An end that the counts do not set is 0 or
        infinity. It is NaN, with a warning, if the likelihood grows too costly before the end.

    Raises:
        InputError: If the fit is not a maximum of the likelihood.

    Examples:
        >>> import popdesign
        >>> result = popdesign.fit(popdesign.Poisson, popdesign.Series([0, 4, 10], [0, 14, 25]))
        >>> [round(end, 1) for end in popdesign.profile_intervals(result)["lam"]]
        [1.6, 3.6]
    """
    test = LikelihoodRatio(result, LEVEL.check(level), 1)
    intervals = {}
    for i, name in enumerate(result.estimates):
        intervals[name] = (test.end(i, -1), test.end(i, 1))
        if any(map(math.isnan, intervals[name])):
            warn_inaccurate(
                f"an end of the interval for {name} lies where the exact likelihood is too costly "
                "to compute. Transition method 'diffusion' reaches further."
            )
    return intervals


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
    if result.internals.likelihood.space.equalities:
        raise InputError("under an equality a region has no area. Make a parameter known instead.")
    test = LikelihoodRatio(result, LEVEL.check(level), len(result.estimates))
    region = sample_region(test, test.rough_covariance(), _ROUNDS, generator(seed))
    if not region.area_error < 0.1 * region.area:
        warn_inaccurate("the region's area is poorly known, and may be infinite. Give bounds.")
    return region


def sample_region(
    test: LikelihoodRatio, covariance: Floats, rounds: Sequence[int], random: np.random.Generator
) -> Region:
    """Sample the region that the test accepts, by importance sampling that cross-entropy tunes.

    A ridge can be straight in the parameters, as lam - mu is, or in their logarithms, as lam / mu
    is. So half of the points come from a Student's t in the one, and half from a t in the other.
    `rounds` are numbers of points. The last round measures the area, and the others adapt the
    proposal. `covariance` says where to look first.
    """
    likelihood, space, estimate = test.likelihood, test.space, test.estimate
    least = np.where(space.is_coefficient, -np.inf, np.sqrt(np.diag(covariance)))
    centre = space.theta_of(np.maximum(estimate, least))
    plain = _MultivariateT(estimate, covariance)
    logs = _MultivariateT(centre, covariance / space.jacobians(centre))
    for count in rounds:
        points = plain.draw(count // 2, random)
        points = np.vstack([points, space.reported(logs.draw(count // 2, random).clip(-300, 300))])
        theta = space.theta_of(points := points[space.allows(space.theta_of(points))])
        from_logs = logs.log_density(theta) - space.log_volume(theta)
        weights = 2 * np.exp(-np.logaddexp(plain.log_density(points), from_logs))
        values = likelihood.values(theta)
        # Until enough fall inside, the best tenth is taken for the region.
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
        beyond = space.theta_of(np.maximum(furthest, 1.2 * furthest - 0.2 * points.mean(axis=0)))
        if np.isneginf(likelihood.values(beyond[space.allows(beyond)])).any():
            error = math.inf
    return Region(float(terms.mean()), error, points, test.level, space.names)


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
        return np.asarray(constant - power * np.log1p(squares / _FREEDOM))
