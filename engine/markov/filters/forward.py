"""The exact likelihood of any counts, by the forward-backward passes of a hidden Markov model."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.errors import InputError
from popdesign.engine.markov.filters.sequence import CountSequence
from popdesign.engine.markov.filters.work import REACH, largest_followed
from popdesign.engine.models.base import COMPLEX_STEP
from popdesign.engine.observation import FirstCount, FixedSize, SizeDistribution
from popdesign.engine.observation.sizes import MARGIN
from popdesign.engine.study.parameters import ParameterMap

_TURNING_ROOM = 8  # multiplies the margin of a table of rates that change, as paths may then turn
_MOST_NUMBERS = 2e7  # in a table of rates or of probabilities: 160 MB


class FilterResult(NamedTuple):
    """The log-likelihood, its gradient, and the filtering distribution after the last count.

    That distribution's `log_jet` is the log probability of each of the `sizes`, with derivatives.
    """

    value: float
    gradient: Floats
    sizes: Integers
    log_jet: Floats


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
        self._sequence, self._width, self._is_start = sequence, width, sequence.gaps < 0
        self._counts = np.nan_to_num(sequence.counts).astype(np.int64)
        self._counts[self._is_start] = sequence.first_counts
        self._is_missed = np.isnan(sequence.counts) & ~self._is_start
        self._added = sequence.added.astype(np.int64)
        self._is_exact = self._is_start.copy()
        self._is_exact[self._is_start] = sequence.are_exact
        # The last emissions with derivatives and without, as searches ask for both in turn.
        self._cached: dict[bool, tuple[object, _Emissions, Floats]] = {}

    def run(
        self, parameters: ParameterMap, unknowns: Sequence[str] = (), most_work: float = math.inf
    ) -> FilterResult:
        """Filter the counts, with derivatives in `unknowns`."""
        total, lasts, (lows, highs, *_) = self._pass(parameters, False, unknowns, most_work)
        sizes = np.arange(lows[-1], highs[-1] + 1)
        return FilterResult(total[0], total[1:], sizes, lasts[:, -len(sizes) :])

    def run_backward(
        self, parameters: ParameterMap, unknowns: Sequence[str] = (), most_work: float = math.inf
    ) -> InitialLikelihoods:
        """Carry each series' likelihood back to its first count. Known starts need no columns."""
        total, of_all, emissions = self._pass(parameters, True, unknowns, most_work)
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
        self, parameters: ParameterMap, is_backward: bool, unknowns: Sequence[str], most_work: float
    ) -> tuple[Floats, Floats, _Emissions]:
        from popdesign.engine.markov.filters.forward_kernel import filter_counts

        model, counts, start = parameters.model, parameters.counts, parameters.start
        pieces, added, directions = self._sequence.pieces, self._added, [True, True]
        if not counts.is_perfect:
            probes = np.array([1.0, self._counts.max() + 1.0])
            own = {
                n: np.reshape(x, (-1, 1)) for n, x in self._sequence.rates(parameters, {}).items()
            }
            directions = [bool(rate.any()) for rate in model.rates_at(probes, own)]
        effects = [e for e in parameters.effects if e.parameter not in model.values]
        key = (counts, start, effects, model.largest, is_backward, directions, tuple(unknowns))
        if (cached := self._cached.get(bool(unknowns))) is None or cached[0] != key:
            emissions = self._emissions(parameters, is_backward, directions, unknowns)
            # The table of rates only has to hold the kernel's windows, so its margin is generous.
            highest = (emissions.highs - added.clip(max=0)).max() + 1
            margin = self._width * (min(highest, 30 * math.sqrt(highest)) + 40)
            margin *= _TURNING_ROOM if len(pieces.lengths) > len(self._counts) else 1
            sizes = np.arange(int(min(highest + margin, model.largest)) + 1.0)
            cached = self._cached[bool(unknowns)] = key, emissions, sizes
        _, emissions, sizes = cached
        birth, death = self._rate_tables(parameters, sizes, unknowns)
        lows, highs, offsets, table, repeats = emissions
        if is_backward:
            pieces = pieces.backward()
            lows, highs, offsets, added = (x[::-1].copy() for x in (lows, highs, offsets, added))
        counts_start = is_backward or not isinstance(start, FirstCount)
        total, lasts = filter_counts(
            *(birth, death, *pieces, lows, highs, offsets, added, table, repeats),
            *(counts_start, is_backward, REACH * self._width, most_work),
        )
        return total, lasts, emissions

    def _rate_tables(self, parameters: ParameterMap, sizes: Floats, unknowns: Sequence[str]) -> Any:
        """`Model.rate_table` for all segments at once, over [2, segment, derivative, size]."""
        model, sequence = parameters.model, self._sequence
        segments = sequence.segments
        if not any(effect.parameter in model.values for effect in parameters.effects):
            return np.array(model.rate_table(sizes, unknowns))[:, None].repeat(segments, axis=1)
        if segments * len(sizes) * (1 + len(unknowns)) > _MOST_NUMBERS:
            raise InputError("the tables of the rates would take too much memory.")
        tables = np.zeros((2, segments, 1 + len(unknowns), len(sizes)))
        own = sequence.rates(parameters, _stepped(parameters, unknowns))
        own = {name: np.broadcast_to(x, (1 + len(unknowns), segments)) for name, x in own.items()}
        values = {name: x[0, :, None].real for name, x in own.items()}
        tables[:, :, 0] = model.rates_at(sizes, values)
        for name in (name for name, x in own.items() if x.imag.any()):
            stepped = model.rates_at(sizes, values | {name: values[name] + 1j * COMPLEX_STEP})
            slopes = np.imag(stepped) / COMPLEX_STEP
            for row in np.flatnonzero(own[name].imag.any(axis=1)):
                tables[:, :, row] += slopes * (own[name][row, :, None].imag / COMPLEX_STEP)
        tables[1, ..., 0] = tables[0, ..., sizes >= model.largest] = 0
        if not (tables[:, :, 0].min() >= 0 and math.isfinite(tables.sum())):
            raise InputError("the covariates make a rate negative or infinite.")
        return tables

    def _emissions(
        self,
        parameters: ParameterMap,
        is_backward: bool,
        directions: list[bool],
        unknowns: Sequence[str],
    ) -> _Emissions:
        observed, is_exact, width = self._counts, self._is_exact, self._width
        is_start, is_later = self._is_start & ~is_exact, ~(self._is_start | self._is_missed)
        counts, start = self._sequence.laws(parameters, {})

        def later(which: Any) -> SizeDistribution:
            return counts.take(which).size_given(observed[which])

        def first(which: Any) -> SizeDistribution:
            if is_backward:
                return later(which)
            if isinstance(start, FirstCount):
                return start.size(counts.take(which), observed[which])
            return start.take(which)

        largest = largest_start = parameters.model.largest
        p = float(np.min(counts.p))
        if not counts.is_bounded:
            suggested = max((observed / counts.p).max(), np.max(first(slice(None)).moments[0]))
            most = largest_followed(suggested, p)
            if isinstance(start, FirstCount):
                # The vague prior ends there, so that the likelihood does not depend on the width.
                largest_start = min(largest, int(most))
            largest = min(largest, int(width * most))
        lows, highs = observed.copy(), observed.copy()
        parts: list[tuple[Any, Callable[[Any], SizeDistribution]]]
        parts = [(is_start, first), (is_exact, lambda x: FixedSize(observed[x])), (is_later, later)]
        parts = [part for part in parts if part[0].any()]
        for mask, distribution in parts:
            lows[mask], highs[mask] = distribution(mask).plausible_range(width, largest)
        if directions[0] != directions[1]:
            highs = np.where(lows < highs, self._reachable(lows, highs, p, directions[0]), highs)
        lows, highs = self._shared_by_recounts(lows, np.minimum(highs, largest).astype(np.int64))
        highs[is_start] = np.minimum(highs[is_start], largest_start)
        if self._added.any():
            lows, highs = self._with_releases(lows, highs, parameters.model.largest)
        offsets, tables = np.zeros_like(lows), list[Floats]()
        if self._is_missed.any():
            tables.append(np.zeros((1 + len(unknowns), (highs - lows)[self._is_missed].max() + 1)))
        kinds, slopes = observed, None
        if any(map(np.ndim, (varied := counts.parameters | start.parameters).values())):
            rows = np.column_stack([observed, *self._sequence.at_entries.values()])
            kinds = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
            laws = self._sequence.laws(parameters, _stepped(parameters, unknowns))
            slopes = {
                n: np.imag(x) / COMPLEX_STEP for law in laws for n, x in law.parameters.items()
            }
        for mask, distribution in parts:
            found, entries, sizes = _distinct(kinds[mask], lows[mask], highs[mask])
            offsets[mask] = found + sum(table.shape[1] for table in tables)
            entries = np.flatnonzero(mask)[entries]
            if slopes is None:
                tables.append(distribution(entries).log_jet(sizes, unknowns))
                continue
            names = [name for name in varied if np.any(slopes[name])]
            logs, *scores = distribution(entries).log_jet(sizes, names)
            tables.append(table := np.zeros((1 + len(unknowns), len(sizes))))
            for name, score in zip(names, scores, strict=True):
                table += score * np.broadcast_to(slopes[name], (len(table), len(mask)))[:, entries]
            table[0] = logs
        is_plain = counts.is_perfect and not self._added.any()
        repeats = self._repeats(lows, highs) if is_plain else np.ones_like(lows)
        return _Emissions(lows, highs, offsets, np.concatenate(tables, axis=1), repeats)

    def _with_releases(self, lows: Integers, highs: Integers, largest: float) -> tuple[Any, Any]:
        """Those released are there, and those removed were. A missed visit allows any size."""
        firsts, series = np.flatnonzero(self._is_start), np.cumsum(self._is_start) - 1
        most = np.maximum.reduceat(highs, firsts) + np.add.reduceat(np.abs(self._added), firsts)
        most = most + self._width * (np.sqrt(most) * 2 * REACH + MARGIN)
        highs = np.where(self._is_missed, most[series], highs)
        highs = np.where(lows < highs, np.maximum(highs, self._added + self._width * MARGIN), highs)
        highs = np.minimum(highs, largest + self._added.clip(max=0)).clip(0).astype(np.int64)
        lows = np.maximum(np.minimum(np.where(self._is_missed, 0, lows), highs), self._added)
        return lows, np.maximum(lows, highs)

    def _repeats(self, lows: Integers, highs: Integers) -> Integers:
        """The first of several equal transitions between known sizes stands for them all."""
        is_known, repeats, firsts = lows == highs, np.ones_like(lows), dict[object, int]()
        later = np.flatnonzero(is_known[:-1] & is_known[1:] & (self._sequence.gaps[1:] > 0)) + 1
        parts = lows[later - 1], lows[later], self._counts[later], self._sequence.routes[later]
        for i, *transition in zip(later.tolist(), *(x.tolist() for x in parts), strict=True):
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
        is_new = (self._sequence.gaps != 0) | (self._added != 0) | np.roll(self._is_missed, 1)
        firsts = np.flatnonzero(is_new)
        low, high = np.minimum.reduceat(lows, firsts), np.maximum.reduceat(highs, firsts)
        exact = np.maximum.reduceat(np.where(lows == highs, lows, -1), firsts)
        visit = np.cumsum(is_new) - 1
        return np.where(exact < 0, low, exact)[visit], np.where(exact < 0, high, exact)[visit]


