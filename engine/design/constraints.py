"""Practical limits on a schedule, and the times that they leave open."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from engine.arrays import Floats, Integers
from engine.errors import InputError, NoRoomError
from engine.quantities import Quantity, checked_times

STEP = Quantity("step", "the time between possible visits", above_low=True)
_MOST_STEPS = 1_000_000
# Beside fixed visits, free time is searched on a grid that is finer near 0.
_FINE = np.union1d(np.linspace(0, 1, 20_001), np.geomspace(1e-7, 1e-2, 2000))
# Times closer than this fraction of the study differ by rounding alone.
_SAME = 1e-11


@dataclass(frozen=True)
class Constraints:
    """See `optimal_design`."""

    step: float | None = None
    allowed: tuple[float, ...] | None = None
    fixed: tuple[float, ...] = ()
    repeats: bool = True

    @classmethod
    def checked(
        cls,
        step: float | None,
        allowed: Iterable[float] | None,
        fixed: Iterable[float] | None,
        repeats: bool,
    ) -> "Constraints":
        """From a user's arguments."""
        return cls(
            None if step is None else STEP.check(step),
            None if allowed is None else _sorted_times(allowed, "allowed"),
            () if fixed is None else _sorted_times(fixed, "fixed"),
            bool(repeats),
        )

    @property
    def is_discrete(self) -> bool:
        """Whether free visits are chosen from a list."""
        return self.step is not None or self.allowed is not None

    def slots(self, n: int, t_max: float, gap: float) -> "Slots | None":
        """None if every time is open. Refuses what no schedule can meet."""
        if not self.is_discrete and not self.fixed:
            return None
        fixed, rounding = np.array(self.fixed), _SAME * t_max
        self._check_fixed(n, t_max + rounding)
        apart = gap - rounding if gap > 3 * rounding else 0.0 if self.repeats else rounding
        times = self._candidates(n, t_max, gap)
        times = times[(times >= gap - rounding) & (times <= t_max + rounding)].clip(max=t_max)
        for time in fixed:
            times = np.where(np.abs(times - time) < rounding, time, times)
            times = times[np.abs(times - time) >= apart]
        return Slots(np.unique(times), fixed.clip(max=t_max), n - len(fixed), apart, t_max)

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

    def _candidates(self, n: int, t_max: float, gap: float) -> Floats:
        if self.allowed is not None:
            times = np.array(self.allowed)
            steps = times / self.step if self.step else np.zeros_like(times)
            return np.extract(np.abs(steps - steps.round()) < 1e-6, times)
        if self.step is None:
            packed = np.add.outer([0, *self.fixed, t_max], gap * np.arange(-n, n + 1))
            return np.append(t_max * _FINE, packed)
        if (count := t_max / self.step) > _MOST_STEPS:
            raise InputError(
                f"step is {self.step:g}, which makes over {_MOST_STEPS:,} possible times up to "
                f"t_max = {t_max:g}. Use a larger step, or none."
            )
        # Dividing gives the decimals that a person means: 3 / 10 is 0.3, and 3 × 0.1 is not.
        steps = np.arange(1.0, math.floor(count + 1e-9) + 1)
        return steps / (1 / self.step) if (1 / self.step).is_integer() else steps * self.step


class Slots:
    """The `times` open to each of `free` visits, which must be `apart`, and the `fixed` visits.

    A *pick* is a row of positions in `times`, in order, one for each free visit.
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

    def until(self, end: float) -> "Slots":
        """Without the later times."""
        return Slots(self.times[self.times <= end], self.fixed, self.free, self.apart, end)

    def schedules(self, picks: Integers) -> Floats:
        """The sorted times of all visits, for one pick or for each of many."""
        fixed = np.broadcast_to(self.fixed, (*picks.shape[:-1], len(self.fixed)))
        return np.sort(np.concatenate([self.times[picks], fixed], axis=-1))

    def count(self) -> float:
        """How many picks there are, up to 1e18."""
        starting_at = np.ones(len(self.times))
        for _ in range(self.free - 1):
            from_on = np.append(starting_at[::-1].cumsum()[::-1], 0)
            starting_at = from_on[self._next].clip(max=1e18)
        return min(float(starting_at.sum()), 1e18) if self.free else 1.0

    def every_pick(self) -> Integers:
        """All of them, the latest last."""
        picks = np.zeros((1, 0), np.int64)
        for i, last in enumerate(self.latest):
            firsts = self._next[picks[:, -1]] if i else self.earliest[:1]
            following = [np.arange(first, last + 1) for first in firsts]
            before = np.repeat(picks, last + 1 - firsts, axis=0)
            picks = np.column_stack([before, np.concatenate(following)])
        return picks

    def pushed(self, rows: Integers, later: bool = True) -> Integers:
        """Picks from any rows of positions: a visit that is in the way is pushed along."""
        picks = rows.clip(self.earliest, self.latest)
        for i in range(1, self.free):
            if later:
                picks[..., i] = np.maximum(picks[..., i], self._next[picks[..., i - 1]])
            else:
                picks[..., -i - 1] = np.minimum(picks[..., -i - 1], self._previous[picks[..., -i]])
        return picks

    def nearest(self, times: Floats) -> Integers:
        """The pick nearest to these sorted times of the free visits."""
        return self.pushed(np.searchsorted((self.times[1:] + self.times[:-1]) / 2, times))

    def free_in(self, schedule: Floats) -> Integers:
        """The positions in a schedule that are left when each fixed visit takes its nearest."""
        left = np.arange(len(schedule))
        for time in self.fixed:
            left = np.delete(left, np.abs(schedule[left] - time).argmin())
        return left

    def like(self, schedule: Floats) -> Integers:
        """The pick that comes nearest to a whole schedule."""
        return self.nearest(schedule[self.free_in(schedule)])


def _sorted_times(times: Iterable[float], name: str) -> tuple[float, ...]:
    listed = list(times) if np.iterable(times) and not isinstance(times, str) else times
    try:
        return () if listed == [] else tuple(sorted(checked_times(listed).tolist()))
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
