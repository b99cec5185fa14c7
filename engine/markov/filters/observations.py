"""The series of a fit, and the study and the tables that they are lowered to."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.markov.filters.mixed import MixedFilter
from popdesign.engine.markov.filters.sequence import CountSequence
from popdesign.engine.observation import FirstCount, Start
from popdesign.engine.observation.series import ADDED, EFFORT, ERROR, CountPairs, Series
from popdesign.engine.study.description import Group, Study
from popdesign.engine.study.model_matrix import ModelMatrix
from popdesign.engine.study.parameters import ParameterMap


class Observations:
    """Some series, lowered once to all that a fit needs of them.

    Of the parameters, only the kind of start and the names of the effects matter.

    Attributes:
        series: The counts as they were read.
        study: The study in which each series is a group.
        pairs: The pairs of successive counts.
    """

    def __init__(
        self,
        parameters: ParameterMap,
        series: Sequence[Series],
        matrices: Sequence[ModelMatrix] | None = None,
        pairs: CountPairs | None = None,
    ) -> None:
        """`matrices` holds what the formulas make of each series' covariates."""
        self.series, self._parameters = series, parameters
        matrices = matrices or [ModelMatrix({}, {})] * len(series)
        self._matrices = dict(zip(series, matrices, strict=True))
        self.pairs = pairs or CountPairs.of(series, not isinstance(parameters.start, FirstCount))
        self._filters: dict[tuple[bool, int | None], MixedFilter] = {}
        groups = [*map(self._group, series, matrices)]
        self.study = Study(parameters.model, parameters.counts, groups, (), parameters.effects)

    @cached_property
    def sequence(self) -> CountSequence:
        """The tables that the filters run along."""
        return CountSequence.of(self.study)

    @property
    def is_count(self) -> Any:
        """Which entries of the sequence are the series' counts."""
        is_first = (self.sequence.gaps < 0) & isinstance(self._parameters.start, FirstCount)
        return is_first | ~np.isnan(self.sequence.counts)

    def mixed_filter(self, is_common: bool, last: int | None = None) -> MixedFilter:
        """That of the sequence. It is kept, as the choice of the noise makes many fits."""
        if (is_common, last) not in self._filters:
            self._filters[is_common, last] = MixedFilter(self.sequence, is_common, last)
        return self._filters[is_common, last]

    def only(self, series: Sequence[Series]) -> "Observations":
        """Some of these series, in their order."""
        if len(series) == len(self.series):
            return self
        return Observations(self._parameters, series, [self._matrices[one] for one in series])

    def ahead(self, one: Series, wait: float, start: Start | None = None) -> "Observations":
        """One series, with a visit so long after its last count, and perhaps another start."""
        other = copy.copy(self.only([one]))
        [group], vars(other)["_filters"] = other.study.groups, {}
        rows = np.append(np.arange(len(group.times)), [-1] * bool(wait)).astype(int)
        times, counts = group.times[rows], group.counts[:, rows].astype(float)
        added = np.zeros(len(rows)) if group.added is None else group.added[rows]
        if wait:
            times[-1], counts[0, -1], added[-1] = times[-1] + wait, np.nan, 0
        added[0] *= start is None
        own = {name: x[rows] for name, x in group.at_counts.items()}
        group = replace(group, times=times, counts=counts, at_counts=own, added=added)
        other.study = replace(other.study, groups=[replace(group, start=start or group.start)])
        other.sequence = CountSequence.of(other.study)
        return other

    def recounted(self, counts: Sequence[Floats]) -> "Observations":
        """The same study, with other counts at the times of each group."""
        series = []
        for one, drawn in zip(self.series, counts, strict=True):
            every = one.visits.counts.copy()
            every[self._rows(one)] = drawn
            every[np.isnan(one.visits.counts)] = np.nan
            series.append(one.with_visits(one.visits._replace(counts=every)))
        return Observations(self._parameters, series, [self._matrices[x] for x in self.series])

    def _rows(self, one: Series) -> Any:
        """A missed visit matters only for its release, between the start and the last count."""
        is_counted = ~np.isnan(one.visits.counts)
        has_begun = is_counted.cumsum() >= isinstance(self._parameters.start, FirstCount)
        goes_on = is_counted.cumsum() < is_counted.sum()
        return is_counted | (has_begun & goes_on & (one.visits.added != 0))

    def _group(self, one: Series, matrix: ModelMatrix) -> Group:
        start, origin, visits = self._parameters.start, one.start, one.visits
        if isinstance(start, FirstCount):
            start, origin = FirstCount(True) if one.first_exact else start, one.times[0]
        if not (visits.columns or matrix.at_counts):
            return Group(start, one.times, 1, matrix.in_time, one.counts[None], origin)
        rows, own = self._rows(one), dict(matrix.at_counts)
        if EFFORT.name in visits.columns:
            own[EFFORT.name] = np.where(np.isnan(visits.counts), 1, visits.columns[EFFORT.name])
        if ERROR.name in visits.columns:  # The parameters take it as a share of the count.
            own[ERROR.name] = np.nan_to_num(visits.columns[ERROR.name] / visits.counts)
        return Group(
            *(start, visits.times[rows], 1, matrix.in_time, visits.counts[None, rows], origin),
            {name: x[rows] for name, x in own.items()},
            visits.added[rows] if ADDED.name in visits.columns else None,
        )
