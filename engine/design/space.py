"""The schedules that a search may choose from: in free time, or among candidate times."""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.errors import InputError, NoRoomError

_TIE = 1e-7  # scaled times this close are tied: the optimisers keep constraints to about 1e-8
_UNTIE_STEP = 0.01  # undoes a tie: far enough to feel a slope, and too near to leave the peak
_MOST_STEPS = 1_000_000  # bounds the memory that the list of times takes
# Beside fixed visits or changes of the rates, free time is searched on a grid that is finer near 0.
# Its step is far below the precision to which the times matter.
_FINE = np.union1d(np.linspace(0, 1, 20_001), np.geomspace(1e-7, 1e-2, 2000))
_JUST_BEFORE = 1e-4  # a change, as a share of the study: two steps of that grid
_SAME = 1e-11  # times closer than this share of the study differ by rounding alone


@dataclass(frozen=True)
class DesignSpace:
    """Schedules of n counts up to t_max, at least min_gap apart and after time 0.

    Searches work on n sorted scaled times from 0 to 1, which share out the time that the gaps
    leave. Equal scaled times are a tie: counts that are as close together as they may be.
    """

    n: int
    t_max: float
    min_gap: float

    def __post_init__(self) -> None:
        if self.slack < -1e-12 * self.t_max:
            raise NoRoomError(
                f"min_gap is {self.min_gap:g}, but {self.n} such gaps do not fit in t_max = "
                f"{self.t_max:g}. Use a min_gap of at most {self.t_max / self.n:g}."
            )

    @property
    def slack(self) -> float:
        """The time left over by the least gaps."""
        return self.t_max - self.n * self.min_gap

    def times(self, scaled: Floats) -> Floats:
        """The times of the counts, for scaled times from 0 to 1. A last 1 gives t_max exactly."""
        if not self.min_gap:
            return self.t_max * scaled
        return np.maximum(self._latest - max(self.slack, 0) * (1 - scaled), self.min_gap)

    @functools.cached_property
    def _latest(self) -> Floats:
        return self.t_max - self.min_gap * np.arange(self.n - 1, -1, -1)


class TiePattern(NamedTuple):
    """A face of the design space, with a free coordinate in x for each group of tied times.

    The coordinates are sorted from 0 to 1. Times that are tied to either end have none.
    """

    groups: list[int]  # for each time, the place of its value in [0, *x, 1]
    directions: Floats  # a column for each coordinate, with 1 for the times that it moves
    firsts: Integers  # the first of those times, so that x is scaled[firsts]

    def scaled(self, x: Floats) -> Floats:
        """The scaled times at `x`, which an optimiser may have left slightly out of order."""
        edges = [0.0, *x.tolist(), 1.0]
        if edges != sorted(edges):
            edges = [min(edge, 1.0) for edge in itertools.accumulate(edges, max)]
        return np.array([edges[group] for group in self.groups])


@functools.lru_cache(256)
def tie_pattern(tied: tuple[bool, ...]) -> TiePattern:
    """The pattern that has exactly these `ties`."""
    group = np.cumsum(np.logical_not(tied))
    directions = group[:-1, None] == np.arange(1, group[-1])
    return TiePattern(group[:-1].tolist(), directions.astype(float), directions.argmax(axis=0))


def gaps(scaled: Floats) -> Floats:
    """The gaps from 0 to the first scaled time, between them, and from the last to 1."""
    edges = np.concatenate(([0.0], scaled, [1.0]))
    return edges[1:] - edges[:-1]


def ties(scaled: Floats) -> tuple[bool, ...]:
    """For each of the `gaps`, whether it is closed."""
    edges = [0.0, *scaled.tolist(), 1.0]
    return tuple(later - earlier <= _TIE for earlier, later in itertools.pairwise(edges))


def untied(scaled: Floats) -> Floats | None:
    """The times with their early ties just undone: the best counts can be close yet distinct."""
    pattern = tie_pattern(ties(scaled))
    sizes = pattern.directions.sum(axis=0)
    if not (sizes > 1).any():
        return None
    rank = (np.cumsum(pattern.directions, axis=0) - (sizes + 1) / 2) * pattern.directions
    return np.sort((scaled + _UNTIE_STEP * rank.sum(axis=1)).clip(0, 1))


def early_counts(scaled: Floats) -> int:
    """How many counts come before the end, and are not tied to it."""
    pattern = tie_pattern(ties(scaled))
    return sum(group <= len(pattern.firsts) for group in pattern.groups)


