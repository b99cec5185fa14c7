"""The worst way to choose a time in each window.

Near a smooth peak it is a corner. But visits that may meet lose most where they tie, and a wide
window can hold a valley, so the search tries those too.
"""

import itertools
from collections.abc import Callable

import numpy as np

from engine.arrays import Floats

# Schedules, whose times may be in any order -> the log of how much worse each is than the best.
Losses = Callable[[Floats], Floats]

_ALL_CORNERS_UP_TO = 5


def worst_choice(losses: Losses, low: Floats, high: Floats, effort: int, enough: float) -> Floats:
    """Descend from the `effort` worst of some likely choices, or stop at a loss above `enough`."""
    seeds = np.unique(_likely_choices(low, high, effort), axis=0)
    found = losses(seeds)
    choices = seeds[np.argsort(-found)[:effort]]
    if found.max() <= enough:
        choices = np.array([_descend(losses, start, low, high, 2 + effort) for start in choices])
    worst: Floats = choices[losses(choices).argmax()]
    return worst


def _likely_choices(low: Floats, high: Floats, effort: int) -> Floats:
    n, random = len(low), np.random.default_rng(0)
    visit = np.arange(n)
    if n <= _ALL_CORNERS_UP_TO:
        late = np.array(list(itertools.product((False, True), repeat=n)))
    else:
        splits = visit >= np.arange(n + 1)[:, None]
        late = np.vstack(
            [splits, visit % 2 == 0, visit % 2 == 1, random.random((effort * n, n)) < 0.5]
        )
    corners = np.where(late, high, low)
    gathered = np.append(low, high)[:, None].clip(low, high)
    inside = low + (high - low) * random.random(((effort - 1) * n, n))
    return np.vstack([corners, _uncrossed(corners, low, high), gathered, inside])


def _uncrossed(choices: Floats, low: Floats, high: Floats) -> Floats:
    """Visits that have passed each other meet instead."""
    ahead = np.maximum.accumulate(choices, axis=1)
    behind = np.minimum.accumulate(choices[:, ::-1], axis=1)[:, ::-1]
    return np.vstack([ahead, behind]).clip(low, high)


def _descend(losses: Losses, choice: Floats, low: Floats, high: Floats, points: int) -> Floats:
    """Move one visit at a time, alone or with those tied to it, while that makes things worse."""
    loss, visits = losses(choice[None])[0], np.arange(len(choice))
    for _ in range(len(choice)):
        before = loss
        for i in visits[low < high]:
            sites = np.append(np.linspace(low[i], high[i], points), choice).clip(low[i], high[i])
            movers = (visits == i, choice == choice[i])
            tried = np.vstack([np.where(m, sites[:, None], choice) for m in movers]).clip(low, high)
            found = losses(tried)
            choice, loss = tried[found.argmax()], found.max()
        if not loss > 1.001 * before:
            break
    return choice
