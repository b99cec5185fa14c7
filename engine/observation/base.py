"""The observation model: the distribution of the initial size, and of a count given the size."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.observation.series import Series
from popdesign.engine.observation.sizes import MARGIN, FixedSize, Parametrised, SizeDistribution
from popdesign.engine.quantities import P, Quantity

DISPERSION = Quantity("dispersion", "the dispersion of the counts", 0, 100, above_low=True)
# The vague prior weighs an empty site as it would this size.
_NEAR_ZERO = 0.2
# The bias of log-normal starts adds up over series, and faster where the first counts are mostly
# small. Nonparametric ones have none, but with few series their intervals are too narrow.
_MANY = 50  # series, from which the starts are nonparametric,
_MANY_SMALL = 10  # or so many,
_SMALL_COUNT = 3  # if the median first count is at most this


@dataclass(frozen=True)
class CountDistribution(Parametrised, ABC):
    """The distribution of a count given the size z. Its mean is p z.

    The fields are its parameters. Only `is_perfect`, `variance` and `log_predictive` need to work
    when they are arrays with complex steps.

    Attributes:
        is_bounded: Whether a count sees each individual at most once.
        is_whole: Whether counts are whole numbers.
        has_pmf: Whether it has `log_pmf` and `score`. If not, only methods that rest on the
            moments of a count apply.
    """

    quantities: ClassVar[tuple[Quantity, ...]] = (P,)
    is_bounded: ClassVar[bool] = False
    is_whole: ClassVar[bool] = True
    has_pmf: ClassVar[bool] = True
    p: Any

    @property
    def is_perfect(self) -> bool:
        """Whether every count equals the size."""
        return False

    def log_pmf(self, counts: Integers | int, sizes: Integers) -> Floats:
        """The log probability of each count, given each size."""
        raise NotImplementedError

    def score(self, name: str, counts: Integers, sizes: Integers) -> Floats:
        """The derivative of `log_pmf` in one of the parameters."""
        raise NotImplementedError

    @classmethod
    def with_effort(cls, p: Any, effort: Any) -> Any:
        """The value of p for a count with so many units of effort."""
        return 1 - (1 - p) ** effort if cls.is_bounded else p * effort

    @abstractmethod
    def variance(self, size: Any) -> Any:
        """The variance of a count, given the size. It is at most quadratic, and 0 at 0."""

    @abstractmethod
    def sample(self, sizes: Integers, random: np.random.Generator) -> Any:
        """Draw a count of each size."""

    @property
    def curvature(self) -> Any:
        """The coefficient of the squared size in `variance`."""
        return self.variance(2.0) / 2 - self.variance(1.0)

    def predicted_variance(self, size: Any, variance: Any) -> Any:
        """The variance of a count, if the size has this mean and this variance."""
        return (self.p**2 + self.curvature) * variance + self.variance(size)

    def largest_count(self, size: int, probability: float) -> int:
        """A count that a population of this size exceeds with less than this probability."""
        deviations = math.sqrt(-2 * math.log(probability))
        count = int(self.p * size + deviations * (2 + math.sqrt(self.variance(size))))
        return min(count, size) if self.is_bounded else count

    def log_predictive(self, counts: Any, size: Any, variance: Any) -> Any:
        """The log probability of each count, if only the size's mean and variance are known."""
        raise NotImplementedError

    def least_size(self, counts: Any) -> Any:
        """The smallest population that can give each count."""
        return counts if self.is_bounded else np.minimum(counts, 1)

    def size_given(self, count: Any) -> SizeDistribution:
        """What one count tells of the size, if every size was equally likely before.

        Its `log_weight` is the log probability of the count, with no constant left out.
        """
        return FixedSize(count) if self.is_perfect else SizeGivenCount(self, count)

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
        """The mode is taken for the mean. The variance is exact for binomial counts."""
        p = self.counts.p
        return self.count / p, self.counts.variance((self.count + 1) / p) / p**2

    @property
    def least_and_margin(self) -> tuple[Any, Any]:
        return self.counts.least_size(self.count), MARGIN / self.counts.p

    def log_weight(self, sizes: Integers) -> Floats:
        return self.counts.log_pmf(self.count, sizes)

    def score(self, name: str, sizes: Integers) -> Floats | float:
        return self.counts.score(name, self.count, sizes) if name in vars(self.counts) else 0.0


class _SizeGivenFirstCount(SizeGivenCount):
    """The same under the vague prior."""

    @property
    def moments(self) -> tuple[Any, Any]:
        """Those of the conjugate posterior, unless the counts are bounded."""
        (mode, variance), p = super().moments, self.counts.p
        mean = mode + (self.count == 0) * _NEAR_ZERO / 2 / p
        return mean, variance if self.counts.is_bounded else self.counts.variance(mean) / p**2

    def plausible_range(self, width: float, largest: float) -> tuple[Any, Any]:
        return self.counts.size_given(self.count).plausible_range(width, largest)

    def log_weight(self, sizes: Integers) -> Floats:
        return super().log_weight(sizes) + np.log(vague_prior(sizes))


def vague_prior(sizes: Integers) -> Floats:
    """Weights that are flat in the logarithm of the size.

    Under them a count over p is an unbiased guess of the size. Weights that are flat in the size
    itself would add to every start, and so make every population seem to decline.
    """
    return 1 / np.maximum(sizes, _NEAR_ZERO)


@dataclass(frozen=True)
class FirstCount(Parametrised):
    """Each series starts at its first count, which is its true size or a count like the rest.

    Attributes:
        is_exact: Whether it is the true size.
        is_pooled: Whether the sizes come from one distribution, in place of the vague prior.
        is_nonparametric: Whether the exact likelihood estimates that distribution's whole shape.
            Otherwise it is log-normal.
    """

    is_exact: bool
    is_pooled: bool = False
    is_nonparametric: bool = False

    @classmethod
    def seen(cls, data: Iterable[Series]) -> Self:
        """The start of series whose first counts are like the rest, unless they say otherwise."""
        if not (counts := [one.counts[0] for one in data if not one.first_exact]):
            return cls(True)
        least = _MANY_SMALL if np.median(counts) <= _SMALL_COUNT else _MANY
        return cls(False, len(counts) > 1, len(counts) >= least)

    def size(self, counts: CountDistribution, first_count: Any) -> SizeDistribution:
        """The distribution of the size then, given that count alone."""
        if self.is_exact or counts.is_perfect:
            return FixedSize(first_count)
        return _SizeGivenFirstCount(counts, first_count)


# Where the likelihood of a series begins. A distribution is common to all, at their `start`.
Start = FirstCount | SizeDistribution
