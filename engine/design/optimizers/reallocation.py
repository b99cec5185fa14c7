"""Neighbourhood search over patterns of ties, where there are too many to try each.

Local optima differ mostly in how the counts are shared among a few ties. So a few guesses are
followed to their optima, and counts are then moved between the ties of the best, while that helps.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from operator import attrgetter

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.design.optimizers.local import LocalOptimum, ValueAndGradient, local_search
from popdesign.engine.design.schedules import becker_kersting
from popdesign.engine.design.space import early_counts, ties, untied

# An optimum that is within the tolerance of the best contends with it, and gets a finer search.
_ROUGH_RTOL = 1e-3
_STEPWISE_RTOL = 1e-4  # for pure birth, whose values are smooth and whose patterns differ little
_SCREEN_RTOL = 3e-3  # for its first guesses, which are only ranked
_SCREENED = 4  # more of those guesses leave fewer steps to take
_FOLLOWED = 2  # the most contenders, and the most moves between ties that are followed at once
_PROMISING = 0.02  # the most that such a move may lose at first

_VALUE = attrgetter("value")


class _Patterns:
    """The best optimum that has been found with each pattern of ties."""

    def __init__(self, objective: ValueAndGradient, rtol: float, guesses: list[Floats]) -> None:
        self._objective, self._rtol = objective, rtol
        self._optima, self._tried = dict[tuple[bool, ...], LocalOptimum](), set[tuple[bool, ...]]()
        self.follow(guesses)

    def ranked(self) -> list[LocalOptimum]:
        return sorted(self._optima.values(), key=_VALUE, reverse=True)

    def untried(self, guesses: Iterable[Floats | None]) -> list[Floats]:
        return [x for x in guesses if x is not None and ties(x) not in self._tried]

    def follow(self, guesses: Iterable[Floats]) -> None:
        for guess in guesses:
            found = local_search(self._objective, guess, self._rtol)
            self._tried.update((ties(guess), key := ties(found.scaled)))
            self._optima[key] = max(found, self._optima.get(key, found), key=_VALUE)


def stepwise_search(
    objective: ValueAndGradient, growth: float, n: int
) -> tuple[list[Floats], list[LocalOptimum]]:
    """For pure birth, return the scaled times that may be best, and the optima that are not.

    In nearly every optimum the early times are distinct and the rest are tied at the end, so only
    the number of early times is moved. A local search may still tie some of those.
    """
    sizes = sorted({min(2, n), *(1 + round(i * (n - 1) / _SCREENED) for i in range(_SCREENED + 1))})
    spaced = (becker_kersting(growth, size, approximate=True) for size in sizes)
    screened = [local_search(objective, np.r_[x, [1] * (n - len(x))], _SCREEN_RTOL) for x in spaced]

    def leader(optima: list[LocalOptimum]) -> Floats:
        """With every count at the end there is nothing to space anew, so another leads."""
        return max(optima, key=lambda found: (early_counts(found.scaled) > 0, found.value)).scaled

    patterns = _Patterns(objective, _STEPWISE_RTOL, [leader(screened)])
    while early_counts(scaled := leader(patterns.ranked())):
        if not (moved := patterns.untried(_respaced(scaled, keeps_span=True))):
            break
        patterns.follow(moved[:1])
    optima = sorted(screened + patterns.ranked(), key=_VALUE, reverse=True)
    return (best := contenders(optima, _STEPWISE_RTOL)), optima[len(best) :]


def reallocation_search(
    objective: ValueAndGradient,
    values: Callable[[Floats], Floats],
    guesses: list[Floats],
    rtol: float,
    at_zero: bool,
) -> list[LocalOptimum]:
    """For any model, return the optima that were found, the best first, one for each pattern.

    `values` ranks rows of scaled times. `at_zero` says whether counts at time 0 tell anything.
    """
    patterns, done = _Patterns(objective, max(_ROUGH_RTOL, rtol), guesses), None
    while np.isfinite((best := patterns.ranked()[0]).value) and best is not done:
        if moved := patterns.untried(_respaced(best.scaled, at_zero)):
            patterns.follow(moved[:1])
            continue
        done = best
        if moved := patterns.untried(_transfers(best.scaled)):
            found = values(np.array(moved))
            leading = np.argsort(-found)[:_FOLLOWED]
            patterns.follow(moved[i] for i in leading if found[i] > best.value - _PROMISING)
        if len(best.scaled) > 1:
            found = values(np.array(moved := [best.scaled, *_relocations(best.scaled)]))
            if found.max() > found[0] + _ROUGH_RTOL:
                patterns.follow([moved[found.argmax()]])
        patterns.follow(patterns.untried([untied(best.scaled)]))
    return patterns.ranked()


def contenders(optima: list[LocalOptimum], rtol: float = _ROUGH_RTOL) -> list[Floats]:
    """Return the scaled times of those that may be best, for all that rough values can tell."""
    least = optima[0].value - rtol
    return [found.scaled for found in optima[:_FOLLOWED] if not found.value < least]


def _respaced(scaled: Floats, at_zero: bool = False, keeps_span: bool = False) -> Iterator[Floats]:
    """Yield schedules with one count more or fewer at either end, and the rest spread as before.

    They spread towards both ends of the study, unless the span that they have is to be kept.
    """
    n, tied = len(scaled), ties(scaled)
    first, last = int(np.cumprod(tied).sum()), int(np.cumprod(tied[::-1]).sum())
    outline = np.concatenate([[0], old := scaled[first : n - last], [1]])
    if keeps_span:
        margin = np.diff(old).mean() if len(old) > 1 else 0.2
        outline = outline.clip(old[0] - margin, old[-1] + margin)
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
    firsts = np.flatnonzero(np.logical_not([False, *ties(scaled)[1:-1]]))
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
