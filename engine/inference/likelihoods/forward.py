"""The exact likelihood, by the forward filter with uniformisation."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.errors import TooCostlyError
from popdesign.engine.inference.likelihoods.base import PointwiseLikelihood
from popdesign.engine.inference.likelihoods.gaussian import moved_on
from popdesign.engine.inference.likelihoods.starts import estimated_starts, log_normal, profiled
from popdesign.engine.inference.parameters.space import ParameterSpace
from popdesign.engine.markov.filters.forward import ForwardFilter
from popdesign.engine.markov.filters.observations import Observations
from popdesign.engine.markov.filters.work import MOST_WORK, FilterWork
from popdesign.engine.observation import FirstCount, SizeDistribution
from popdesign.engine.observation.filtered import TabulatedSize
from popdesign.engine.observation.series import Series


class ForwardLikelihood(PointwiseLikelihood):
    """Exact for any counts. Its cost grows with the sizes and the rates."""

    name = "uniformisation"
    is_general = True

    @classmethod
    def of(cls, space: ParameterSpace, data: Observations, work: FilterWork) -> Self:
        if work.total > MOST_WORK:
            raise TooCostlyError(
                f"counts up to {max(one.counts.max() for one in data.series):,} are too large for "
                "uniformisation. Use transition method 'auto'."
            )
        return cls(space, data, work.budget)

    @property
    def is_nonparametric(self) -> bool:
        """Whether it estimates the whole distribution of the sizes at the first counts."""
        return isinstance(self.space.start, FirstCount) and self.space.start.is_nonparametric

    def pooled_sizes(self, theta: Floats) -> SizeDistribution | None:
        if not self.is_nonparametric:
            return None
        return estimated_starts(self._filter.run_backward(self.space.at(theta)), self.space.names)

    def draw_starts(self, theta: Floats, random: np.random.Generator) -> Integers:
        if pooled := self.pooled_sizes(theta):
            return pooled.sample(sum(not one.first_exact for one in self.data.series), random)
        return super().draw_starts(theta, random)

    def present_size(
        self, theta: Floats, series: Series, wait: float, pooled: SizeDistribution | None
    ) -> SizeDistribution:
        fitted, names, start = self.space.at(theta), self.space.names, None
        if pooled and not series.first_exact:
            fitted = replace(fitted, start=(start := pooled))
        last = ForwardFilter(self.data.ahead(series, 0, start).sequence, self.width).run(
            fitted, names
        )
        size = TabulatedSize(names, last.sizes, last.log_jet)
        return moved_on(size, self.space, self.data, theta, series, wait)

    @cached_property
    def _filter(self) -> ForwardFilter:
        return ForwardFilter(self.data.sequence, self.width)

    def _evaluate(self, theta: Floats, unknowns: Sequence[str]) -> tuple[float, Floats]:
        arguments = self.space.at(theta), unknowns, self.most_work
        if not self.space.is_pooled:
            return self._filter.run(*arguments)[:2]
        found = self._filter.run_backward(*arguments)
        if not found.constants[0] > -np.inf:
            return -np.inf, found.constants[1:]
        return profiled(found) if self.is_nonparametric else log_normal(found, self.data.sequence)
