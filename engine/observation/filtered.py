"""What earlier counts say of the size, and how that depends on the unknowns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.observation.sizes import SizeDistribution

_NEGLIGIBLE = -40.0  # A size with a lower log probability is left out.


@dataclass(frozen=True, eq=False)
class TabulatedSize(SizeDistribution):
    """The log probability of each of some successive sizes, and its derivative in each unknown."""

    unknowns: tuple[str, ...]
    sizes: Integers
    table: Floats

    @property
    def moments(self) -> tuple[Any, Any]:
        mean = (pmf := np.exp(self.table[0])) @ self.sizes
        return mean, pmf @ (self.sizes - mean) ** 2

    def log_weight(self, sizes: Integers) -> Floats:
        return self._at(0, sizes, -np.inf)

    def score(self, name: str, sizes: Integers) -> Floats | float:
        return self._at(1 + self.unknowns.index(name), sizes, 0.0)

    def plausible_range(self, width: float, largest: float) -> tuple[Any, Any]:
        likely = self.sizes[self.table[0] > _NEGLIGIBLE]
        return min(likely[0], largest), min(likely[-1], largest)

    def moment_gradients(self, unknowns: Sequence[str]) -> Floats:
        deviations = self.sizes - self.moments[0]
        return np.asarray([deviations, deviations**2] @ self.jet(self.sizes, unknowns)[1:].T)

    def _at(self, row: int, sizes: Integers, otherwise: float) -> Floats:
        positions = (sizes - self.sizes[0]).clip(0, len(self.sizes) - 1)
        is_likely = (self.sizes[positions] == sizes) & (self.table[0, positions] > _NEGLIGIBLE)
        return np.where(is_likely, self.table[row, positions], otherwise)


@dataclass(frozen=True, eq=False)
class NormalSize(SizeDistribution):
    """A normal distribution on the whole numbers from `least` to `ceiling`.

    `mean` and `variance` each hold the value, and then its derivative in each unknown.
    """

    unknowns: tuple[str, ...]
    mean: Floats
    variance: Floats
    least: int
    ceiling: float

    @property
    def moments(self) -> tuple[Any, Any]:
        """Whole numbers cannot stand for a much narrower distribution."""
        return self.mean[0], max(self.variance[0], 0.25)

    def log_weight(self, sizes: Integers) -> Floats:
        mean, variance = self.moments
        is_possible = (self.least <= sizes) & (sizes <= self.ceiling)
        return np.where(is_possible, -((sizes - mean) ** 2) / (2 * variance), -np.inf)

    def score(self, name: str, sizes: Integers) -> Floats | float:
        (mean, variance), i = self.moments, 1 + self.unknowns.index(name)
        of_variance = ((sizes - mean) ** 2 / variance - 1) * self.variance[i] / 2
        return np.asarray(((sizes - mean) * self.mean[i] + of_variance) / variance)

    def moment_gradients(self, unknowns: Sequence[str]) -> Floats:
        positions = [1 + self.unknowns.index(name) for name in unknowns]
        return np.array([self.mean[positions], self.variance[positions]])

    def sample(self, paths: int, random: np.random.Generator) -> Integers:
        sizes = random.normal(self.moments[0], self.moments[1] ** 0.5, paths)
        return np.rint(sizes).clip(self.least, self.ceiling).astype(np.int64)


@dataclass(frozen=True, eq=False)
class DeviatingSize(NormalSize):
    """The same, with what is known of the population's steady deviation in its growth rate.

    Attributes:
        u: Its mean in units of the heterogeneity, and the derivatives of that.
        u_variance: Its variance.
        u_covariance: Its covariance with the log size.
    """

    u: Floats
    u_variance: float
    u_covariance: float


@dataclass(frozen=True, eq=False)
class Populations(SizeDistribution):
    """Several populations, each with a distribution of its own. As one, it is their mixture.

    Attributes:
        sizes: The distributions, from the smallest mean to the largest.
        weights: How many populations have each.
        origin: The parameters of their original start, on which those still depend.
    """

    sizes: tuple[SizeDistribution, ...]
    weights: Floats
    origin: Mapping[str, float]

    @property
    def parameters(self) -> dict[str, Any]:
        return dict(self.origin)

    def split(self, values: Mapping[str, Any]) -> tuple[Self, dict[str, Any]]:
        """The counts settle the sizes far more than the unknowns do, so they stay as they are."""
        return self, {name: value for name, value in values.items() if name not in self.origin}

    @property
    def members(self) -> tuple[Sequence[SizeDistribution], Floats]:
        return self.sizes, self.weights

    @cached_property
    def moments(self) -> tuple[Any, Any]:
        means, variances = np.transpose([size.moments for size in self.sizes])
        mean = np.average(means, weights=self.weights)
        return mean, np.average(variances + (means - mean) ** 2, weights=self.weights)

    def plausible_range(self, width: float, largest: float) -> tuple[Any, Any]:
        ranges = [size.plausible_range(width, largest) for size in self.sizes]
        return min(low for low, _ in ranges), max(high for _, high in ranges)

    def log_weight(self, sizes: Integers) -> Floats:
        each = (w * size.pmf(sizes) for size, w in zip(self.sizes, self.weights, strict=True))
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(sum(each)))

    def sample(self, paths: int, random: np.random.Generator) -> Integers:
        numbers = random.multinomial(paths, self.weights / self.weights.sum())
        drawn = [size.sample(n, random) for size, n in zip(self.sizes, numbers, strict=True)]
        return random.permutation(np.concatenate(drawn))