class CandidateTimes:
    """The `times` open to each of the `free` visits, and the `fixed` visits.

    Free visits must be at least `apart`. A selection is a sorted row of indices into `times`, one
    for each free visit.
    """

    def __init__(self, times: Floats, fixed: Floats, free: int, apart: float, end: float) -> None:
        self.times, self.fixed, self.free, self.apart = times, fixed, free, apart
        self._next = np.searchsorted(times, times + apart)
        self._previous = np.searchsorted(times + apart, times, "right") - 1
        self.earliest, self.latest = np.zeros(free, np.int64), np.full(free, len(times) - 1)
        for i in range(free):
            self.earliest[i] = self._next[self.earliest[i - 1]] if i else 0
            if self.earliest[i] == len(times):
                raise NoRoomError(
                    f"n is {free + len(fixed)}, but the constraints leave room for "
                    f"{i + len(fixed)} up to time {end:g}. Use fewer visits or a later t_max, or "
                    "allow more times."
                )
        for i in range(free - 1, 0, -1):
            self.latest[i - 1] = self._previous[self.latest[i]]

    def schedules(self, selections: Integers) -> Floats:
        """The sorted times of all visits, for one selection or for each of many."""
        fixed = np.broadcast_to(self.fixed, (*selections.shape[:-1], len(self.fixed)))
        return np.sort(np.concatenate([self.times[selections], fixed], axis=-1))

    def count(self) -> float:
        """The number of selections, up to 1e18."""
        starting_at = np.ones(len(self.times))
        for _ in range(self.free - 1):
            from_on = np.append(starting_at[::-1].cumsum()[::-1], 0)
            starting_at = from_on[self._next].clip(max=1e18)
        return min(float(starting_at.sum()), 1e18) if self.free else 1.0

    def all_selections(self) -> Integers:
        """Every selection, with the latest last."""
        selections = np.zeros((1, 0), np.int64)
        for i, last in enumerate(self.latest):
            firsts = self._next[selections[:, -1]] if i else self.earliest[:1]
            following = [np.arange(first, last + 1) for first in firsts]
            before = np.repeat(selections, last + 1 - firsts, axis=0)
            selections = np.column_stack([before, np.concatenate(following)])
        return selections

    def pushed(self, rows: Integers, later: bool = True) -> Integers:
        """Make selections of any rows of indices. A visit that is in the way is pushed along."""
        selections = rows.clip(self.earliest, self.latest)
        visits = selections.T
        for i in range(1, self.free):
            if later:
                visits[i] = np.maximum(visits[i], self._next[visits[i - 1]])
            else:
                visits[-i - 1] = np.minimum(visits[-i - 1], self._previous[visits[-i]])
        return selections

    def nearest(self, times: Floats) -> Integers:
        """The selection nearest to these sorted times of the free visits."""
        return self.pushed(np.searchsorted((self.times[1:] + self.times[:-1]) / 2, times))

    def free_in(self, schedule: Floats) -> Integers:
        """The positions in a schedule that are left when each fixed visit takes its nearest."""
        left = np.arange(len(schedule))
        for time in self.fixed:
            left = np.delete(left, np.abs(schedule[left] - time).argmin())
        return left

    def like(self, schedule: Floats) -> Integers:
        """The selection that comes nearest to a whole schedule."""
        return self.nearest(schedule[self.free_in(schedule)])


@dataclass(frozen=True)
class Constraints:
    """The options of `optimal_design` that rule out some times, and what else shapes the list.

    Attributes:
        first_step: 0 if time 0 is among the steps, as it should be if the size then is not known.
        changes: When the rates or p change. A criterion has a kink or a jump there.
    """

    step: float | None = None
    allowed: tuple[float, ...] | None = None
    fixed: tuple[float, ...] = ()
    repeats: bool = True
    first_step: float = 1.0
    changes: tuple[float, ...] = ()

    @property
    def is_discrete(self) -> bool:
        """Whether free visits are chosen from a list."""
        return self.step is not None or self.allowed is not None

    def corners(self, t_max: float) -> list[float]:
        """The time of each change within the study, and one just before it."""
        sides = (_JUST_BEFORE * t_max, 0)
        return [max(t - side, 0) for t in self.changes if t <= t_max for side in sides]

    def candidates(self, n: int, t_max: float, gap: float) -> CandidateTimes | None:
        """The times left open, or None if all are. Refuses what no schedule can meet."""
        if not (self.is_discrete or self.fixed or self.corners(t_max)):
            return None
        fixed, rounding = np.array(self.fixed), _SAME * t_max
        self._check_fixed(n, t_max + rounding)
        apart = gap - rounding if gap > 3 * rounding else 0.0 if self.repeats else rounding
        times = self._open_times(n, t_max, gap)
        times = times[(times >= gap - rounding) & (times <= t_max + rounding)].clip(max=t_max)
        for time in fixed:
            times = np.where(np.abs(times - time) < rounding, time, times)
            times = times[np.abs(times - time) >= apart]
        return CandidateTimes(np.unique(times), fixed.clip(max=t_max), n - len(fixed), apart, t_max)

    def _check_fixed(self, n: int, end: float) -> None:
        if len(self.fixed) > n:
            raise InputError(
                f"{len(self.fixed)} visits are fixed, but n is {n}, and it counts them too. Use an "
                f"n of {len(self.fixed)} or more."
            )
        if self.fixed and self.fixed[-1] > end:
            raise InputError(
                f"a visit is fixed at time {self.fixed[-1]:g}, after t_max = {end:g}. Raise t_max."
            )
        if not self.repeats and len(set(self.fixed)) < len(self.fixed):
            twice = max(self.fixed, key=self.fixed.count)
            raise InputError(f"time {twice:g} is fixed twice, but repeats are ruled out. Drop one.")

    def _open_times(self, n: int, t_max: float, gap: float) -> Floats:
        if self.allowed is not None:
            times = np.array(self.allowed)
            steps = times / self.step if self.step else np.zeros_like(times)
            return np.extract(np.abs(steps - steps.round()) < 1e-6, times)
        if self.step is None:
            anchors = [0, *self.fixed, *self.corners(t_max), t_max]
            return np.append(t_max * _FINE, np.add.outer(anchors, gap * np.arange(-n, n + 1)))
        if (count := t_max / self.step) > _MOST_STEPS:
            raise InputError(
                f"step is {self.step:g}, which makes over {_MOST_STEPS:,} possible times up to "
                f"t_max = {t_max:g}. Use a larger step, or none."
            )
        # Dividing gives the decimals that a person means: 3 / 10 is 0.3, and 3 × 0.1 is not.
        steps = np.arange(self.first_step, math.floor(count + 1e-9) + 1)
        return steps / (1 / self.step) if (1 / self.step).is_integer() else steps * self.step
