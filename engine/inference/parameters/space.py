"""The unknowns of a fit, and theta, the vector that estimators work on.

For a positive unknown, theta is its logarithm, or for a standard deviation that of the variance.
For a coefficient it is the effect over the range of its covariate, which is the logarithm of a
factor. Either way, a search may work in exp(theta).
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.errors import InputError
from popdesign.engine.inference.parameters.parameter_constraints import ParameterConstraint
from popdesign.engine.markov.filters.work import FilterWork, filter_work
from popdesign.engine.models import Model
from popdesign.engine.observation import DISPERSION, CountDistribution, FirstCount, Start
from popdesign.engine.observation.series import CountPairs
from popdesign.engine.quantities import P, Quantity
from popdesign.engine.study.noise import COMMON, DEVIATIONS, SYNCHRONY
from popdesign.engine.study.parameters import ParameterMap
from popdesign.engine.study.segments import Covariates, Segment

_FEASIBLE = 1e-7  # A constraint may be broken by this share, which is the tolerance of COBYLA.
_LEAST_P = 0.01  # The work of a likelihood grows as p falls,
_BELOW_ONE = 1 - 1e-7  # and at p = 1 it has no gradient.
_FAR_BELOW = 1e-8  # The bound that stands for 0 is this share of the data's least scale,
_FAR_ABOVE = 1e4  # and that for infinity so many times the greatest.
_LEAST_DISPERSION = 1e-7  # It adds this share to the variance of the largest count.
AT_BOUND = 1e-3  # An entry of theta that is so near a bound rests on it.


@dataclass(frozen=True, eq=False)
class ParameterSpace:
    """The values that a fit may give its unknowns.

    Attributes:
        parameters: The known values, and arbitrary ones for the unknowns.
        names: The unknowns, in the order of theta.
        low: The lower bounds of theta.
        high: The upper bounds of theta.
        constraints: Further conditions on the parameters.
        scales: The orders of magnitude that the data suggest, from `data_scales`.
        typical: The mean of each covariate, for rough estimates.
        ranges: For each coefficient, the range of its covariate.
        is_managed: Whether the counts come with efforts, releases or standard errors.
    """

    parameters: ParameterMap
    names: tuple[str, ...]
    low: Floats
    high: Floats
    constraints: tuple[ParameterConstraint, ...]
    scales: Floats
    typical: Covariates
    ranges: dict[str, float]
    is_managed: bool = False

    @property
    def model(self) -> Model:
        """A model of the kind that is fitted."""
        return self.parameters.model

    @property
    def counts(self) -> CountDistribution:
        """A distribution of the kind that the counts have."""
        return self.parameters.counts

    @property
    def start(self) -> Start:
        """Where each series begins."""
        return self.parameters.start

    @property
    def has_common_start(self) -> bool:
        """Whether all series begin from one distribution, and not from their first counts."""
        return not isinstance(self.start, FirstCount)

    @property
    def is_pooled(self) -> bool:
        """Whether the sizes at the first counts come from one distribution."""
        return isinstance(self.start, FirstCount) and self.start.is_pooled

    @cached_property
    def is_perfect(self) -> bool:
        """Whether the counts are known to equal the sizes."""
        varied = {*self.names, *(effect.parameter for effect in self.parameters.effects)}
        return self.counts.is_perfect and P.name not in varied

    @property
    def is_noisy(self) -> bool:
        """Whether the start is random, or a count can exceed the size."""
        return self.has_common_start or self.is_pooled or not self.counts.is_bounded

    @property
    def is_pairwise(self) -> bool:
        """Whether the likelihood is a product of transition probabilities at one set of rates."""
        is_varied = self.parameters.effects or self.parameters.noise or self.is_managed
        return self.is_perfect and not (self.has_common_start or is_varied)

    @property
    def is_mixed(self) -> bool:
        """Whether the growth rate has noise, or only the moments of a count are known."""
        return bool(self.parameters.noise) or not self.counts.has_pmf

    @property
    def has_common_noise(self) -> bool:
        """Whether the populations may share good and bad periods."""
        is_unknown = any(name in self.names for name in (SYNCHRONY.name, COMMON.name))
        noise = self.parameters.noise
        return bool(noise and (is_unknown or noise.deviations[2]))

    @cached_property
    def is_coefficient(self) -> Any:
        """A mask of the unknowns that may have either sign."""
        return np.array([name in self.ranges for name in self.names])

    @cached_property
    def _units(self) -> Floats:
        scales = self.ranges | dict.fromkeys(DEVIATIONS if self.parameters.noise else (), 2.0)
        return np.array([1 / scales.get(name, 1) for name in self.names])

    @property
    def equalities(self) -> int:
        """How many of the constraints are equalities."""
        return sum(constraint.is_equality for constraint in self.constraints)

    def named(self, values: Floats) -> dict[str, Any]:
        """An array with an entry for each unknown, as plain numbers by name."""
        return dict(zip(self.names, values.tolist(), strict=True))

    def quantiles(self, samples: Floats, *levels: float) -> dict[str, Any]:
        """The quantiles of each unknown by name, from samples with a column for each."""
        return {name: tuple(q) for name, q in self.named(np.quantile(samples, levels, 0).T).items()}

    def reported(self, theta: Any) -> Any:
        """The unknowns themselves. The last axis of theta is over them."""
        values = np.exp(scaled := theta * self._units)
        return np.where(self.is_coefficient, scaled, values) if self.ranges else values

    def reported_one(self, index: int, at: float) -> float:
        """One unknown, from its entry of theta."""
        scaled = float(at * self._units[index])
        return scaled if self.is_coefficient[index] else math.exp(scaled)

    def slopes(self, theta: Floats) -> Floats:
        """The derivative of each unknown in its entry of theta."""
        return np.asarray(self._units * np.where(self.is_coefficient, 1, self.reported(theta)))

    def theta_of(self, values: Any) -> Floats:
        """The inverse of `reported`. For a value of 0 or less it is far below any bound."""
        logs = np.log(np.maximum(values, 1e-300))
        return np.asarray(np.where(self.is_coefficient, values, logs) / self._units)

    def jacobians(self, theta: Floats) -> Floats:
        """The factors that turn the covariance of theta into that of the unknowns."""
        return np.asarray(np.outer(slopes := self.slopes(theta), slopes))

    def log_volume(self, rows: Floats) -> Floats:
        """At each row, the log density of theta less that of the unknowns."""
        return np.asarray(np.log(self.slopes(rows)).sum(axis=-1))

    def unknowns(self, theta: Any) -> dict[str, Any]:
        """`reported`, by name. Other axes are reversed, so `rows[None]` gives columns."""
        return dict(zip(self.names, self.reported(theta).T, strict=True))

    def values(self, theta: Any) -> dict[str, Any]:
        """`unknowns`, with the known values."""
        return {**self.model.values, **self.parameters.values, **self.unknowns(theta)}

    def at(self, theta: Floats) -> ParameterMap:
        """The parameters and the coefficients."""
        return self.parameters.at(self.unknowns(theta))

    def typical_segment(self, theta: Floats) -> Segment:
        """The process under the typical covariates."""
        return Segment(self.at(theta), self.typical)

    def work_at(self, theta: Floats, pairs: CountPairs) -> FilterWork:
        """Estimate what the exact likelihood of some counts costs there."""
        typical = self.typical_segment(theta)
        return filter_work(typical.model, typical.counts, pairs)

    def split(self, theta: Any) -> tuple[CountDistribution, Start, dict[str, Any]]:
        """The typical counts, start and model's values, unchecked, for one theta or many."""
        values = self.parameters.resolve(dict(self.typical), self.unknowns(theta))
        return self.parameters.split(values)

    def rates(self, rows: Any, sizes: Any) -> tuple[Any, Any]:
        """The typical birth and death rates, unchecked, over [row of theta, size]."""
        return self.model.rates_at(sizes + np.zeros((len(rows), 1)), self.split(rows[None])[2])

    def clip(self, theta: Floats) -> Floats:
        """The nearest theta within the bounds."""
        return theta.clip(self.low, self.high)

    def theta_at(self, values: dict[str, float]) -> Floats:
        """The nearest theta to these values of the unknowns, which may be 0."""
        return self.clip(self.theta_of(np.array([values[name] for name in self.names])))

    def allows(self, theta: Floats) -> Any:
        """Whether each theta is within the bounds and constraints."""
        allowed = ((theta >= self.low) & (theta <= self.high)).all(axis=-1)
        for constraint in self.constraints:
            allowed &= constraint.violation(self.values(theta)) < _FEASIBLE
        return allowed

    def has_run_off(self, theta: Floats) -> bool:
        """Whether some unknown has reached the far bound that stands for infinity."""
        return bool(theta.max() > np.log(_FAR_ABOVE * self.scales.max()) - AT_BOUND)

    def with_unknowns(self, parameters: ParameterMap, bounds: Mapping[str, Any]) -> Self:
        """The space of other parameters, with further unknowns between these bounds on theta."""
        low, high = np.reshape([*bounds.values()], (-1, 2)).T
        own = (*self.names, *bounds), np.append(self.low, low), np.append(self.high, high)
        return replace(self, parameters=parameters, names=own[0], low=own[1], high=own[2])

    def without_effects(self, names: Collection[str] | None = None) -> Self:
        """The same space, with some coefficients or all held at 0, and their responses fixed."""
        effects = [e for e in self.parameters.effects if names is None or e.name in names]
        others = {name for e in self.parameters.effects if e not in effects for name in e.values}
        held = {name: x for e in effects for name, x in e._replace(coefficient=0).values.items()}
        is_held = np.array([name in held and name not in others for name in self.names], bool)
        at = self.theta_of(np.array([held.get(name, 1.0) for name in self.names]))
        return self.pinned(is_held, at[is_held])

    def within(self, low: Any, high: Any) -> Self:
        """The part of this space between further bounds on theta."""
        return replace(self, low=np.maximum(self.low, low), high=np.minimum(self.high, high))

    def pinned(self, index: Any, at: Any) -> Self:
        """The same space, with some entries of theta held fixed."""
        low, high = self.low.copy(), self.high.copy()
        low[index] = high[index] = at
        return replace(self, low=low, high=high)


