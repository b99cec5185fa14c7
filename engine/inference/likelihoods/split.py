"""The likelihood of series that differ in size: exact for the small, and Gaussian for the large.

The Gaussian filter is biased for counts of a few individuals, and that bias adds up over series.
Each part estimates its own distribution of the starts.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from engine.arrays import Floats, Integers
from engine.inference.likelihoods.likelihood import Likelihood, pairs_of, work_at
from engine.inference.parameters.space import ParameterSpace
from engine.observation import FirstCount, SizeDistribution
from engine.observation.series import Series

# The factors by which the least limit of a small series may be raised, and within which mean counts
# are alike.
_RAISED, _ALIKE = np.array([1, 2, 4, 8]), 1.5
# The large series keep a search from ever faster rates, so the small may cost so many times more.
_LEEWAY = 3


@dataclass(frozen=True, eq=False, kw_only=True)
class SplitLikelihood(Likelihood):
    """The diffusion's likelihood, but for the small series. `most_work` is for those alone.

    Attributes:
        below: The mean count of a small series is below this. Going by the first count would put
            those that are low by chance in one part, where they would seem to grow.
    """

    below: float

    @classmethod
    def near(
        cls, space: ParameterSpace, data: Sequence[Series], theta: Floats, least: float
    ) -> Self | None:
        """For a search from theta, if imperfect counts have both parts and can afford the exact.

        Series with a mean count below `least` are small, and more if that avoids parting alike
        ones. Those differ by chance, which each part would take for a difference in its starts.
        """
        means = np.array([one.counts.mean() for one in data])
        below = min(
            least * _RAISED, key=lambda at: np.sum((at / _ALIKE < means) & (means < at * _ALIKE))
        )
        return cls.at(space, data, theta, float(below))

    @classmethod
    def at(
        cls, space: ParameterSpace, data: Sequence[Series], theta: Floats, below: float
    ) -> Self | None:
        """The same, with the limit given."""
        small = [one for one in data if one.counts.mean() < below]
        if space.is_pairwise or not 0 < len(small) < len(data):
            return None
        if not len((pairs := pairs_of(small, space.has_common_start)).gaps):
            return None
        if not (work := work_at(space, pairs, theta)).is_bearable:
            return None
        return cls(space, data, "diffusion", _LEEWAY * work.budget, below=below)

    @property
    def exact_below(self) -> float:
        """The limit of a small series."""
        return self.below

    @property
    def has_cost_limit(self) -> bool:
        """The small series have one."""
        return True

    def values(self, rows: Floats) -> Floats:
        """`value` at each row."""
        return np.asarray(np.sum([part.values(rows) for part in self._parts], axis=0))

    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        """The value and its gradient."""
        values, gradients = zip(*(part(theta) for part in self._parts), strict=True)
        return sum(values), np.sum(gradients, axis=0)

    def part_with(self, series: Series) -> Likelihood:
        """That of the small series, or that of the large."""
        return self._parts[-1 if self._is_large(series) else 0]

    def pooled_sizes(self, theta: Floats) -> SizeDistribution | None:
        """Those of the small series."""
        return self._parts[0].pooled_sizes(theta)

    def draw_starts(self, theta: Floats, random: np.random.Generator) -> Integers:
        """Each part draws its own."""
        seen = [part for part in self._parts if part.space.start != FirstCount(True)]
        drawn = np.concatenate([part.draw_starts(theta, random) for part in seen])
        are_large = [self._is_large(one) for one in self.data if not one.first_exact]
        return drawn[np.argsort(are_large, kind="stable").argsort()]

    @cached_property
    def _parts(self) -> list[Likelihood]:
        parts = []
        for is_large, transition in enumerate(("uniformisation", "diffusion")):
            if data := [one for one in self.data if self._is_large(one) == is_large]:
                start = FirstCount.seen(data) if self.space.is_pooled else self.space.start
                space = replace(self.space, start=start)
                parts.append(Likelihood(space, data, transition, self.most_work, self.width))
        return parts

    def _is_large(self, series: Series) -> bool:
        return bool(series.counts.mean() >= self.below)
