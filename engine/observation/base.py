"""The observation model: the distribution of the initial size, and of a count given the size."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from engine.arrays import Floats, Integers


class SizeDistribution(ABC):
    """A distribution of the size at which a population starts."""

    @property
    @abstractmethod
    def moments(self) -> tuple[Any, Any]:
        """The mean and the variance, for Gaussian approximations and for rough bounds."""

    @abstractmethod
    def pmf(self, sizes: Integers) -> Floats:
        """The probability of each size."""

    @abstractmethod
    def sample(self, paths: int, random: np.random.Generator) -> Integers:
        """Draw a size for each path."""

    def censored_pmf(self, largest: int) -> Floats:
        """The probabilities of the sizes from 0 to `largest`, which also stands for all above."""
        below = self.pmf(np.arange(largest))
        return np.append(below, max(1 - below.sum(), 0))


@dataclass(frozen=True)
class CountDistribution(ABC):
    """The distribution of a count given the size z. Its mean is p z.

    The fields are its parameters, any of which may be an unknown. Only `variance` and `size_given`
    need to work when they are arrays that carry complex steps.
    """

    p: Any

    @property
    def is_perfect(self) -> bool:
        """Whether every count equals the size."""
        return False

    @abstractmethod
    def log_pmf(self, counts: Integers | int, sizes: Integers) -> Floats:
        """The log probability of each count, given each size."""

    @abstractmethod
    def score(self, name: str, counts: Integers, sizes: Integers) -> Floats:
        """The derivative of `log_pmf` in one of the parameters."""

    @abstractmethod
    def variance(self, size: Any) -> Any:
        """The variance of a count, given the size."""

    @abstractmethod
    def sample(self, sizes: Integers, random: np.random.Generator) -> Integers:
        """Draw a count of each size."""

    @abstractmethod
    def largest_count(self, size: int) -> int:
        """A count that a population of this size hardly ever exceeds."""

    def least_size(self, counts: Any) -> Any:
        """The smallest population that can give each count."""
        return np.minimum(counts, 1)

    @abstractmethod
    def size_given(self, count: Any) -> SizeDistribution:
        """What one count tells of the size, if every size was equally likely before."""

    def split(self, values: Mapping[str, Any]) -> tuple[Self, dict[str, Any]]:
        """This distribution at those of the values that are its own, and the other values."""
        others = dict(values)
        own = {name: others.pop(name) for name in vars(self) if name in others}
        return replace(self, **own), others

    def table(self, counts: Integers, sizes: Integers, unknowns: Sequence[str]) -> Floats:
        """The probability of each count, followed by its derivative in each unknown."""
        pmf = np.exp(self.log_pmf(counts, sizes))
        scores = (self.score(name, counts, sizes) if name in vars(self) else 0 for name in unknowns)
        return np.array([pmf, *(pmf * score for score in scores)])


@dataclass(frozen=True)
class ObservationModel:
    """Everything about a study's counts that the birth and death rates do not settle."""

    initial: SizeDistribution
    counts: CountDistribution
