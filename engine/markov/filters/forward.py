"""The exact likelihood of any counts, by the forward-backward passes of a hidden Markov model."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from engine.arrays import Floats, Integers
from engine.models import Model
from engine.observation import CountDistribution, FirstCount, FixedSize, SizeDistribution, Start
from engine.observation.series import CountSequence
from engine.observation.sizes import MARGIN

# How far a path between two counts is followed, in roots of its expected number of events. A
# Brownian bridge has half that standard deviation at its middle, so this is 7 of them.
_REACH = 3.5
# However noisy the counts, no size is followed beyond this many times what the largest suggests.
_MOST_FACTOR = 3


class FilterResult(NamedTuple):
    """The log-likelihood, its gradient, and the filtering distribution after the last count.

    That distribution's `log_jet` is its log probability, and the derivatives of that.
    """

    value: float
    gradient: Floats
    least: int
    log_jet: Floats

    @property
    def sizes(self) -> Integers:
        """The size that each column of `log_jet` is for."""
        return self.least + np.arange(self.log_jet.shape[1])


class InitialLikelihoods(NamedTuple):
    """The likelihood of each size that each series may have had at its first count.

    Attributes:
        series: The series that each column is for, in rising order from 0.
        sizes: The size that each column is for.
        of_all: The log-likelihood from all of the series' counts, and its derivatives. They are
            short of one constant for each series.
        of_first: The same from the first count alone, with nothing left out.
        constants: The sum of those constants.
    """

    series: Integers
    sizes: Integers
    of_all: Floats
    of_first: Floats
    constants: Floats


class _Emissions(NamedTuple):
    """Entry i allows the sizes lows[i] to highs[i], whose log weights start at offsets[i].

    Its factor in the likelihood is taken repeats[i] times.
    """

    lows: Integers
    highs: Integers
    offsets: Integers
    table: Floats
    repeats: Integers


class ForwardFilter:
    """The likelihood of some series.

    Sizes far from those counted are left out. `width` scales how far, and callers check it.
    """

    def __init__(self, sequence: CountSequence, width: float = 1.0) -> None:
        self._gaps, self._width, self._is_start = sequence.gaps, width, sequence.gaps < 0
        self._counts = np.nan_to_num(sequence.counts).astype(np.int64)
        self._counts[self._is_start] = sequence.first_counts
        self._is_exact = self._is_start.copy()
        self._is_exact[self._is_start] = sequence.are_exact
        self._cached: tuple[object, _Emissions, Floats] | None = None

    def run(
        self,
        model: Model,
        counts: CountDistribution,
        start: Start,
        unknowns: Sequence[str] = (),
        most_work: float = math.inf,
    ) -> FilterResult:
        """Filter the counts, with derivatives in `unknowns`."""
        total, lasts, (lows, highs, *_) = self._pass(model, counts, start, unknowns, most_work)
        return FilterResult(total[0], total[1:], lows[-1], lasts[:, lows[-1] - highs[-1] - 1 :])

    def run_backward(
        self,
        model: Model,
        counts: CountDistribution,
        unknowns: Sequence[str] = (),
        most_work: float = math.inf,
    ) -> InitialLikelihoods:
        """Carry each series' likelihood back to its first count. Known starts need no columns."""
        total, of_all, emissions = self._pass(model, counts, None, unknowns, most_work)
        lows, highs, offsets = (part[self._is_start][::-1] for part in emissions[:3])
        widths = highs - lows + 1
        series = np.arange(len(widths)).repeat(widths)
        steps = np.arange(len(series)) - (np.cumsum(widths) - widths)[series]
        of_first = emissions.table[:, offsets[series] + steps]
        is_seen = ~self._is_exact[self._is_start][::-1]
        kept, numbers = is_seen[series], np.cumsum(is_seen) - 1
        sizes, jets = (lows[series] + steps)[kept], (of_all[:, kept], of_first[:, kept])
        return InitialLikelihoods(numbers[series[kept]], sizes, *jets, total)

    def _pass(
        self,
        model: Model,
        counts: CountDistribution,
        start: Start | None,
        unknowns: Sequence[str],
        most_work: float,
    ) -> tuple[Floats, Floats, _Emissions]:
        """Without a start, the pass is backward."""
        from engine.markov.filters.forward_kernel import filter_counts

        can_rise = can_fall = True
        if not counts.is_perfect:
            probes = np.array([1.0, self._counts.max() + 1.0])
            can_rise, can_fall = (bool(rate.any()) for rate in model.rates_at(probes))
        key = (counts, start, model.largest, can_rise, can_fall, tuple(unknowns))
        if self._cached is None or self._cached[0] != key:
            emissions = self._emissions(*key)
            # The table of rates only has to hold the kernel's windows, so its margin is generous.
            highest = emissions.highs.max() + 1
            top = highest + self._width * (min(highest, 30 * math.sqrt(highest)) + 40)
            self._cached = key, emissions, np.arange(int(min(top, model.largest)) + 1.0)
        _, emissions, sizes = self._cached
        birth, death = model.rate_table(sizes, unknowns)
        gaps, (lows, highs, offsets, table, repeats) = self._gaps, emissions
        if start is None:
            gaps = np.append(-1.0, gaps[:0:-1])
            lows, highs, offsets = (part[::-1].copy() for part in (lows, highs, offsets))
        total, lasts = filter_counts(
            *(birth, death, gaps, lows, highs, offsets, table, repeats),
            *(not isinstance(start, FirstCount), start is None, _REACH * self._width, most_work),
        )
        return total, lasts, emissions

    def _emissions(
        self,
        counts: CountDistribution,
        start: Start | None,
        largest: float,
        can_rise: bool,
        can_fall: bool,
        unknowns: Sequence[str],
    ) -> _Emissions:
        is_exact, width = self._is_exact, self._width
        is_start = self._is_start & ~is_exact

        def first(observed: Integers) -> SizeDistribution:
            if start is None:
                return counts.size_given(observed)
            return start.size(counts, observed) if isinstance(start, FirstCount) else start

        largest_start = largest
        if not counts.is_bounded:
            most = max(self._counts.max() / counts.p, np.max(first(self._counts).moments[0]))
            most = largest_followed(most, counts.p)
            if not isinstance(start, SizeDistribution):
                # The vague prior ends there, so that the likelihood does not depend on the width.
                largest_start = min(largest, int(most))
            largest = min(largest, int(width * most))
        lows, highs = np.array(counts.size_given(self._counts).plausible_range(width, largest))
        lows[is_start], highs[is_start] = first(self._counts[is_start]).plausible_range(
            width, largest
        )
        lows[is_exact] = highs[is_exact] = self._counts[is_exact]
        if can_rise != can_fall:
            highs = np.where(lows < highs, self._reachable(lows, highs, counts.p, can_rise), highs)
        lows, highs = self._shared_by_recounts(lows, np.minimum(highs, largest).astype(np.int64))
        highs[is_start] = np.minimum(highs[is_start], largest_start)
        offsets, tables = np.empty_like(lows), [np.empty((1 + len(unknowns), 0))]
        kinds = (is_start, first), (is_exact, FixedSize), (~self._is_start, counts.size_given)
        for part, distribution in kinds:
            ranges = self._counts[part], lows[part], highs[part]
            found, table = _tabulated(distribution, *ranges, unknowns)
            offsets[part] = found + sum(table.shape[1] for table in tables)
            tables.append(table)
        repeats = self._repeats(lows, highs) if counts.is_perfect else np.ones_like(lows)
        return _Emissions(lows, highs, offsets, np.concatenate(tables, axis=1), repeats)

    def _repeats(self, lows: Integers, highs: Integers) -> Integers:
        """The first of several equal transitions between known sizes stands for them all."""
        is_known, repeats, firsts = lows == highs, np.ones_like(lows), dict[object, int]()
        later = np.flatnonzero(is_known[:-1] & is_known[1:] & (self._gaps[1:] > 0)) + 1
        parts = later, lows[later - 1], lows[later], self._counts[later], self._gaps[later]
        for i, *transition in zip(*(part.tolist() for part in parts), strict=True):
            repeats[i] -= 1
            repeats[firsts.setdefault(tuple(transition), i)] += 1
        return repeats

    def _reachable(self, lows: Integers, highs: Integers, p: float, rises: bool) -> Integers:
        """A size that only rises must meet earlier counts, and one that only falls, later ones."""
        order, series = slice(None, None, 1 if rises else -1), np.cumsum(self._is_start)
        shifts = series * (1 if rises else -1) * (lows.max() + 1)
        needed = np.maximum.accumulate((lows + shifts)[order])[order] - shifts
        return np.asarray(np.maximum(highs, needed + int(self._width * MARGIN / p)))

    def _shared_by_recounts(self, lows: Integers, highs: Integers) -> tuple[Integers, Integers]:
        """Recounts may disagree, so each takes the sizes that any allows, unless one is exact."""
        firsts = np.flatnonzero(is_new := self._gaps != 0)
        low, high = np.minimum.reduceat(lows, firsts), np.maximum.reduceat(highs, firsts)
        exact = np.maximum.reduceat(np.where(lows == highs, lows, -1), firsts)
        visit = np.cumsum(is_new) - 1
        return np.where(exact < 0, low, exact)[visit], np.where(exact < 0, high, exact)[visit]


def largest_followed(suggested: float, p: float) -> float:
    """The largest size for counts that can exceed it, given what the largest count suggests."""
    return _MOST_FACTOR * suggested + 2 * MARGIN / p


def _tabulated(
    distribution: Callable[[Integers], SizeDistribution],
    counts: Integers,
    lows: Integers,
    highs: Integers,
    unknowns: Sequence[str],
) -> tuple[Integers, Floats]:
    """The log weights for each distinct count, and where those of each range begin."""
    distinct, which = np.unique(counts, return_inverse=True)
    low, high = np.full(len(distinct), np.iinfo(np.int64).max), np.zeros(len(distinct), np.int64)
    np.minimum.at(low, which, lows)
    np.maximum.at(high, which, highs)
    lengths = high - low + 1
    shifts = np.cumsum(lengths) - lengths - low
    sizes = np.arange(lengths.sum()) - shifts.repeat(lengths)
    return shifts[which] + lows, distribution(distinct.repeat(lengths)).log_jet(sizes, unknowns)
