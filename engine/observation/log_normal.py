"""Counts with an error in proportion to their size. Only their moments have a closed form."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.observation.base import DISPERSION, CountDistribution
from popdesign.engine.observation.binomial import Binomial
from popdesign.engine.quantities import P


@dataclass(frozen=True)
class LogNormal(CountDistribution):
    """An estimate or an index, with the mean m = p z and the variance dispersion m²."""

    quantities = (P, DISPERSION)
    has_pmf = False
    is_whole = False
    dispersion: Any

    def variance(self, size: Any) -> Any:
        return self.dispersion * (self.p * size) ** 2

    def sample(self, sizes: Integers, random: np.random.Generator) -> Floats:
        return np.asarray(self.p * sizes * _factors(self.dispersion, sizes, random))


@dataclass(frozen=True)
class OverdispersedBinomial(Binomial):
    """A binomial count times a log-normal factor of the variance `dispersion`, rounded."""

    quantities = (P, DISPERSION)
    has_pmf = False
    dispersion: Any

    @property
    def is_perfect(self) -> bool:
        return False

    def variance(self, size: Any) -> Any:
        return super().variance(size) + self.dispersion * (self.p * size) ** 2

    def least_size(self, counts: Any) -> Any:
        return np.minimum(counts, 1)

    def sample(self, sizes: Integers, random: np.random.Generator) -> Integers:
        seen = random.binomial(sizes, self.p) * _factors(self.dispersion, sizes, random)
        return np.asarray(np.rint(seen), np.int64)


def _factors(dispersion: Any, sizes: Integers, random: np.random.Generator) -> Floats:
    variance = np.log1p(dispersion)
    return np.asarray(random.lognormal(-variance / 2, np.sqrt(variance), np.shape(sizes)))
