"""What earlier counts say of the size, and how that depends on the unknowns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from engine.arrays import Floats, Integers
from engine.observation.sizes import SizeDistribution

# A size with a lower log probability than this is left out.
_NEGLIGIBLE = -40.0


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
        (mean, variance), is_possible = (
            self.moments,
            (self.least <= sizes) & (sizes <= self.ceiling),
        )
        return np.where(is_possible, -((sizes - mean) ** 2) / (2 * variance), -np.inf)

    def score(self, name: str, sizes: Integers) -> Floats | float:
        (mean, variance), i = self.moments, 1 + self.unknowns.index(name)
        of_variance = ((sizes - mean) ** 2 / variance - 1) * self.variance[i] / 2
        return np.asarray(((sizes - mean) * self.mean[i] + of_variance) / variance)

    def sample(self, paths: int, random: np.random.Generator) -> Integers:
        sizes = random.normal(self.moments[0], self.moments[1] ** 0.5, paths)
        return np.rint(sizes).clip(self.least, self.ceiling).astype(np.int64)
