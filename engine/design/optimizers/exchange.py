"""The best schedule among slots: by trying all, or else by moving and exchanging visits."""

import itertools
import math
from collections.abc import Callable, Iterable

import numpy as np

from engine.arrays import Floats, Integers
from engine.design.constraints import Slots
from engine.design.gauge import Gauge
from engine.design.optimizers.starts import screened_starts

_WIDE_SECONDS, _EXHAUSTIVE_SECONDS, _LONG_SECONDS = 0.05, 5.0, 60.0
_MOST_SITES, _COARSE_SITES = 32, 128
_JUMPS_FOLLOWED, _FINALISTS = 4, 3
_CONTENDING = 3e-3


def evaluations(slots: Slots, seconds_each: float) -> float:
    """About how many heights are needed. If as many as there are picks, each is tried."""
    count, n = slots.count(), max(slots.free, 1)
    halvings = math.log2(2 + len(slots.times) / n)
    search = 2 * n * halvings**2 if _is_brief(slots, seconds_each) else _usual_evaluations(n)
    return count if count <= max(search, _EXHAUSTIVE_SECONDS / seconds_each) else search


def _usual_evaluations(n: int) -> int:
    return 80 * n * (n + 1)


def _is_brief(slots: Slots, seconds_each: float) -> bool:
    """Whether to climb from the best start alone, since the usual search would take too long."""
    return _usual_evaluations(slots.free) * seconds_each > _LONG_SECONDS


def best_schedules(
    slots: Slots, gauge: Gauge, ideals: Callable[[], Iterable[Floats]]
) -> tuple[Floats, bool]:
    """Those that the gauge cannot tell from the best, and whether every schedule was tried.

    `ideals` gives good schedules that ignore the slots, for a search to start from.
    """
    search = _Exchange(slots, gauge)
    is_exhaustive = evaluations(slots, gauge.seconds) == slots.count()
    # Of equals, the latest comes first: it is the limit as fewer and fewer are seen.
    picks = slots.every_pick()[::-1] if is_exhaustive else search.peaks(ideals())
    return slots.schedules(search.leaders(picks, _FINALISTS, 2 * gauge.rtol)), is_exhaustive


class _Exchange:
    """A pattern search whose stride halves, and jumps of one visit to anywhere else."""

    def __init__(self, slots: Slots, gauge: Gauge) -> None:
        self._slots, self._gauge, self._size = slots, gauge, len(slots.times)
        self._is_brief = _is_brief(slots, gauge.seconds)
        # True errors are far below the tolerance that bounds them.
        self._noise = gauge.rtol / (10 if self._is_brief else 100)
        self._coarse = max(self._size // _COARSE_SITES, 1)
        self._first = max(self._size // (4 * max(slots.free, 1)), self._coarse)

    def heights(self, picks: Integers) -> Floats:
        return self._gauge.heights(self._slots.schedules(picks))

    def leaders(self, picks: Integers, most: int, within: float = np.inf) -> Integers:
        """The highest few, in order, none twice."""
        picks = picks[np.sort(np.unique(picks, axis=0, return_index=True)[1])]
        heights = self.heights(picks)
        order = np.argsort(-heights, kind="stable")[:most]
        leaders: Integers = picks[order[heights[order] >= heights.max() - within]]
        return leaders

    def peaks(self, ideals: Iterable[Floats]) -> Integers:
        """Climb roughly from every start, jump while that helps, and finish the contenders."""
        slots = self._slots

        def at(places: Floats) -> Integers:
            return slots.nearest(slots.times[-1] * places)

        starts = [slots.latest, *map(slots.like, ideals)]
        if self._is_brief:
            [start] = self.leaders(np.array(starts), 1)
            return self._climb(start, max(self._first // 2, 1), 1)[None]
        starts += map(at, screened_starts(lambda x: self.heights(at(x)), slots.free, ties=True))
        peaks, height = self._rough_peaks(np.array(starts)), -np.inf
        while (top := self.heights(peaks).max()) > height + self._noise:
            jumps = self._jumps(self.leaders(peaks, 1)[0])
            peaks, height = np.vstack([peaks, self._rough_peaks(jumps)]), top
        contenders = self.leaders(peaks, _FINALISTS, _CONTENDING)
        return np.array([self._climb(pick, self._coarse, 1) for pick in contenders])

    def _rough_peaks(self, starts: Integers) -> Integers:
        return np.array([self._climb(start, self._first, self._coarse) for start in starts])

    def _jumps(self, pick: Integers) -> Integers:
        """The best few ways to move one visit past another, or to join or leave one."""
        spread = np.linspace(0, self._size - 1, _MOST_SITES).round().astype(np.int64)
        beside_fixed = np.searchsorted(self._slots.times, self._slots.fixed)
        sites = np.unique(np.concatenate([spread, pick, beside_fixed]))
        landmarks = np.union1d(pick, beside_fixed)
        # Sites between the same two visits lead to the same peak, so only the best is followed.
        regions = np.searchsorted(landmarks, sites) + np.searchsorted(landmarks, sites, "right")
        best = []
        for i in np.unique(pick, return_index=True)[1]:
            rows = np.where(np.arange(len(pick)) == i, sites[:, None], pick)
            picks = self._slots.pushed(np.sort(rows))
            self.heights(picks)  # in one batch
            elsewhere = np.unique(regions[sites != pick[i]])
            best += [self.leaders(picks[regions == region], 1)[0] for region in elsewhere]
        return self.leaders(np.array(best or [pick]), _JUMPS_FOLLOWED)

    def _climb(self, pick: Integers, stride: int, last_stride: int) -> Integers:
        """The stride halves when no move helps, until none makes any difference."""
        while stride >= last_stride:
            [height] = self.heights(pick[None])
            picks = self._steps(pick, stride, height)
            if self.heights(picks).max() <= height + self._noise:
                ridges = self._ridges(is_last=stride < 2 * last_stride)
                picks = np.vstack([picks, self._moved(pick, stride * ridges)])
            heights = self.heights(picks)
            if heights.max() > height + self._noise:
                pick = picks[heights.argmax()]
            elif heights.min() >= height - self._noise and stride < self._coarse:
                break
            else:
                stride //= 2
        return pick

    def _steps(self, pick: Integers, stride: int, height: float) -> Integers:
        """Each visit a stride later, and earlier; and all of those steps that help, at once."""
        single = stride * np.eye(len(pick), dtype=np.int64)
        moves = np.vstack([single, -single])
        picks = self._moved(pick, moves)
        together = moves[self.heights(picks) > height].sum(axis=0, keepdims=True)
        return np.vstack([picks, self._moved(pick, together)])

    def _ridges(self, is_last: bool) -> Integers:
        """Moves of several visits: all if they are cheap, and else some, as a last resort."""
        n = self._slots.free
        if 3 ** min(n, 20) * self._gauge.seconds < _WIDE_SECONDS:
            return np.array(list(itertools.product((-1, 0, 1), repeat=n)))
        single = np.eye(n, dtype=np.int64)
        runs = np.vstack([single[1:] + single[:-1], single.cumsum(0), single.cumsum(1)])
        return np.vstack([runs, -runs]) if is_last else single[:0]

    def _moved(self, pick: Integers, moves: Integers) -> Integers:
        later, rows = (moves >= 0).all(axis=1, keepdims=True), pick + moves
        return np.where(later, self._slots.pushed(rows), self._slots.pushed(rows, later=False))
