"""Sampling windows: one for each visit, such that any choice within all of them stays efficient.

Each end of each window has a level from 0 to 1: the square root of the share of the allowed loss
that moving this visit alone would use up. All levels rise together until the worst joint choice
loses too much. The ends that bind stay there, and the others go on.

Near a smooth optimum the worst choice is a corner. But visits that may meet lose most by bunching,
and a wide window can hold a local minimum. Both ends of the windows are kept in order, so that
visits that cross are just another choice in which they do not.
"""

import itertools
import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from popdesign.engine.arrays import Floats
from popdesign.engine.design.objective import CachedObjective, Objective
from popdesign.engine.design.problem import DesignProblem
from popdesign.engine.errors import warn_inaccurate
from popdesign.engine.information.method import ROUGH_RTOL
from popdesign.engine.limits import FINE_SEARCH_SECONDS
from popdesign.engine.quantities import Quantity

EFFICIENCY = Quantity("efficiency", "the efficiency to keep (0.95 for 95%)", 0.01, 0.9999)
_ACCEPTED = 0.99  # of the allowed loss; the rest is for a worst schedule that is found only roughly
_AIMED = 0.98  # a little less, so that a window that was shrunk is accepted
_COST_OF_DISTANCE = 0.25  # or else visits that can replace each other would all roam
_LEAST_LEVEL = 1e-3  # a window of a lower level is no leeway at all
_PROFILE_POINTS = 30  # halvings of the way from a visit's limit to its time
_BISECTIONS = 9  # find a level to 0.2%
# Up to so many seconds a value: the descents to the worst schedule, and the rounds of them.
_EFFORTS = ((5e-4, 3, 8), (2e-3, 2, 4), (0.2, 1, 2), (math.inf, 1, 1))
_CORNERS_PER_VISIT = 6  # up to so many, every corner is tried
_MOST_SWEEPS = 5  # of a descent, after which it hardly moves


def windows(problem: DesignProblem, objective: Objective, times: Floats, kept: float) -> Floats:
    """The earliest and latest time of each visit, a row each, for the efficiency to be `kept`."""
    budget = -math.log(EFFICIENCY.check(kept))
    # The error comes out of the allowed loss, so it is kept small unless that is costly.
    is_costly = objective.noise and objective.seconds(times, ROUGH_RTOL) > FINE_SEARCH_SECONDS
    rtol = min(3 * ROUGH_RTOL, budget / 16) if is_costly else min(ROUGH_RTOL, budget / 50)
    cached = CachedObjective(objective, times, rtol)
    if not np.isfinite(cached.values(times[None])[0]):
        return np.column_stack([times, times])
    error = cached.rtol if objective.method.meets_rtol else 0.0
    if error > budget / 2:
        warn_inaccurate(f"the windows keep their efficiency only to within {error:.1g}.")
    return _WindowSearch(problem, cached, times, max(budget - error, budget / 2)).widest().T


def windows_seconds(objective: Objective, times: Floats) -> float:
    """A rough cost."""
    n, each = len(times), objective.seconds(times, ROUGH_RTOL)
    return each * n * (20 + (10 + n) * math.prod(_effort(n, each))) * max(n / 25, 1)


def _effort(n: int, evaluation: float) -> tuple[int, int]:
    """The descents and rounds that keep the windows to a few seconds, where any do."""
    seconds = evaluation * max(n / 8, 1) ** 2
    return next((descents, rounds) for limit, descents, rounds in _EFFORTS if seconds <= limit)


