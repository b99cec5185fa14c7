"""What a group is lowered to: segments of time, within each of which nothing changes."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.errors import InputError
from popdesign.engine.models.base import Model, unchecked
from popdesign.engine.observation import CountDistribution, SizeDistribution, Start
from popdesign.engine.study.parameters import ParameterMap

Covariates = tuple[tuple[str, float], ...]
# The way from one count to the next: the index of each segment, with the time spent in it.
Leg = list[tuple[int, float]]


@dataclass(frozen=True)
class Segment:
    """The process under constant covariates. Equal segments have equal rates and derivatives."""

    parameters: ParameterMap
    covariates: Covariates = ()

    @property
    def model(self) -> Model:
        """The model, at the values that hold here."""
        return self._resolved.model

    @property
    def counts(self) -> CountDistribution:
        """The distribution of a count that is made here."""
        return self._resolved.counts

    @property
    def start(self) -> Start:
        """The start of a population that begins here."""
        return self._resolved.start

    def rate_table(self, sizes: Floats, unknowns: Sequence[str] = ()) -> tuple[Floats, Floats]:
        """`Model.rate_table`, for unknowns that may be coefficients."""
        if not self.parameters.effects:
            return self.model.rate_table(sizes, unknowns)

        def table(names: Sequence[str]) -> Floats:
            return np.stack(self.model.rate_table(sizes, names), axis=1)

        births, deaths = self.jet(table, self.model.parameters, unknowns).swapaxes(0, 1).copy()
        return births, deaths

    def jet(
        self,
        table: Callable[[Sequence[str]], Floats],
        own: Collection[str],
        unknowns: Sequence[str],
    ) -> Floats:
        """A table followed by its derivative in each unknown, by the chain rule.

        `table` gives it with its derivatives in any names, and depends on the parameters `own`.
        """
        if not (unknowns and any(effect.parameter in own for effect in self.parameters.effects)):
            return table(unknowns)
        jacobian = self.parameters.jacobian(dict(self.covariates), unknowns)
        jet = table(names := [name for name in own if jacobian[name].any()])
        slopes = np.reshape([jacobian[name] for name in names], (len(names), len(unknowns)))
        return np.concatenate([jet[:1], np.tensordot(slopes, jet[1:], (0, 0))])

    @cached_property
    def _resolved(self) -> ParameterMap:
        if not self.covariates:
            return self.parameters
        values = self.parameters.resolve(dict(self.covariates))
        counts, start, rates = self.parameters.split({n: float(x) for n, x in values.items()})
        return ParameterMap(unchecked(self.parameters.model, rates), counts, start)


@dataclass(frozen=True)
class Timeline:
    """The segments that the populations of a group pass through.

    Attributes:
        parameters: The map from the unknowns to each segment's values.
        covariates: Those of each segment.
        changes: When each segment but the first begins. A count at that very time is made in it.
        origin: When the populations start.
    """

    parameters: ParameterMap
    covariates: tuple[Covariates, ...] = ((),)
    changes: tuple[float, ...] = ()
    origin: float = 0.0

    @cached_property
    def segments(self) -> tuple[Segment, ...]:
        """The segments, in the order of time."""
        return tuple(Segment(self.parameters, covariates) for covariates in self.covariates)

    @property
    def constant(self) -> Segment:
        """The only segment. Code that assumes constant rates gets them here, or is refused."""
        if self.changes:
            raise InputError(
                f"the rates or the counts change at time {self.changes[0]:g}, but this method "
                "needs them constant. Use the default method."
            )
        return self.segments[0]

    @property
    def initial(self) -> SizeDistribution:
        """The distribution of the size at the origin, for a group that was not counted there."""
        start = self.segments[0].start
        assert isinstance(start, SizeDistribution)
        return start

    def at(self, values: Mapping[str, float]) -> Self:
        """The same timeline, with other values for some parameters or coefficients."""
        return replace(self, parameters=self.parameters.at(values))

    def indices(self, times: Floats) -> Integers:
        """The segment in which a count at each time is made."""
        return np.asarray(np.searchsorted(self.changes, times, "right"), np.int64)

    def pieces(self, begin: float, end: float) -> list[tuple[int, float]]:
        """The segments between two times, each with the time spent in it. There is at least one."""
        first = bisect_right(self.changes, begin)
        ends = pairwise([begin, *self.changes[first : bisect_left(self.changes, end)], end])
        return [(i, later - earlier) for i, (earlier, later) in enumerate(ends, first)]

    def stages(self, end: float) -> list[tuple[Segment, float]]:
        """The segments that begin by some time, each with the time spent in it until then."""
        ends = pairwise([self.origin, *self.changes[: bisect_right(self.changes, end)], end])
        return [(own, b - a) for own, (a, b) in zip(self.segments, ends, strict=False)]

    def legs(self, times: Floats) -> list[Leg]:
        """The `pieces` before each count. The last is in the count's segment, however short."""
        legs = []
        for begin, end in pairwise([self.origin, *times.tolist()]):
            legs.append(leg := self.pieces(begin, end))
            if (own := bisect_right(self.changes, end)) > leg[-1][0]:
                leg.append((own, 0.0))
        return legs

    def counts_at(
        self, times: Floats, own: Mapping[str, Floats] | None = None
    ) -> CountDistribution:
        """The distribution of the counts at some times, with any covariates of their `own`.

        Parameters that change are arrays.
        """
        if not (self.changes or own):
            return self.segments[0].counts
        rows = [dict(self.covariates[i]) for i in self.indices(times)]
        columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        return self.parameters.split(self.parameters.resolve(columns | dict(own or {})))[0]

    def since(self, time: float) -> Self:
        """The rest of the timeline, with a later origin."""
        first = bisect_right(self.changes, time)
        own = self.covariates[first:], self.changes[first:]
        return type(self)(self.parameters, *own, time)

    def from_zero(self) -> Self:
        """The same timeline, on a clock that starts at its origin."""
        if not self.origin:
            return self
        return replace(self, changes=tuple(t - self.origin for t in self.changes), origin=0.0)
