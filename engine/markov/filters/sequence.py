"""A study's counts and segments as plain tables, for the filters' kernels."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.observation import CountDistribution, FirstCount, Start
from popdesign.engine.observation.series import EFFORT, ERROR
from popdesign.engine.study.description import Study
from popdesign.engine.study.parameters import ParameterMap
from popdesign.engine.study.segments import Covariates

_OUTLYING_FACTOR = 8.0  # An outlying first count differs from the median by this factor,
_OUTLYING_COUNT = 15.0  # by so many individuals,
_OUTLYING_DEVIATIONS = 7.0  # and by so many robust standard deviations of the logarithms.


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
    """All the counts of a study in a row, with an entry for each start and each later visit.

    Attributes:
        counts: The counts, with NaN for a start and for a visit without one.
        gaps: The time since the entry before, or -1 for a start.
        first_counts: Each series' first count. That is its start, unless the start is common.
        are_exact: For each series, whether that count is its size.
        times: The time of each entry.
        added: The individuals released just before it.
        at_entries: Its covariates.
        in_segments: The covariates of each distinct segment.
        pieces: The parts of each gap. A start has one, of length -1.
        routes: Numbers that are equal only where two gaps have equal pieces.
    """

    counts: Floats
    gaps: Floats
    first_counts: Floats
    are_exact: Any
    times: Floats
    added: Floats
    at_entries: Mapping[str, Floats]
    in_segments: Mapping[str, Floats]
    pieces: Pieces
    routes: Any

    @classmethod
    def constant(cls, counts: Floats, gaps: Floats, first: Floats, exact: Any) -> "CountSequence":
        """A sequence without covariates or releases."""
        pieces = Pieces(np.arange(len(gaps) + 1), np.zeros(len(gaps), np.int64), gaps)
        times, added = gaps.clip(0).cumsum(), np.zeros(len(gaps))
        return cls(counts, gaps, first, exact, times, added, {}, {}, pieces, gaps)

    @classmethod
    def of(cls, study: Study) -> "CountSequence":
        """A series for each counted population, in order. The groups have one kind of start."""
        skipped, head = int(isinstance(study.groups[0].start, FirstCount)), study.groups[0]
        rows = [(i, g, row) for i, g in enumerate(study.groups) for row in np.asarray(g.counts)]

        def joined(parts: Any) -> Floats:
            """Each part is a value for a start, and one for each time."""
            return np.concatenate([x for first, own in parts for x in ([first], own[skipped:])])

        counts = joined((np.nan, row) for *_, row in rows)
        times = joined((g.origin, g.times) for _, g, _ in rows)
        gaps = joined((-1, np.diff(g.times, prepend=g.origin)) for _, g, _ in rows)
        first, exact = np.array([row[0] for *_, row in rows], float), FirstCount(True)
        are_exact = np.array([g.start == exact for _, g, _ in rows])
        own = {
            name: joined((g.at_counts[name][0], g.at_counts[name]) for _, g, _ in rows)
            for name in head.at_counts
        }
        found = cls.constant(counts, gaps, np.nan_to_num(first), are_exact)
        found = found._replace(times=times, at_entries=own)
        if any(group.added is not None for group in study.groups):
            each = (0 * g.times if g.added is None else g.added for _, g, _ in rows)
            found = found._replace(added=joined((skipped * x[0], x) for x in each))
        return found.with_segments(study, [i for i, *_ in rows]) if study.effects else found

    def with_segments(self, study: Study, groups: Sequence[int]) -> "CountSequence":
        """The same, with the gaps cut where covariates change. `groups` has each series' own."""
        numbers, segments, routes = dict[Covariates, int](), list[int](), []
        for i, own in zip(groups, self.by_series(self.times), strict=True):
            timeline = study.timelines[i]
            number = [numbers.setdefault(x, len(numbers)) for x in timeline.covariates]
            segments += [number[j] for j in timeline.indices(own)]
            for pieces in [[(0, -1.0)], *(timeline.pieces(*gap) for gap in pairwise(own))]:
                routes.append(tuple((number[j], length) for j, length in pieces))
        during, lengths = zip(*(piece for route in routes for piece in route), strict=True)
        distinct, names = {route: i for i, route in enumerate(routes)}, dict(next(iter(numbers)))
        columns = {name: np.array([x[i][1] for x in numbers]) for i, name in enumerate(names)}
        return self._replace(
            at_entries={name: x[segments] for name, x in columns.items()} | dict(self.at_entries),
            in_segments=columns,
            pieces=Pieces(np.cumsum([0, *map(len, routes)]), np.array(during), np.array(lengths)),
            routes=np.array([distinct[route] for route in routes]),
        )

    @property
    def segments(self) -> int:
        """How many distinct ones there are."""
        return max(map(len, self.in_segments.values()), default=1)

    @property
    def outliers(self) -> Any:
        """Among the first counts that are not exact. They depend on nothing that is estimated."""
        counts = self.first_counts[~self.are_exact] + 0.5
        distances = np.abs(np.log(counts) - (centre := np.median(np.log(counts))))
        least = max(np.log(_OUTLYING_FACTOR), _OUTLYING_DEVIATIONS * 1.48 * np.median(distances))
        return (distances > least) & (np.abs(counts - np.exp(centre)) > _OUTLYING_COUNT)

    def by_series(self, values: Any) -> list[Any]:
        """Split an array that runs along the sequence."""
        return np.split(values, np.flatnonzero(self.gaps < 0)[1:])

    def rates(self, parameters: ParameterMap, values: Mapping[str, Any]) -> dict[str, Any]:
        """The model's own parameters at these values. What varies has a column a segment."""
        return parameters.split(parameters.resolve(self.in_segments, values))[2]

    def laws(
        self, parameters: ParameterMap, values: Mapping[str, Any]
    ) -> tuple[CountDistribution, Start]:
        """The distribution of the counts and the start. What varies has a column an entry."""
        own = parameters.model.values
        used = {name for e in parameters.effects if e.parameter not in own for name in e.covariates}
        used |= {EFFORT.name, ERROR.name}
        columns = {name: x for name, x in self.at_entries.items() if name in used}
        return parameters.split(parameters.resolve(columns, values))[:2]
