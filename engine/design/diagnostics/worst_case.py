"""The least efficient way to choose a time in each sampling window.

Near a smooth optimum it is a corner. But visits that may meet lose most by bunching, which they
can do in very many ways, and a wide window can hold a local minimum. Both ends of the windows must
be in order, so that visits that cross are just another choice in which they do not.
"""

import itertools
from collections.abc import Callable

import numpy as np

from engine.arrays import Floats

# Schedules -> one number for each.
OfSchedules = Callable[[Floats], Floats]

# Set by trial, and checked against brute force.
_CORNERS_PER_VISIT, _MOST_SWEEPS = 6, 5


def worst_schedule(
    losses: OfSchedules,
    marginal_gains: OfSchedules,
    low: Floats,
    high: Floats,
    effort: int,
    enough: float,
) -> Floats:
    """Descend from the `effort` worst of some likely choices, or stop at a loss above `enough`.

    `marginal_gains` gives, for pairs of times, what a count at the second adds to one at the first.
    """
    schedules = _least_additive(marginal_gains, low, high)[None]
    if losses(schedules)[0] <= enough:
        starts = np.unique(np.vstack([schedules, _likely_schedules(low, high, effort)]), axis=0)
        schedules = starts[np.argsort(-losses(starts))[:effort]]
    if losses(schedules)[0] <= enough:
        schedules = np.array([_descend(losses, row, low, high, 2 + effort) for row in schedules])
    worst: Floats = schedules[losses(schedules).argmax()]
    return worst


def _least_additive(marginal_gains: OfSchedules, low: Floats, high: Floats) -> Floats:
    """The worst choice of windows' ends if information adds over gaps, as when all are seen.

    That is a shortest path from visit to visit.
    """
    points = np.unique([0, *low, *high])
    inside = (low[:, None] <= points) & (points <= high[:, None])
    before = np.vstack([points == 0, inside[:-1]])
    possible = np.triu(before.T @ inside)
    steps = np.full(possible.shape, np.inf)
    gains = marginal_gains(points[np.argwhere(possible)])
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


def _descend(
    losses: OfSchedules, schedule: Floats, low: Floats, high: Floats, count: int
) -> Floats:
    """Move one visit at a time, alone or with those tied to it, while that makes things worse."""
    loss, visits = losses(schedule[None])[0], np.arange(len(schedule))
    for _ in range(_MOST_SWEEPS):
        before = loss
        for i in visits[low < high]:
            neighbours = schedule[max(i - 1, 0) : i + 2].clip(low[i], high[i])
            points = np.append(np.linspace(low[i], high[i], count), neighbours)
            movers = (visits == i, schedule == schedule[i])
            moved = [np.where(mover, points[:, None], schedule) for mover in movers]
            tried = np.vstack(moved).clip(low, high)
            found = losses(tried)
            schedule, loss = tried[found.argmax()], found.max()
        if not loss > 1.001 * before:
            break
    return schedule
