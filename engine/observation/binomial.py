"""Imperfect detection: a count sees each individual with probability p, independently."""

from typing import Any

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.observation.base import CountDistribution
from popdesign.engine.observation.densities import log_negative_binomial, log_rounded_normal

# The skewed tail of a prediction has this log weight, so it matters beyond 4.5 standard deviations.
_TAIL = -10.0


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
        """A rounded normal, with a negative binomial tail.

        A normal tail all but rules out a few individuals after some counts of 0. One such series
        would outweigh hundreds of others.
        """
        logs = log_rounded_normal(counts, self.p * size, self.predicted_variance(size, variance))
        if not self.is_perfect and (is_far := logs.real < _TAIL).any():
            parts = np.broadcast_arrays(counts, self.p, size + 1e-9, variance)
            counts, p, size, variance = (part[is_far] for part in parts)
            tail = _TAIL + log_negative_binomial(counts, p * size, variance / size**2 + 1e-10)
            logs[is_far] = np.where(tail.real > logs[is_far].real, tail, logs[is_far])
        return logs
