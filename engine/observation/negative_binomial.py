"""Negative binomial counts: Poisson counts whose mean varies by a gamma factor at each visit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.models.base import COMPLEX_STEP
from popdesign.engine.observation.base import DISPERSION, CountDistribution, SizeGivenCount
from popdesign.engine.observation.densities import log_beta_negative_binomial, log_negative_binomial
from popdesign.engine.observation.sizes import MARGIN, SizeDistribution
from popdesign.engine.quantities import P

# A size is plausible while its log probability of giving a count is within this much of the best.
# A normal distribution falls so far at 7 standard deviations.
_DROP = 24.5
# The factors of a count's own size at which that is tested. They run from 1 to over 1,000.
_FACTORS = 1 + np.geomspace(0.01, 1200, 100)


@dataclass(frozen=True)
class NegativeBinomial(CountDistribution):
    """A count of z individuals has the mean m = p z, and the variance m + dispersion m²."""

    quantities = (P, DISPERSION)
    dispersion: Any

    def log_pmf(self, counts: Integers | int, sizes: Integers) -> Floats:
        return np.asarray(log_negative_binomial(counts, self.p * sizes, self.dispersion))

    def score(self, name: str, counts: Integers, sizes: Integers) -> Floats:
        mean = self.p * sizes
        if name == P.name:
            return np.asarray((counts - mean) / (self.p * (1 + self.dispersion * mean)))
        stepped = log_negative_binomial(counts, mean, self.dispersion + 1j * COMPLEX_STEP)
        return np.where(stepped.real > -np.inf, stepped.imag / COMPLEX_STEP, 0.0)

    def variance(self, size: Any) -> Any:
        return self.p * size * (1 + self.dispersion * self.p * size)

    def sample(self, sizes: Integers, random: np.random.Generator) -> Integers:
        factors = random.gamma(1 / self.dispersion, self.dispersion, np.shape(sizes))
        return np.asarray(random.poisson(self.p * sizes * factors))

    def largest_count(self, size: int, probability: float) -> int:
        """The gamma factor has a longer tail than a normal distribution."""
        from scipy.special import gammainccinv

        mean = self.p * size * self.dispersion * gammainccinv(1 / self.dispersion, probability)
        return int(mean + np.sqrt(-2 * np.log(probability)) * (2 + np.sqrt(mean)))

    def log_predictive(self, counts: Any, size: Any, variance: Any) -> Any:
        dispersion, mean = self.dispersion, self.p * size + 1e-9
        a = mean**2 * (1 + dispersion * mean) / (self.p**2 * variance + 1e-10 * mean**2)
        return log_beta_negative_binomial(counts, 1 / dispersion, a, a / (dispersion * mean))

    def size_given(self, count: Any) -> SizeDistribution:
        return _SizeGivenNoisyCount(self, count)


class _SizeGivenNoisyCount(SizeGivenCount):
    """Its upper tail falls only as a power of the size."""

    counts: NegativeBinomial

    def plausible_range(self, width: float, largest: float) -> tuple[Any, Any]:
        p, dispersion = self.counts.p, self.counts.dispersion
        distinct, which = np.unique(self.count, return_inverse=True)
        counts = distinct[:, None]
        best = log_negative_binomial(counts, counts, dispersion)
        ends = []
        for means in ((counts + 1) / _FACTORS, (counts + 1) * _FACTORS):
            is_near = log_negative_binomial(counts, means, dispersion) > best - _DROP * width
            last = np.minimum(is_near.sum(axis=1), len(_FACTORS) - 1)
            ends.append(means[np.arange(len(means)), last][which] / p)
        high = np.minimum(ends[1] + width * MARGIN, largest)
        low = np.maximum(
            np.minimum(ends[0], high) - width * MARGIN, self.counts.least_size(self.count)
        )
        return np.int64(low), np.int64(high)