def data_scales(pairs: CountPairs) -> Floats:
    """What a parameter might be: a rate for each individual or for all, 1 / size, a size, or 1."""
    events = (np.abs(pairs.ends - pairs.starts)[pairs.gaps > 0].sum() + 1) / pairs.gaps.sum()
    size = np.average((pairs.starts + pairs.ends) / 2, weights=pairs.gaps) + 1
    return np.array([events / size, events, 1 / (pairs.largest + 1), pairs.largest + 1, 1])


def checked_bounds(
    quantity: Quantity, bounds: tuple[float, float] | None, scales: Floats
) -> tuple[float, float]:
    """Finite bounds above 0 for an unknown, from those given or from the scales of the data."""
    tiny = _LEAST_P if quantity is P else _FAR_BELOW * scales.min()
    huge = _BELOW_ONE if quantity.high == 1 or quantity.name == "rho" else _FAR_ABOVE * scales.max()
    if quantity is DISPERSION:
        tiny, huge = _LEAST_DISPERSION * scales[2], quantity.high
    if bounds is None:
        return tiny, huge
    low, high = bounds
    if not 0 <= low < high or low >= quantity.high:
        raise InputError(
            f"the bounds of {quantity.name} are {low:g} to {high:g}. Give 0 <= low < high, within "
            "its range."
        )
    high = huge if np.isinf(high) or huge == _BELOW_ONE <= high else high
    return low or min(tiny, 1e-6 * high), high
