"""The search for the finite-state method, whose values cost milliseconds and are slightly rough.

Its local optima differ mostly in how the counts are shared among a few ties. So a few starts are
followed to their optima, and counts are then moved between the ties of the best, while that helps.
"""

import itertools
from collections.abc import Callable, Iterator
from operator import attrgetter

import numpy as np

from engine.arrays import Floats
from engine.design.optimizers.local import LocalOptimum, ValueAndGradient, local_search, polish
from engine.design.space import is_tied, ties, untied

# These were set by trial, and benchmarks/everyday checks them against a far longer search.
# The tolerance of the first searches, and how near the best an optimum must be to get a finer one.
_ROUGH_RTOL, _CONTENDING, _MOST_CONTENDERS = 1e-3, 1e-3, 2
# Of the moves between ties, the best few are followed, if they lose no more than this at first.
_MOST_TRANSFERS, _PROMISING = 2, 0.02
# At a finer tolerance than this, the last digits of the times are worth finding.
_POLISH_RTOL = 2e-4

_VALUE = attrgetter("value")


def reallocation_search(
    objective: ValueAndGradient,
    values: Callable[[Floats], Floats],
    starts: list[Floats],
    rtol: float,
    at_zero: bool,
) -> list[LocalOptimum]:
    """Return the optima that were found, the best first, one for each pattern of ties.

    `values` ranks rows of scaled times. `at_zero` says whether counts at time 0 tell anything.
    """
    optima, tried = dict[tuple[bool, ...], LocalOptimum](), set[tuple[bool, ...]]()

    def follow(start: Floats) -> None:
        found = local_search(objective, start, max(_ROUGH_RTOL, rtol))
        tried.update((ties(start), key := ties(found.scaled)))
        optima[key] = max(found, optima.get(key, found), key=_VALUE)

    def new(moves: Iterator[Floats]) -> list[Floats]:
        return [x for x in moves if ties(x) not in tried]

    for start in starts:
        follow(start)
    done = None
    while np.isfinite((best := max(optima.values(), key=_VALUE)).value) and best is not done:
        if moved := new(_respaced(best.scaled, at_zero)):
            follow(moved[0])
            continue
        done = best
        if moved := new(_transfers(best.scaled)):
            found = values(np.array(moved))
            for i in np.argsort(-found)[:_MOST_TRANSFERS]:
                if found[i] > best.value - _PROMISING:
                    follow(moved[i])
        if len(best.scaled) > 1:
            found = values(np.array(moved := [best.scaled, *_relocations(best.scaled)]))
            if found.max() > found[0] + _CONTENDING:
                follow(moved[found.argmax()])
        if (apart := untied(best.scaled)) is not None and ties(apart) not in tried:
            follow(apart)
    return sorted(optima.values(), key=_VALUE, reverse=True)


def contenders(optima: list[LocalOptimum]) -> list[Floats]:
    """Return the scaled times of those that may be best, for all that rough values can tell."""
    near = (found.scaled for found in optima if not found.value < optima[0].value - _CONTENDING)
    return list(near)[:_MOST_CONTENDERS]


def finish(objective: ValueAndGradient, scaled: Floats, rtol: float) -> Floats:
    """Follow a rough optimum to the accuracy of the search."""
    scaled = local_search(objective, scaled, rtol / 5).scaled
    polished = polish(objective, scaled, rtol, rtol) if rtol < _POLISH_RTOL else None
    return scaled if polished is None else polished


def _respaced(scaled: Floats, at_zero: bool) -> Iterator[Floats]:
    """Yield schedules with one count more or fewer at either end, and the rest spread as before."""
    n, tied = len(scaled), is_tied(scaled)
    first, last = int(np.cumprod(tied).sum()), int(np.cumprod(tied[::-1]).sum())
    outline = np.concatenate([[0], scaled[first : n - last], [1]])
    moves = [(0, 1), (0, -1), *([(1, 0), (-1, 0), (1, -1), (-1, 1)] if at_zero else [])]
    for early, late in ((first + a, last + b) for a, b in moves if last):
        if early >= 0 and late >= 1 and (inside := n - early - late) >= 0:
            ranks = np.linspace(0, 1, inside + 2)[1:-1]
            spread = np.interp(ranks, np.linspace(0, 1, len(outline)), outline)
            yield np.concatenate([np.zeros(early), 0.99 * spread + 0.01 * ranks, np.ones(late)])


def _relocations(scaled: Floats) -> Iterator[Floats]:
    """Yield schedules with the last count early on: if all have died, no gradient moves it."""
    edges = np.append(0, scaled[:-1])
    for i in {0, len(scaled) // 2 - 1, len(scaled) - 2}:
        yield np.insert(scaled[:-1], i, (edges[i] + edges[i + 1]) / 2)


def _transfers(scaled: Floats) -> Iterator[Floats]:
    """Yield schedules in which a tie gives away one count or all but one, or two times are tied."""
    firsts = np.flatnonzero(np.append(True, ~is_tied(scaled)[1:-1]))
    times, sizes = scaled[firsts], np.diff(firsts, append=len(scaled))
    units = np.eye(len(times), dtype=np.int64)
    for source, target in itertools.permutations(range(len(times)), 2):
        if sizes[source] > 1 and (abs(source - target) == 1 or sizes[target] > 1):
            for moved in {1, sizes[source] - 1}:
                yield np.repeat(times, sizes + moved * (units[target] - units[source]))
    for pair in map(slice, range(len(times) - 2), range(2, len(times))):
        joined = times.copy()
        joined[pair] = np.average(times[pair], weights=sizes[pair])
        yield np.repeat(joined, sizes)
