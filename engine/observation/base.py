"""The observation model: the distribution of the initial size, and of a count given the size."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from engine.arrays import Floats, Integers
from engine.observation.sizes import MARGIN, FixedSize, SizeDistribution
from engine.quantities import P, Quantity


@dataclass(frozen=True)
class CountDistribution(ABC):
    """The distribution of a count given the size z. Its mean is p z.

    The fields are its parameters, any of which may be an unknown, and `quantities` gives their
    ranges. Only `is_perfect` and `variance` need to work when they are arrays with complex steps.
    """

    quantities: ClassVar[tuple[Quantity, ...]] = (P,)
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

    def size_given(self, count: Any) -> SizeDistribution:
        """What one count tells of the size, if every size was equally likely before.

        Its `log_weight` is the log probability of the count, with no constant left out.
        """
        return FixedSize(count) if self.is_perfect else SizeGivenCount(self, count)

    def split(self, values: Mapping[str, Any]) -> tuple[Self, dict[str, Any]]:
        """This distribution at those of the values that are its own, and the other values."""
        others = dict(values)
        own = {name: others.pop(name, value) for name, value in vars(self).items()}
        return type(self)(**own), others

    def table(self, counts: Integers, sizes: Integers, unknowns: Sequence[str]) -> Floats:
        """The probability of each count, followed by its derivative in each unknown."""
        log_pmf, *scores = SizeGivenCount(self, counts).log_jet(sizes, unknowns)
        return np.array([pmf := np.exp(log_pmf), *(pmf * score for score in scores)])


@dataclass(frozen=True)
class SizeGivenCount(SizeDistribution):
    """The posterior distribution of the size after one count, under a flat prior."""

    counts: CountDistribution
    count: Any

    @property
    def moments(self) -> tuple[Any, Any]:
        """The mode stands in for the mean. The variance is exact for binomial counts."""
        p = self.counts.p
        return self.count / p, self.counts.variance((self.count + 1) / p) / p**2

    @property
    def least_and_margin(self) -> tuple[Any, Any]:
        return self.counts.least_size(self.count), MARGIN / self.counts.p

    def log_weight(self, sizes: Integers) -> Floats:
        return self.counts.log_pmf(self.count, sizes)

    def score(self, name: str, sizes: Integers) -> Floats | float:
        return self.counts.score(name, self.count, sizes) if name in vars(self.counts) else 0.0


# The distribution of the counts and a series' first count -> that of the size at that count.
InitialSize = Callable[[CountDistribution, Any], SizeDistribution]


@dataclass(frozen=True)
class ObservationModel:
    """Everything about a study's counts that the birth and death rates do not settle."""

    initial: SizeDistribution
    counts: CountDistribution
