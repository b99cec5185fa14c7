"""A window for each visit, such that any choice within all of them stays efficient.

Each end of each window has a *level* from 0 to 1: the square root of the share of the allowed loss
that moving this visit alone would use up. All levels rise together until the worst joint choice
loses too much. The ends to blame stay there, and the others go on.
"""

import math

import numpy as np
from numpy.typing import NDArray

from engine.arrays import Floats
from engine.design.diagnostics.worst_case import worst_choice
from engine.design.gauge import Gauge, seconds_each
from engine.design.objective import Landscape
from engine.design.spec import Task
from engine.errors import warn_inaccurate
from engine.quantities import Quantity

EFFICIENCY = Quantity("efficiency", "the efficiency to keep (0.95 for 95%)", 0.01, 0.9999)
# Of the loss that is allowed. The rest is a margin for a worst choice that is found only roughly.
_ACCEPTED, _AIMED = 0.99, 0.98
# Distance itself costs a little, or visits that can stand in for each other would all roam.
_COST_OF_DISTANCE = 0.25
_RUNGS, _BISECTIONS, _LOOSEST_RTOL = 30, 9, 1e-3
# For an evaluation quicker than this: the effort on each worst choice, and the rounds of widening.
_EFFORTS = ((5e-4, 3, 8), (5e-3, 2, 4), (0.2, 1, 2), (math.inf, 1, 1))


def windows(task: Task, landscape: Landscape, times: Floats, efficiency: float) -> Floats:
    """The earliest and latest time of each visit, a row each."""
    allowed = -math.log(EFFICIENCY.check(efficiency))
    gauge = Gauge(landscape, times, min(_LOOSEST_RTOL, allowed / 50))
    if not np.isfinite(gauge.heights(times[None])[0]):
        return np.column_stack([times, times])
    error = gauge.rtol if landscape.choice.method.meets_rtol else 0.0
    if error > allowed / 2:
        message = f"the windows keep their efficiency only to within {error:.1g}."
        warn_inaccurate(message)
    return _Leeway(task, gauge, times, max(allowed - error, allowed / 2)).widest().T


def windows_seconds(landscape: Landscape, times: Floats) -> float:
    """A rough cost."""
    each = seconds_each(landscape, times, _LOOSEST_RTOL)
    n, (effort, rounds) = len(times), _effort(each, len(times))
    return each * n * (20 + (10 + n) * effort * rounds) * max(n / 25, 1)


def _effort(seconds: float, n: int) -> tuple[int, int]:
    seconds *= max(n / 8, 1) ** 2
    return next((effort, rounds) for limit, effort, rounds in _EFFORTS if seconds <= limit)


class _Leeway:
    """Arrays of ends and of levels have a row for the early ends and a row for the late."""

    def __init__(self, task: Task, gauge: Gauge, times: Floats, allowed: float) -> None:
        self._gauge, self._times, self._allowed = gauge, times, allowed
        self._top = gauge.heights(times[None])[0]
        self._worths = gauge.landscape.worths(times)
        self._effort, self._rounds = _effort(gauge.seconds, len(times))
        self._open = np.union1d(task.slots.times, times) if task.slots else None
        self._span, limits = task.problem.window.t_max, _limits(task, times)
        # A visit that is held against a limit loses in proportion to its move, not to the square.
        # Twice the share for it makes the product of the windows' widths greatest.
        self._shares = 1 + (limits == times).any(axis=0)
        self._profiles = [[self._profile(*end) for end in enumerate(side)] for side in limits]

    def widest(self) -> Floats:
        levels = np.zeros((2, len(self._times)))
        rising = np.ones(levels.shape, bool)
        for _ in range(self._rounds):
            levels, blamed = self._shrunk(np.where(rising, 1.0, levels), levels)
            rising &= ~blamed
            if not (blamed.any() and rising.any()):
                break
        return self._ends(levels)

    def _losses(self, schedules: Floats) -> Floats:
        """As shares of the loss that is allowed."""
        losses: Floats = (self._top - self._gauge.heights(schedules)) / self._allowed
        return losses.clip(max=1e6)

    def _loss(self, choice: Floats, levels: Floats) -> float:
        return float(self._losses(choice.clip(*self._ends(levels))[None])[0])

    def _profile(self, visit: int, limit: float) -> tuple[Floats, Floats]:
        """Levels, and the times that go with them, on the way from a visit's time to its limit."""
        time, is_moved = self._times[visit], np.arange(len(self._times)) == visit
        places, losses = [limit], []
        while len(places) < _RUNGS and places[-1] != time:
            losses.append(self._losses(np.where(is_moved, places[-1], self._times)[None])[0])
            is_near = len(places) > 2 and losses[-1] < 0.25 / len(self._times)
            places.append(time if is_near else (time + places[-1]) / 2)
        outward = np.array([time, *places[-2::-1]])
        so_far = np.maximum.accumulate([0, *losses[::-1]]) / self._shares[visit]
        distance = (outward - time) / self._span
        return np.sqrt(so_far + _COST_OF_DISTANCE * distance**2), outward

    def _ends(self, levels: Floats) -> Floats:
        low, high = (
            np.array([np.interp(level, *profile) for level, profile in zip(*side, strict=True)])
            for side in zip(levels, self._profiles, strict=True)
        )
        low = np.maximum.accumulate(np.minimum(low, self._times))
        high = np.minimum.accumulate(np.maximum(high, self._times)[::-1])[::-1]
        if self._open is not None:
            low = self._open[np.searchsorted(self._open, low)]
            high = self._open[np.searchsorted(self._open, high, "right") - 1]
        return np.array([low, high])

    def _shrunk(self, levels: Floats, safe: Floats) -> tuple[Floats, NDArray[np.bool_]]:
        """Fall back towards `safe` until no choice is too bad; and the ends to blame for that."""
        blamed = np.zeros(levels.shape, bool)
        while True:
            low, high = self._ends(levels)
            choice = worst_choice(self._losses, self._worths, low, high, self._effort, _ACCEPTED)
            if self._loss(choice, levels) <= _ACCEPTED:
                return levels, blamed
            if self._loss(choice, safe) > _ACCEPTED:  # an earlier search missed this choice
                safe = np.zeros_like(safe)
            good, bad = safe, levels
            for _ in range(_BISECTIONS):
                middle = (good + bad) / 2
                good, bad = (middle, bad) if self._loss(choice, middle) < _AIMED else (good, middle)
            moved = choice.clip(*self._ends(bad)) - choice.clip(*self._ends(good))
            levels, blamed = good, np.array([moved < 0, moved > 0])


def _limits(task: Task, times: Floats) -> Floats:
    """How far each window may reach. Visits that must stay apart share the time between them."""
    window, slots = task.problem.window, task.slots
    free = np.arange(len(times)) if slots is None else slots.free_in(times)
    first, last, apart = window.min_gap, window.t_max, window.min_gap
    if slots is not None and slots.free:
        first, last, apart = slots.times[0], slots.times[-1], slots.apart
    low, high = times.copy(), times.copy()
    low[free], high[free] = first, last
    for i in range(len(times) - 1 if apart else 0):
        share = 0.5 if i + 1 in free else 1.0
        high[i] = min(high[i], times[i] + share * max(times[i + 1] - times[i] - apart, 0))
        if slots is not None and i in free:
            high[i] = slots.times[np.searchsorted(slots.times, high[i], "right") - 1]
        low[i + 1] = min(max(low[i + 1], high[i] + apart), times[i + 1])
    return np.array([low, high])
