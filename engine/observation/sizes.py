"""Distributions of the size of a population."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.quantities import X0, Quantity

_DEVIATIONS = 7  # from the mean to the end of a plausible range: a normal tail then holds 1e-12
MARGIN = 12  # further individuals, for the longer tails of small sizes

MEAN_X0 = Quantity(X0.name, "the mean size at time 0", 0, X0.high, above_low=True)


class Parametrised:
    """A frozen dataclass whose fields in `quantities` may be unknowns."""

    quantities: ClassVar[tuple[Quantity, ...]] = ()

    @property
    def parameters(self) -> dict[str, Any]:
        """Their values, by name."""
        return {quantity.name: getattr(self, quantity.name) for quantity in self.quantities}

    def split(self, values: Mapping[str, Any]) -> tuple[Self, dict[str, Any]]:
        """This object at those of the values that are its own, and the other values."""
        others = dict(values)
        own = {name: others.pop(name) for name in self.parameters if name in others}
        return (self.with_values(own) if own else self), others

    def with_values(self, values: dict[str, Any]) -> Any:
        """A copy with some of those changed."""
        return replace(self, **values)  # type: ignore[type-var]

    def take(self, which: Any) -> Self:
        """The same with only some entries, along the last axis, of the values that have many."""
        many = ((name, x) for name, x in self.parameters.items() if np.shape(x)[-1:] > (1,))
        return self.split({name: x[..., which] for name, x in many})[0]


class SizeDistribution(Parametrised, ABC):
    """A distribution of the size. With arrays as parameters, it is one for each of their entries.

    Only `pmf` and `sample` need a single distribution.
    """

    @property
    @abstractmethod
    def moments(self) -> tuple[Any, Any]:
        """The mean and the variance, for Gaussian approximations and for rough bounds."""

    @property
    def members(self) -> tuple[Sequence["SizeDistribution"], Floats]:
        """The distribution for each population that can be told apart, and how many have it."""
        return [self], np.ones(1)

    def moment_gradients(self, unknowns: Sequence[str]) -> Floats:
        """The derivatives of the mean and of the variance, over [2, unknown]."""
        return np.zeros((2, len(unknowns)))

    @property
    def least_and_margin(self) -> tuple[Any, Any]:
        """The least possible size, and the margin of a plausible range."""
        return 0, MARGIN

    @abstractmethod
    def log_weight(self, sizes: Integers) -> Floats:
        """The log probability of each size, up to a constant."""

    def score(self, name: str, sizes: Integers) -> Floats | float:
        """The derivative of `log_weight` in any unknown."""
        return 0.0

    def log_jet(self, sizes: Integers, unknowns: Sequence[str]) -> Floats:
        """`log_weight`, followed by its derivative in each unknown."""
        zeros = np.zeros_like(value := self.log_weight(sizes))
        return np.array([value, *(zeros + self.score(name, sizes) for name in unknowns)])

    def plausible_range(self, width: float, largest: float) -> tuple[Any, Any]:
        """The least and the greatest size worth following. `width` scales how far they reach."""
        (mean, variance), (least, margin) = self.moments, self.least_and_margin
        reach = width * (_DEVIATIONS * np.sqrt(variance) + margin)
        low = np.maximum(np.minimum(mean, largest) - reach, least)
        return np.int64(low), np.int64(np.minimum(mean + reach, largest))

    def pmf(self, sizes: Integers) -> Floats:
        """The probability of each size."""
        total = np.logaddexp.reduce(self.log_weight(self._support()))
        return np.asarray(np.exp(self.log_weight(sizes) - total))

    def jet(self, sizes: Integers, unknowns: Sequence[str]) -> Floats:
        """`pmf`, followed by its derivative in each unknown. The scores must have the mean 0."""
        return np.asarray(
            self.pmf(sizes) * [np.ones(len(sizes)), *self.log_jet(sizes, unknowns)[1:]]
        )

    def information(self, unknowns: Sequence[str]) -> Floats:
        """The Fisher information in the size itself."""
        scores = self.log_jet(sizes := self._support(), unknowns)[1:]
        return np.asarray(scores * self.pmf(sizes) @ scores.T)

    def censored_pmf(self, largest: int) -> Floats:
        """The probabilities of the sizes from 0 to `largest`, which also stands for all above."""
        below = self.pmf(np.arange(largest))
        return np.append(below, max(1 - below.sum(), 0))

    def sample(self, paths: int, random: np.random.Generator) -> Integers:
        """Draw a size for each path."""
        return random.choice(sizes := self._support(), paths, p=self.pmf(sizes))

    def _support(self) -> Integers:
        low, high = self.plausible_range(2, np.inf)
        return np.arange(low, high + 1)


@dataclass(frozen=True)
class FixedSize(SizeDistribution):
    """The size is known to be x0."""

    x0: Any

    @property
    def moments(self) -> tuple[Any, Any]:
        return self.x0, 0.0

    def log_weight(self, sizes: Integers) -> Floats:
        return np.where(sizes == self.x0, 0.0, -np.inf)

    def plausible_range(self, width: float, largest: float) -> tuple[Any, Any]:
        return self.x0, self.x0

    def sample(self, paths: int, random: np.random.Generator) -> Integers:
        return np.full(paths, self.x0)
