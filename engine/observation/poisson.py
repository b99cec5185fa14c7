"""Poisson counts, and a Poisson initial size."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.observation.base import CountDistribution
from popdesign.engine.observation.densities import log_negative_binomial
from popdesign.engine.observation.sizes import MEAN_X0, SizeDistribution


class PoissonCount(CountDistribution):
    """A count of z individuals is Poisson(p z), so that some may be counted twice."""

    def log_pmf(self, counts: Integers | int, sizes: Integers) -> Floats:
        return log_poisson(counts, self.p * sizes)

    def score(self, name: str, counts: Integers, sizes: Integers) -> Floats:
        return np.asarray(counts / self.p - sizes)

    def variance(self, size: Any) -> Any:
        return self.p * size

    def sample(self, sizes: Integers, random: np.random.Generator) -> Integers:
        return np.asarray(random.poisson(self.p * sizes))

    def log_predictive(self, counts: Any, size: Any, variance: Any) -> Any:
        size = size + 1e-9
        return log_negative_binomial(counts, self.p * size, variance / size**2 + 1e-10)


@dataclass(frozen=True)
class PoissonSize(SizeDistribution):
    """The size is Poisson with the mean x0, given that it is not above the model's ceiling."""

    quantities = (MEAN_X0,)
    x0: Any
    ceiling: float = field(default=np.inf, kw_only=True)

    @property
    def moments(self) -> tuple[Any, Any]:
        """They leave the ceiling out."""
        return self.x0, self.x0

    def log_weight(self, sizes: Integers) -> Floats:
        weights = log_poisson(sizes, self.x0) - self._log_share_below_ceiling()
        return np.where(sizes <= self.ceiling, weights, -np.inf)

    def score(self, name: str, sizes: Integers) -> Floats | float:
        if name != MEAN_X0.name:
            return 0.0
        at_ceiling = np.exp(self.log_weight(np.array(int(self.ceiling)))) if self._is_cut else 0.0
        return np.asarray(sizes / self.x0 - 1 + at_ceiling)

    def sample(self, paths: int, random: np.random.Generator) -> Integers:
        return super().sample(paths, random) if self._is_cut else random.poisson(self.x0, paths)

    @property
    def _is_cut(self) -> bool:
        return bool(np.any(self.plausible_range(2, np.inf)[1] > self.ceiling))

    def _support(self) -> Integers:
        low, high = self.plausible_range(2, self.ceiling)
        return np.arange(low, high + 1)

    def _log_share_below_ceiling(self) -> Any:
        from scipy.special import pdtr

        return np.log(pdtr(self.ceiling, self.x0)) if self._is_cut else 0.0


def log_poisson(counts: Any, mean: Any) -> Floats:
    """The log probability of each count."""
    from scipy.special import gammaln, xlogy

    return np.asarray(xlogy(counts, mean) - mean - gammaln(counts + 1))
