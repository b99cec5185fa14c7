"""The best schedule among candidate times: by enumeration, or else by point exchange."""

import itertools
import math
from collections.abc import Callable, Iterable

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.design.objective import CachedObjective
from popdesign.engine.design.optimizers.guesses import screened_guesses
from popdesign.engine.design.space import CandidateTimes
from popdesign.engine.limits import ENUMERATION_SECONDS, JOINT_MOVES_SECONDS

# More of each of these misses the best schedule more rarely, and costs more.
_JUMP_TARGETS = 32  # the times to which a visit may jump
_COARSE_POSITIONS = 128  # the times that a rough search tells apart
_JUMPS_FOLLOWED = 4
_FINALISTS = 3  # the rough optima that are finished
_CONTENDING = 3e-3  # how far below the best those may be


def evaluations(candidates: CandidateTimes, seconds_each: float, patience: float) -> float:
    """About how many values are needed. If that is the number of selections, each is tried."""
    count, n = candidates.count(), max(candidates.free, 1)
    search = _usual_evaluations(n)
    if search * seconds_each > patience:  # one pattern search, whose stride halves down to 1
        search = 2 * n * math.log2(2 + len(candidates.times) / n) ** 2
    return count if count <= max(search, ENUMERATION_SECONDS / seconds_each) else search


def _usual_evaluations(free: int) -> float:
    return 80 * free * (free + 1)


def best_schedules(
    candidates: CandidateTimes,
    objective: CachedObjective,
    unconstrained: Callable[[], Iterable[Floats]],
    patience: float,
) -> tuple[Floats, bool]:
    """Return the schedules that cannot be told from the best, and whether all were tried.

    `unconstrained` gives good schedules in free time, for a search to begin from. The search is
    cut to one guess if it would take more seconds than `patience`.
    """
    is_brief = _usual_evaluations(candidates.free) * objective.seconds > patience
    search = _Exchange(candidates, objective, is_brief)
    is_exhaustive = evaluations(candidates, objective.seconds, patience) == candidates.count()
    # Of equals, the latest comes first: it is the limit as fewer and fewer are seen.
    tried = candidates.all_selections()[::-1] if is_exhaustive else search.optima(unconstrained())
    finalists = search.best_few(tried, _FINALISTS, 2 * objective.rtol)
    return candidates.schedules(finalists), is_exhaustive


class _Exchange:
    """A pattern search whose stride halves, and jumps of one visit to anywhere else."""

    def __init__(self, candidates: CandidateTimes, cached: CachedObjective, is_brief: bool) -> None:
        self._candidates, self._objective, self._is_brief = candidates, cached, is_brief
        self._size = len(candidates.times)
        # True errors are far below the tolerance that bounds them.
        self._noise = cached.rtol / (10 if is_brief else 100)
        self._coarse = max(self._size // _COARSE_POSITIONS, 1)
        self._first = max(self._size // (4 * max(candidates.free, 1)), self._coarse)

    def values(self, selections: Integers) -> Floats:
        return self._objective.values(self._candidates.schedules(selections))

    def best_few(self, selections: Integers, most: int, within: float = np.inf) -> Integers:
        """The best few selections, in order, with none twice."""
        selections = selections[np.sort(np.unique(selections, axis=0, return_index=True)[1])]
        values = self.values(selections)
        order = np.argsort(-values, kind="stable")[:most]
        return np.asarray(selections[order[values[order] >= values.max() - within]])

    def optima(self, unconstrained: Iterable[Floats]) -> Integers:
        """Search roughly from every guess, jump while that helps, and finish the contenders."""
        candidates = self._candidates

        def at(scaled: Floats) -> Integers:
            return candidates.nearest(candidates.times[-1] * scaled)

        guesses = [candidates.latest, *map(candidates.like, unconstrained)]
        if self._is_brief:
            best = self.best_few(np.array(guesses), 1)
            return self._searched(best, max(self._first // 2, 1), 1)
        guesses += map(at, screened_guesses(lambda x: self.values(at(x)), candidates.free, True))
        optima, value = self._searched(guesses, self._first, self._coarse), -np.inf
        while (top := self.values(optima).max()) > value + self._noise:
            jumps = self._jumps(self.best_few(optima, 1)[0])
            found = self._searched(jumps, self._first, self._coarse)
            optima, value = np.vstack([optima, found]), top
        return self._searched(self.best_few(optima, _FINALISTS, _CONTENDING), self._coarse, 1)

    def _searched(self, guesses: Iterable[Integers], stride: int, last_stride: int) -> Integers:
        return np.array([self._pattern_search(guess, stride, last_stride) for guess in guesses])

    def _jumps(self, selection: Integers) -> Integers:
        """The best few ways to move one visit past another, or to join or leave one."""
        spread = np.linspace(0, self._size - 1, _JUMP_TARGETS).round().astype(np.int64)
        beside_fixed = np.searchsorted(self._candidates.times, self._candidates.fixed)
        targets = np.unique(np.concatenate([spread, selection, beside_fixed]))
        occupied = np.union1d(selection, beside_fixed)
        # Targets between the same two visits lead to the same optimum, so one is followed.
        regions = np.searchsorted(occupied, targets) + np.searchsorted(occupied, targets, "right")
        best = []
        for i in np.unique(selection, return_index=True)[1]:
            rows = np.where(np.arange(len(selection)) == i, targets[:, None], selection)
            selections = self._candidates.pushed(np.sort(rows))
            self.values(selections)  # in one batch
            elsewhere = np.unique(regions[targets != selection[i]])
            best += [self.best_few(selections[regions == region], 1)[0] for region in elsewhere]
        return self.best_few(np.array(best or [selection]), _JUMPS_FOLLOWED)

    def _pattern_search(self, selection: Integers, stride: int, last_stride: int) -> Integers:
        """The stride halves when no move helps, until none makes any difference."""
        while stride >= last_stride:
            [value] = self.values(selection[None])
            selections = self._steps(selection, stride, value)
            if self.values(selections).max() <= value + self._noise:
                joint = self._joint_moves(is_last=stride < 2 * last_stride)
                selections = np.vstack([selections, self._moved(selection, stride * joint)])
            values = self.values(selections)
            if values.max() > value + self._noise:
                selection = selections[values.argmax()]
            elif values.min() >= value - self._noise and stride < self._coarse:
                break
            else:
                stride //= 2
        return selection

    def _steps(self, selection: Integers, stride: int, value: float) -> Integers:
        """Each visit a stride later, and earlier; and all of those steps that help, at once."""
        single = stride * np.eye(len(selection), dtype=np.int64)
        moves = np.vstack([single, -single])
        selections = self._moved(selection, moves)
        together = moves[self.values(selections) > value].sum(axis=0, keepdims=True)
        return np.vstack([selections, self._moved(selection, together)])

    def _joint_moves(self, is_last: bool) -> Integers:
        """Moves of several visits: all if they are cheap, and else some, as a last resort."""
        n = self._candidates.free
        if 3 ** min(n, 20) * self._objective.seconds < JOINT_MOVES_SECONDS:
            return np.array(list(itertools.product((-1, 0, 1), repeat=n)))
        single = np.eye(n, dtype=np.int64)
        runs = np.vstack([single[1:] + single[:-1], single.cumsum(0), single.cumsum(1)])
        return np.vstack([runs, -runs]) if is_last else single[:0]

    def _moved(self, selection: Integers, moves: Integers) -> Integers:
        later, pushed = (moves >= 0).all(axis=1, keepdims=True), self._candidates.pushed
        return np.where(later, pushed(selection + moves), pushed(selection + moves, later=False))
