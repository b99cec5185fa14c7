"""A study's counts and segments as plain tables, for the filters' kernels."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.observation import CountDistribution, FirstCount, Start
from popdesign.engine.observation.series import CountPairs, Series
from popdesign.engine.observation.sizes import Parametrised
from popdesign.engine.study.description import Covariate, Group, Study
from popdesign.engine.study.parameters import ParameterMap
from popdesign.engine.study.segments import Covariates

Law = TypeVar("Law", bound=Parametrised)
BySeries = Mapping[str, Mapping[str, Covariate]]


class Pieces(NamedTuple):
    """Gap i has the pieces from bounds[i] up to bounds[i + 1], each in one segment."""

    bounds: Integers
    segments: Integers
    lengths: Floats

    def backward(self) -> "Pieces":
        """For the entries in reverse order. The first is still a start."""
        numbers, segments, lengths = (
            np.append(x[0], x[:0:-1]) for x in (np.diff(self.bounds), self.segments, self.lengths)
        )
        return Pieces(np.append(0, numbers.cumsum()), segments, lengths)


class CountSequence(NamedTuple):
    """All the counts of a study in a row, with an entry for each start and each later count.

    Attributes:
        counts: The counts, with NaN for a start.
        gaps: The time since the entry before, or -1 for a start.
        first_counts: Each series' first count. That is its start, unless the start is common.
        are_exact: For each series, whether that count is its size.
        covariates: Those of each distinct segment.
        segments: The segment in which each entry lies.
        pieces: The parts of each gap. A start has one, of length -1.
        routes: Numbers that are equal only where two gaps have equal pieces.
    """

    counts: Floats
    gaps: Floats
    first_counts: Floats
    are_exact: Any
    covariates: Sequence[Covariates]
    segments: Integers
    pieces: Pieces
    routes: Any

    @classmethod
    def constant(cls, counts: Floats, gaps: Floats, first: Floats, exact: Any) -> "CountSequence":
        """A sequence without covariates."""
        zeros = np.zeros(len(gaps), np.int64)
        pieces = Pieces(np.arange(len(gaps) + 1), zeros, gaps)
        return cls(counts, gaps, first, exact, [()], zeros, pieces, gaps)

    @classmethod
    def of(cls, study: Study) -> "CountSequence":
        """A series for each counted population, in order. The groups have one kind of start."""
        skipped = int(isinstance(study.groups[0].start, FirstCount))
        rows = [(i, g, row) for i, g in enumerate(study.groups) for row in np.asarray(g.counts)]
        counts = np.concatenate([x for *_, row in rows for x in ([np.nan], row[skipped:])])
        times = np.concatenate([x for _, g, _ in rows for x in ([g.origin], g.times[skipped:])])
        gaps = np.where(np.isnan(counts), -1.0, np.diff(times, prepend=0))
        first, exact = np.array([row[0] for *_, row in rows], float), FirstCount(True)
        plain = cls.constant(counts, gaps, first, np.array([g.start == exact for _, g, _ in rows]))
        if not study.effects:
            return plain
        numbers, segments, routes = dict[Covariates, int](), list[int](), []
        for (i, *_), own in zip(rows, plain.by_series(times), strict=True):
            timeline = study.timelines[i]
            number = [numbers.setdefault(x, len(numbers)) for x in timeline.covariates]
            segments += [number[j] for j in timeline.indices(own)]
            for pieces in [[(0, -1.0)], *(timeline.pieces(*gap) for gap in pairwise(own))]:
                routes.append(tuple((number[j], length) for j, length in pieces))
        during, lengths = zip(*(piece for route in routes for piece in route), strict=True)
        distinct = {route: i for i, route in enumerate(routes)}
        return plain._replace(
            covariates=list(numbers),
            segments=np.array(segments),
            pieces=Pieces(np.cumsum([0, *map(len, routes)]), np.array(during), np.array(lengths)),
            routes=np.array([distinct[route] for route in routes]),
        )

    @property
    def columns(self) -> dict[str, Floats]:
        """The values of each covariate, over the segments."""
        names = enumerate(dict(self.covariates[0]))
        return {name: np.array([each[i][1] for each in self.covariates]) for i, name in names}

    def by_series(self, values: Floats) -> list[Floats]:
        """Split an array that runs along the sequence."""
        return np.split(values, np.flatnonzero(self.gaps < 0)[1:])

    def resolve(
        self, parameters: ParameterMap, values: Mapping[str, Any]
    ) -> tuple[CountDistribution, Start, dict[str, Any]]:
        """`ParameterMap.split` at these values. What covariates change has a column a segment."""
        return parameters.split(parameters.resolve(self.columns, values))

    def select(self, law: Law, entries: Any) -> Law:
        """A distribution from `resolve`, with a column for each of these entries instead."""
        if len(self.covariates) == 1:
            return law
        varied = {name: x for name, x in law.parameters.items() if np.shape(x)[-1:] > (1,)}
        return law.split({name: x[..., self.segments[entries]] for name, x in varied.items()})[0]


class Observations:
    """Some series, lowered once to all that a fit needs of them.

    Of the parameters, only the kind of start and the names of the effects matter.

    Attributes:
        series: The counts as they were read.
        study: The study in which each series is a group. Covariates go by the series' name.
        pairs: The pairs of successive counts.
    """

    def __init__(
        self,
        parameters: ParameterMap,
        series: Sequence[Series],
        covariates: BySeries | None = None,
        pairs: CountPairs | None = None,
    ) -> None:
        self.series, self._parameters, self._covariates = series, parameters, covariates or {}
        self.pairs = pairs or CountPairs.of(series, not isinstance(parameters.start, FirstCount))
        groups = [*map(self._group, series)]
        self.study = Study(parameters.model, parameters.counts, groups, (), parameters.effects)

    @cached_property
    def sequence(self) -> CountSequence:
        """The tables that the filters run along."""
        return CountSequence.of(self.study)

    def only(self, series: Sequence[Series]) -> "Observations":
        """Some of these series, in their order."""
        is_all = len(series) == len(self.series)
        return self if is_all else Observations(self._parameters, series, self._covariates)

    def _group(self, one: Series) -> Group:
        start, origin = self._parameters.start, one.start
        if isinstance(start, FirstCount):
            start, origin = FirstCount(True) if one.first_exact else start, one.times[0]
        covariates = self._covariates.get(one.name, {})
        return Group(start, one.times, 1, covariates, one.counts[None], origin)
