"""The worst way to choose a time in each window.

Near a smooth peak it is a corner. But visits that may meet lose most by bunching, which they can do
in very many ways, and a wide window can hold a valley. Both ends of the windows must be in order,
so that visits that cross are just another choice in which they do not.
"""

import itertools
from collections.abc import Callable

import numpy as np

from engine.arrays import Floats

# Schedules -> one number for each.
Scores = Callable[[Floats], Floats]

_CORNERS_PER_VISIT, _MOST_SWEEPS = 6, 5


def worst_choice(
    losses: Scores, worths: Scores, low: Floats, high: Floats, effort: int, enough: float
) -> Floats:
    """Descend from the `effort` worst of some likely choices, or stop at a loss above `enough`.

    `worths` takes pairs of times, and gives what a count at the second adds to one at the first.
    """
    choices = _least_worth(worths, low, high)[None]
    if losses(choices)[0] <= enough:
        seeds = np.unique(np.vstack([choices, _likely_choices(low, high, effort)]), axis=0)
        choices = seeds[np.argsort(-losses(seeds))[:effort]]
    if losses(choices)[0] <= enough:
        choices = np.array([_descend(losses, start, low, high, 2 + effort) for start in choices])
    worst: Floats = choices[losses(choices).argmax()]
    return worst


def _least_worth(worths: Scores, low: Floats, high: Floats) -> Floats:
    """The worst choice of windows' ends if information adds over gaps, as when all are seen.

    That is a shortest path from visit to visit.
    """
    sites = np.unique([0, *low, *high])
    inside = (low[:, None] <= sites) & (sites <= high[:, None])
    before = np.vstack([sites == 0, inside[:-1]])
    possible = np.triu(before.T @ inside)
    steps = np.full(possible.shape, np.inf)
    steps[possible] = np.nan_to_num(worths(sites[np.argwhere(possible)]), posinf=0, neginf=0)
    totals, origins = np.where(before[0], 0, np.inf), []
    for allowed in inside:
        through = np.where(allowed, totals[:, None] + steps, np.inf)
        totals = through.min(axis=0)
        origins.append(through.argmin(axis=0))
    path = [totals.argmin()]
    for origin in origins[:0:-1]:
        path.append(origin[path[-1]])
    return sites.take(path[::-1])


def _likely_choices(low: Floats, high: Floats, effort: int) -> Floats:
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


def _descend(losses: Scores, choice: Floats, low: Floats, high: Floats, points: int) -> Floats:
    """Move one visit at a time, alone or with those tied to it, while that makes things worse."""
    loss, visits = losses(choice[None])[0], np.arange(len(choice))
    for _ in range(_MOST_SWEEPS):
        before = loss
        for i in visits[low < high]:
            neighbours = choice[max(i - 1, 0) : i + 2]
            sites = np.append(
                np.linspace(low[i], high[i], points), neighbours.clip(low[i], high[i])
            )
            movers = (visits == i, choice == choice[i])
            tried = np.vstack([np.where(m, sites[:, None], choice) for m in movers]).clip(low, high)
            found = losses(tried)
            choice, loss = tried[found.argmax()], found.max()
        if not loss > 1.001 * before:
            break
    return choice