class _WindowSearch:
    """Arrays of ends and of levels have a row for the early ends and a row for the late."""

    def __init__(
        self, problem: DesignProblem, cached: CachedObjective, times: Floats, budget: float
    ) -> None:
        self._problem, self._cached, self._times, self._budget = problem, cached, times, budget
        self._best = cached.values(times[None])[0]
        self._marginal_gains = cached.objective.marginal_gains(times)
        self._effort, self._rounds = _effort(len(times), cached.seconds)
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
            schedule = self._worst_schedule(*self._ends(levels))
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

    def _worst_schedule(self, low: Floats, high: Floats) -> Floats:
        """Descend from the worst few of some likely choices, unless one of them loses too much."""
        schedules, effort = _least_additive(self._marginal_gains, low, high)[None], self._effort
        if self._losses(schedules)[0] <= _ACCEPTED:
            likely = np.unique(np.vstack([schedules, _likely_schedules(low, high, effort)]), axis=0)
            schedules = likely[np.argsort(-self._losses(likely))[:effort]]
        if self._losses(schedules)[0] <= _ACCEPTED:
            schedules = np.array([self._descend(row, low, high) for row in schedules])
        return np.asarray(schedules[self._losses(schedules).argmax()])

    def _descend(self, schedule: Floats, low: Floats, high: Floats) -> Floats:
        """Move one visit at a time, alone or with those tied to it, while that loses more."""
        loss, visits = self._losses(schedule[None])[0], np.arange(len(schedule))
        for _ in range(_MOST_SWEEPS):
            before = loss
            for i in visits[low < high]:
                neighbours = schedule[max(i - 1, 0) : i + 2].clip(low[i], high[i])
                points = np.append(np.linspace(low[i], high[i], 2 + self._effort), neighbours)
                movers = (visits == i, schedule == schedule[i])
                moved = [np.where(mover, points[:, None], schedule) for mover in movers]
                found = self._losses(tried := np.vstack(moved).clip(low, high))
                schedule, loss = tried[found.argmax()], found.max()
            if not loss > 1.001 * before:
                break
        return schedule


def _limits(problem: DesignProblem, times: Floats) -> Floats:
    """How far each window may reach. Visits that must stay apart share the time between them."""
    space, candidates = problem.space, problem.candidates
    free = np.arange(len(times)) if candidates is None else candidates.free_in(times)
    first, last, apart = space.min_gap, space.t_max, space.min_gap
    if candidates is not None and candidates.free:
        first, last, apart = candidates.times[0], candidates.times[-1], candidates.apart
    low, high = times.copy(), times.copy()
    low[free], high[free] = first, last
    # The worst schedule is sought by descent, which could miss what lies beyond a jump in p.
    timeline = problem.experiment.timeline
    for time, (before, after) in zip(timeline.changes, pairwise(timeline.segments), strict=True):
        if before.counts != after.counts:
            low = np.where(times >= time, low.clip(time), low)
            high = np.where(times < time, high.clip(max=np.nextafter(time, 0)), high)
    for i in range(len(times) - 1 if apart else 0):
        share = 0.5 if i + 1 in free else 1.0
        high[i] = min(high[i], times[i] + share * max(times[i + 1] - times[i] - apart, 0))
        if candidates is not None and i in free:
            high[i] = candidates.times[np.searchsorted(candidates.times, high[i], "right") - 1]
        low[i + 1] = min(max(low[i + 1], high[i] + apart), times[i + 1])
    return np.array([low, high])


def _least_additive(gains_of: Callable[[Floats], Floats], low: Floats, high: Floats) -> Floats:
    """The worst choice of windows' ends if information adds over gaps, as when all are seen.

    That is a shortest path from visit to visit. `gains_of` says what each gap adds.
    """
    points = np.unique([0, *low, *high])
    inside = (low[:, None] <= points) & (points <= high[:, None])
    before = np.vstack([points == 0, inside[:-1]])
    possible = np.triu(before.T @ inside)
    steps = np.full(possible.shape, np.inf)
    gains = gains_of(points[np.argwhere(possible)])
    steps[possible] = np.nan_to_num(gains, posinf=0, neginf=0)
    totals, origins = np.where(before[0], 0, np.inf), []
    for allowed in inside:
        through = np.where(allowed, totals[:, None] + steps, np.inf)
        totals = through.min(axis=0)
        origins.append(through.argmin(axis=0))
    path = [totals.argmin()]
    for origin in origins[:0:-1]:
        path.append(origin[path[-1]])
    return points.take(path[::-1])


def _likely_schedules(low: Floats, high: Floats, effort: int) -> Floats:
    n, random = len(low), np.random.default_rng(0)
    visit = np.arange(n)
    if 2**n <= _CORNERS_PER_VISIT * effort * n:
        late = np.array(list(itertools.product((False, True), repeat=n)))
    else:
        splits = visit >= np.arange(n + 1)[:, None]
        coins = random.random(((effort - 1) * n, n)) < 0.5
        late = np.vstack([splits, visit % 2 == 0, visit % 2 == 1, coins])
    corners = np.where(late, high, low)
    # Visits that have passed each other meet instead.
    ahead = np.maximum.accumulate(corners, axis=1)
    behind = np.minimum.accumulate(corners[:, ::-1], axis=1)[:, ::-1]
    gathered = np.append(low, high)[:, None].clip(low, high)
    inside = low + (high - low) * random.random(((effort - 1) * n, n))
    return np.vstack([corners, ahead, behind, gathered, inside])
