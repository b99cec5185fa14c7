"""Confidence intervals and regions from likelihood ratios."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from engine.arrays import Floats
from engine.errors import InputError, warn_inaccurate
from engine.inference.fitting import Fit
from engine.inference.uncertainty.importance import sample_region
from engine.inference.uncertainty.profiles import LikelihoodRatio
from engine.quantities import Quantity, generator
from engine.tables import Display, Tabular, table

if TYPE_CHECKING:
    from pandas import DataFrame

LEVEL = Quantity("level", "the confidence level", 0.01, 0.9999)
# The points in each round of importance sampling. Set by trial, to give an area to about 2%, which
# tests/engine/test_uncertainty.py checks.
_ROUNDS = (500,) * 5 + (4000,)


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
        names = self.parameters or map(str, range(self.points.shape[1]))
        return table(dict(zip(names, self.points.T, strict=True)), point=range(len(self.points)))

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
    area, error, points = sample_region(test, test.rough_covariance(), _ROUNDS, generator(seed))
    if not error < 0.1 * area:
        warn_inaccurate("the region's area is poorly known, and may be infinite. Give bounds.")
    return Region(area, error, points, level, tuple(result.estimates))
