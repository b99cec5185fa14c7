"""The candidate times of a design: a finite set from which the free visits are chosen."""

import numpy as np

from engine.arrays import Floats, Integers
from engine.errors import NoRoomError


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

    def until(self, end: float) -> "CandidateTimes":
        """The same candidates, without those after `end`."""
        return CandidateTimes(self.times[self.times <= end], self.fixed, self.free, self.apart, end)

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
