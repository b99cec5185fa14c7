"""Sampling windows: one for each visit, such that any choice within all of them stays efficient.

Each end of each window has a level from 0 to 1: the square root of the share of the allowed loss
that moving this visit alone would use up. All levels rise together until the worst joint choice
loses too much. The ends that bind stay there, and the others go on.
"""

import math

import numpy as np
from numpy.typing import NDArray

from engine.arrays import Floats
from engine.costs import design as costs
from engine.costs.limits import FINE_SEARCH_SECONDS
from engine.design.diagnostics.worst_case import worst_schedule
from engine.design.objective import CachedObjective, Objective
from engine.design.problem import DesignProblem
from engine.errors import warn_inaccurate
from engine.information.finite_state.method import FINITE_STATE
from engine.quantities import Quantity

EFFICIENCY = Quantity("efficiency", "the efficiency to keep (0.95 for 95%)", 0.01, 0.9999)
# These constants are set by trial, and checked against brute force. The first two are shares of
# the allowed loss: the rest is a margin for a worst schedule that is found only roughly.
_ACCEPTED, _AIMED = 0.99, 0.98
# Distance itself costs a little, or visits that can stand in for each other would all roam.
_COST_OF_DISTANCE = 0.25
# A window of a lower level than this is no leeway at all.
_LEAST_LEVEL = 1e-3
_PROFILE_POINTS, _BISECTIONS, _LOOSEST_RTOL = 30, 9, 1e-3


def windows(
    problem: DesignProblem, objective: Objective, times: Floats, efficiency: float
) -> Floats:
    """The earliest and latest time of each visit, a row each."""
    budget = -math.log(EFFICIENCY.check(efficiency))
    cached = CachedObjective(objective, times, _tolerance(objective, times, budget))
    if not np.isfinite(cached.values(times[None])[0]):
        return np.column_stack([times, times])
    error = cached.rtol if objective.choice.method.meets_rtol else 0.0
    if error > budget / 2:
        warn_inaccurate(f"the windows keep their efficiency only to within {error:.1g}.")
    return _WindowSearch(problem, cached, times, max(budget - error, budget / 2)).widest().T


def windows_seconds(objective: Objective, times: Floats) -> float:
    """A rough cost."""
    n, each = len(times), objective.seconds(times, _LOOSEST_RTOL)
    return costs.windows_seconds(n, each, *costs.windows_effort(n, each))


def _tolerance(objective: Objective, times: Floats, budget: float) -> float:
    """The error comes out of the allowed loss, so it is kept small unless that is costly."""
    is_costly = objective.seconds(times, _LOOSEST_RTOL) > FINE_SEARCH_SECONDS
    if is_costly and objective.choice.method is FINITE_STATE:
        return min(3 * _LOOSEST_RTOL, budget / 16)
    return min(_LOOSEST_RTOL, budget / 50)


class _WindowSearch:
    """Arrays of ends and of levels have a row for the early ends and a row for the late."""

    def __init__(
        self, problem: DesignProblem, cached: CachedObjective, times: Floats, budget: float
    ) -> None:
        self._problem, self._cached, self._times, self._budget = problem, cached, times, budget
        self._best = cached.values(times[None])[0]
        self._marginal_gains = cached.objective.marginal_gains(times)
        self._effort, self._rounds = costs.windows_effort(len(times), cached.seconds)
        self._open = np.union1d(problem.candidates.times, times) if problem.candidates else None
        self._span, limits = problem.space.t_max, _limits(problem, times)
        # A visit that is held against a limit loses in proportion to its move, not to the square.
        # Twice the share for it makes the product of the windows' widths greatest.
        self._shares = 1 + (limits == times).any(axis=0)
        self._profiles = [[self._profile(*end) for end in enumerate(side)] for side in limits]

    def widest(self) -> Floats:
        levels = np.zeros((2, len(self._times)))
        rising = np.ones(levels.shape, bool)
        for _ in range(self._rounds):
            levels, binding = self._shrunk(np.where(rising, 1.0, levels), levels)
            rising &= ~binding
            if not (binding.any() and rising.any()):
                break
        while levels.max() > _LEAST_LEVEL and not self._can_judge(self._ends(levels)):
            levels = levels / 2
        return self._ends(levels * (levels.max() > _LEAST_LEVEL))

    def _can_judge(self, ends: Floats) -> bool:
        """Whether the method's error is known where neighbouring visits come closest."""
        visits = np.arange(len(self._times))
        crowded = (np.sort(ends[(visits + side) % 2, visits]) for side in (0, 1))
        return all(map(self._problem.can_judge, crowded))

    def _losses(self, schedules: Floats) -> Floats:
        """The loss of each schedule, as a share of the loss that is allowed."""
        losses: Floats = (self._best - self._cached.values(schedules)) / self._budget
        return losses.clip(max=1e6)

    def _loss(self, schedule: Floats, levels: Floats) -> float:
        return float(self._losses(schedule.clip(*self._ends(levels))[None])[0])

    def _profile(self, visit: int, limit: float) -> tuple[Floats, Floats]:
        """The levels, and their times, on the way from a visit's own time to its limit."""
        time, is_moved = self._times[visit], np.arange(len(self._times)) == visit
        points, losses = [limit], []
        while len(points) < _PROFILE_POINTS and points[-1] != time:
            losses.append(self._losses(np.where(is_moved, points[-1], self._times)[None])[0])
            is_near = len(points) > 2 and losses[-1] < 0.25 / len(self._times)
            points.append(time if is_near else (time + points[-1]) / 2)
        outward = np.array([time, *points[-2::-1]])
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
        """Fall back towards `safe` until no choice is too bad; also return the binding ends."""
        binding = np.zeros(levels.shape, bool)
        while True:
            low, high = self._ends(levels)
            schedule = worst_schedule(
                self._losses, self._marginal_gains, low, high, self._effort, _ACCEPTED
            )
            if self._loss(schedule, levels) <= _ACCEPTED:
                return levels, binding
            if self._loss(schedule, safe) > _ACCEPTED:  # an earlier search missed this choice
                safe = np.zeros_like(safe)
            good, bad = safe, levels
            for _ in range(_BISECTIONS):
                middle = (good + bad) / 2
                is_good = self._loss(schedule, middle) < _AIMED
                good, bad = (middle, bad) if is_good else (good, middle)
            moved = schedule.clip(*self._ends(bad)) - schedule.clip(*self._ends(good))
            levels, binding = good, np.array([moved < 0, moved > 0])


def _limits(problem: DesignProblem, times: Floats) -> Floats:
    """How far each window may reach. Visits that must stay apart share the time between them."""
    space, candidates = problem.space, problem.candidates
    free = np.arange(len(times)) if candidates is None else candidates.free_in(times)
    first, last, apart = space.min_gap, space.t_max, space.min_gap
    if candidates is not None and candidates.free:
        first, last, apart = candidates.times[0], candidates.times[-1], candidates.apart
    low, high = times.copy(), times.copy()
    low[free], high[free] = first, last
    for i in range(len(times) - 1 if apart else 0):
        share = 0.5 if i + 1 in free else 1.0
        high[i] = min(high[i], times[i] + share * max(times[i + 1] - times[i] - apart, 0))
        if candidates is not None and i in free:
            high[i] = candidates.times[np.searchsorted(candidates.times, high[i], "right") - 1]
        low[i + 1] = min(max(low[i + 1], high[i] + apart), times[i + 1])
    return np.array([low, high])
