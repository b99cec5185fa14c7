"""The unknowns of a fit. Estimators work on theta, the vector of their logarithms."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from engine.arrays import Floats
from engine.errors import InputError
from engine.inference.parameters.parameter_constraints import ParameterConstraint
from engine.models import Model
from engine.observation import DISPERSION, CountDistribution, FirstCount, Start
from engine.observation.series import CountPairs
from engine.quantities import P, Quantity

# A constraint may be broken by this relative amount, which is the tolerance of COBYLA.
_FEASIBLE = 1e-7
# The default bounds are choices of policy. The work of a likelihood grows as p falls, and at p = 1
# it has no gradient. Other bounds lie these factors beyond the scales of the data.
_LEAST_P, _BELOW_ONE = 0.01, 1 - 1e-7
_FAR_BELOW, _FAR_ABOVE = 1e-8, 1e4
# The least dispersion adds this share to the variance of the largest count.
_LEAST_DISPERSION = 1e-7


@dataclass(frozen=True, eq=False)
class ParameterSpace:
    """The values that a fit may give its unknowns.

    Attributes:
        model: The kind of model.
        counts: The distribution of the counts. Its values are replaced by `known` and by theta.
        start: Where each series begins. Its values are replaced too.
        names: The unknowns, in the order of theta.
        known: The values of all other parameters.
        low: The lower bounds of theta.
        high: The upper bounds of theta.
        constraints: Further conditions on the parameters.
        scales: The orders of magnitude that the data suggest, from `data_scales`.
    """

    model: type[Model]
    counts: CountDistribution
    start: Start
    names: tuple[str, ...]
    known: dict[str, float]
    low: Floats
    high: Floats
    constraints: tuple[ParameterConstraint, ...]
    scales: Floats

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
        return self.split(self.low)[0].is_perfect

    @property
    def is_noisy(self) -> bool:
        """Whether the start is random, or a count can exceed the size."""
        return self.has_common_start or self.is_pooled or not self.counts.is_bounded

    @property
    def is_pairwise(self) -> bool:
        """Whether the likelihood is a product of transition probabilities between counts."""
        return self.is_perfect and not self.has_common_start

    @cached_property
    def any_model(self) -> Model:
        """A model of this kind, for functions that take the values of the unknowns separately."""
        return self.build(self.high)[0]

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

    def values(self, theta: Any) -> dict[str, Any]:
        """Every parameter by name. The last axis of theta is over the unknowns.

        The other axes come out reversed, so `rows[None]` gives a column for each unknown.
        """
        return self.known | dict(zip(self.names, np.exp(theta).T, strict=True))

    def split(self, theta: Any) -> tuple[CountDistribution, Start, dict[str, Any]]:
        """The counts' distribution, the start and the model's values, for one theta or many."""
        counts, values = self.counts.split(self.values(theta))
        start, values = self.start.split(values)
        return counts, start, values

    def build(self, theta: Floats) -> tuple[Model, CountDistribution, Start]:
        """The model, the distribution of the counts, and the start."""
        counts, start, values = self.split(theta)
        return self.model(**values), counts, start

    def rates(self, rows: Any, sizes: Any) -> tuple[Any, Any]:
        """The birth and death rates, unchecked, over [row of theta, size]."""
        return self.any_model.rates_at(sizes + 0 * rows[:, :1].real, self.split(rows[None])[2])

    def clip(self, theta: Floats) -> Floats:
        """The nearest theta within the bounds."""
        return theta.clip(self.low, self.high)

    def theta_at(self, values: dict[str, float]) -> Floats:
        """The nearest theta to these values of the unknowns, which may be 0."""
        return self.clip(np.log([max(values[name], 1e-300) for name in self.names]))

    def allows(self, theta: Floats) -> Any:
        """Whether each theta is within the bounds and constraints."""
        allowed = ((theta >= self.low) & (theta <= self.high)).all(axis=-1)
        for constraint in self.constraints:
            allowed &= constraint.violation(self.values(theta)) < _FEASIBLE
        return allowed

    def has_run_off(self, theta: Floats) -> bool:
        """Whether some unknown has reached the far bound that stands for infinity."""
        return bool(theta.max() > np.log(_FAR_ABOVE * self.scales.max()) - 1e-3)

    def within(self, low: Any, high: Any) -> Self:
        """The part of this space between further bounds on theta."""
        return replace(self, low=np.maximum(self.low, low), high=np.minimum(self.high, high))

    def pinned(self, index: int, at: float) -> Self:
        """The same space, with one entry of theta held fixed."""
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
