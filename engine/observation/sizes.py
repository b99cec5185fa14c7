"""Distributions of the size of a population."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from engine.arrays import Floats, Integers

# A plausible range reaches this many standard deviations from the mean, beyond which a normal tail
# holds 1e-12. Its margin, in individuals, is for the longer tails of small sizes. That was set by
# trial against the cost of a wider range, and a fit checks it by doubling the width.
_DEVIATIONS, MARGIN = 7, 12


class SizeDistribution(ABC):
    """A distribution of the size. With arrays as parameters, it is one for each of their entries.

    Only `pmf` and `sample` need a single distribution.
    """

    @property
    @abstractmethod
    def moments(self) -> tuple[Any, Any]:
        """The mean and the variance, for Gaussian approximations and for rough bounds."""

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
