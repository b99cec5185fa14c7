"""The diffusion approximation: for all series, or beside the exact likelihood of the small ones."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.inference.likelihoods.base import Likelihood
from popdesign.engine.inference.likelihoods.forward import ForwardLikelihood
from popdesign.engine.inference.likelihoods.pairwise import VectorisedLikelihood
from popdesign.engine.inference.parameters.diagnostics import Diagnostics, diagnose
from popdesign.engine.inference.parameters.space import ParameterSpace
from popdesign.engine.markov.filters.observations import Observations
from popdesign.engine.observation import FirstCount, SizeDistribution
from popdesign.engine.observation.series import Series

_LEEWAY = 3  # Large series keep a search from ever faster rates, so the small may cost more.


class DiffusionLikelihood(VectorisedLikelihood):
    """By the Gaussian filter, or by its closed form. The cost does not grow with the counts."""

    name = "diffusion"
    is_approximate = True
    is_general = True
    batch: ClassVar[int] = 5
    exact_below: float = 0

    def diagnose(self, theta: Floats) -> Diagnostics:
        """Differences of the filter's gradient can be too rough for a thin, curved ridge.

        They may then miss a maximum, or take a ripple on a plateau for one.
        """
        observed = super().diagnose(theta)
        expected = diagnose(self, self.space, theta, None, self.gaussian.information(theta))
        is_ripple = expected.converged and expected.on_ridge and not observed.on_ridge
        return observed if observed.converged and not is_ripple else expected

    def _totals(self, rows: Any) -> Any:
        has_closed_form = self.space.is_pairwise and self.space.model.is_logistic
        return super()._totals(rows) if has_closed_form else self.gaussian.values(rows)


@dataclass(frozen=True, eq=False, kw_only=True)
class SplitLikelihood(DiffusionLikelihood):
    """Exact for the small series, which alone have a limit of cost, and Gaussian for the large.

    The Gaussian filter is biased for counts of a few individuals, and that bias adds up over
    series. Each part estimates its own distribution of the starts.

    Attributes:
        exact_below: The mean count of a small series is below this. Going by the first count would
            put those that are low by chance in one part, where they would seem to grow.
    """

    batch = 1

    exact_below: float

    @classmethod
    def at(
        cls, space: ParameterSpace, data: Observations, theta: Floats, below: float
    ) -> Self | None:
        """For a search from theta, if imperfect counts have both parts and can afford the exact."""
        small = [one for one in data.series if one.counts.mean() < below]
        if space.is_pairwise or not 0 < len(small) < len(data.series):
            return None
        pairs = data.only(small).pairs
        if not (len(pairs.gaps) and (work := space.work_at(theta, pairs)).is_bearable):
            return None
        return cls(space, data, _LEEWAY * work.budget, exact_below=below)

    @property
    def description(self) -> str:
        return f"{ForwardLikelihood.name} for small series and {self.name} for large"

    def values(self, rows: Floats) -> Floats:
        return np.asarray(np.sum([part.values(rows) for part in self._parts], axis=0))

    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        values, gradients = zip(*(part(theta) for part in self._parts), strict=True)
        return sum(values), np.sum(gradients, axis=0)

    def present_size(
        self, theta: Floats, series: Series, wait: float, pooled: SizeDistribution | None
    ) -> SizeDistribution:
        part = self._parts[-1 if self._is_large(series) else 0]
        return part.present_size(theta, series, wait, pooled)

    def pooled_sizes(self, theta: Floats) -> SizeDistribution | None:
        return self._parts[0].pooled_sizes(theta)

    def draw_starts(self, theta: Floats, random: np.random.Generator) -> Integers:
        seen = [part for part in self._parts if part.space.start != FirstCount(True)]
        drawn = np.concatenate([part.draw_starts(theta, random) for part in seen])
        are_large = [self._is_large(one) for one in self.data.series if not one.first_exact]
        return drawn[np.argsort(are_large, kind="stable").argsort()]

    @cached_property
    def _parts(self) -> list[Likelihood]:
        parts: list[Likelihood] = []
        if small := [one for one in self.data.series if not self._is_large(one)]:
            parts.append(ForwardLikelihood(*self._part(small), self.most_work, self.width))
        if large := [*filter(self._is_large, self.data.series)]:
            parts.append(DiffusionLikelihood(*self._part(large)))
        return parts

    def _part(self, series: Sequence[Series]) -> tuple[ParameterSpace, Observations]:
        start = FirstCount.seen(series) if self.space.is_pooled else self.space.start
        parameters = replace(self.space.parameters, start=start)
        return replace(self.space, parameters=parameters), self.data.only(series)

    def _is_large(self, series: Series) -> bool:
        return bool(series.counts.mean() >= self.exact_below)