def _stepped(parameters: ParameterMap, unknowns: Sequence[str]) -> Mapping[str, Any]:
    """Columns with a row for the values themselves, and one with a complex step in each."""
    steps = 1j * COMPLEX_STEP * np.eye(1 + len(unknowns))[1:, :, None]
    return {
        name: parameters.values[name] + step for name, step in zip(unknowns, steps, strict=True)
    }


def _distinct(kinds: Integers, lows: Integers, highs: Integers) -> tuple[Integers, ...]:
    """Where each range begins among the distinct pairs of a kind of count and a size.

    It is followed by those pairs, with the first entry of each kind standing for it.
    """
    _, distinct, which = np.unique(kinds, return_index=True, return_inverse=True)
    low, high = np.full(len(distinct), np.iinfo(np.int64).max), np.zeros(len(distinct), np.int64)
    np.minimum.at(low, which, lows)
    np.maximum.at(high, which, highs)
    if (lengths := high - low + 1).sum(dtype=float) > _MOST_NUMBERS:
        raise InputError("the counts allow so many sizes that they would take too much memory.")
    shifts = np.cumsum(lengths) - lengths - low
    sizes = np.arange(lengths.sum()) - shifts.repeat(lengths)
    return shifts[which] + lows, distinct.repeat(lengths), sizes
