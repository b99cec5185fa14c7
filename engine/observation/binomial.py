"""Imperfect detection: a count sees each individual with probability p, independently."""

from typing import Any

import numpy as np

from engine.arrays import Floats, Integers
from engine.observation.base import CountDistribution
from engine.observation.densities import log_rounded_normal


class Binomial(CountDistribution):
    """A count of z individuals is Binomial(z, p)."""

    is_bounded = True

    @property
    def is_perfect(self) -> bool:
        return np.isscalar(self.p) and self.p == 1

    def log_pmf(self, counts: Integers | int, sizes: Integers) -> Floats:
        from scipy.special import gammaln, xlog1py, xlogy

        p, missed = self.p, np.maximum(sizes - counts, 0)
        ways = gammaln(sizes + 1) - gammaln(counts + 1) - gammaln(missed + 1)
        return np.where(counts <= sizes, ways + xlogy(counts, p) + xlog1py(missed, -p), -np.inf)

    def score(self, name: str, counts: Integers, sizes: Integers) -> Floats:
        return np.asarray((counts - self.p * sizes) / (self.p * (1 - self.p)))

    def variance(self, size: Any) -> Any:
        return self.p * (1 - self.p) * size

    def sample(self, sizes: Integers, random: np.random.Generator) -> Integers:
        return sizes if self.is_perfect else random.binomial(sizes, self.p)

    def log_predictive(self, counts: Any, size: Any, variance: Any) -> Any:
        return log_rounded_normal(counts, self.p * size, self.predicted_variance(size, variance))
