"""The exact likelihood of any counts, by the forward algorithm of a hidden Markov model."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from engine.arrays import Floats, Integers
from engine.models import Model
from engine.observation import CountDistribution, InitialSize
from engine.observation.series import Series

# How far a path between two counts is followed, in roots of its expected number of events. A
# Brownian bridge has half that standard deviation at its middle, so this is 7 of them.
_REACH = 3.5


class FilterResult(NamedTuple):
    """The log-likelihood, its gradient, and the filtering distribution after the last count."""

    value: float
    gradient: Floats
    sizes: Integers
    probabilities: Floats


class ForwardFilter:
    """The likelihood of some series, given the first count of each.

    Sizes far from those counted are left out. `width` scales how far, and callers check it.
    """

    def __init__(self, data: Sequence[Series], initial: InitialSize, width: float = 1.0) -> None:
        self._counts = np.concatenate([one.counts for one in data])
        self._gaps = np.concatenate([np.append(-1.0, np.diff(one.times)) for one in data])
        self._initial, self._width = initial, width
        self._cached: tuple[object, tuple[Integers, Integers, Floats]] | None = None

    def run(
        self,
        model: Model,
        counts: CountDistribution,
        unknowns: Sequence[str] = (),
        most_work: float = math.inf,
    ) -> FilterResult:
        """Filter the counts, with derivatives in `unknowns`."""
        from engine.markov.forward_kernel import filter_counts

        key = (counts, model.largest, tuple(unknowns))
        if self._cached is None or self._cached[0] != key:
            self._cached = (key, self._emissions(*key))
        lows, offsets, emissions = self._cached[1]
        # The table of rates only has to hold the kernel's windows, so its margin is generous.
        highest = (lows + np.diff(offsets)).max()
        top = highest + self._width * (min(highest, 30 * math.sqrt(highest)) + 40)
        birth, death = model.rate_table(np.arange(int(min(top, model.largest)) + 1.0), unknowns)
        total, (filtered, *_) = filter_counts(
            birth, death, self._gaps, lows, offsets, emissions, _REACH * self._width, most_work
        )
        sizes = lows[-1] + np.arange(len(filtered))
        return FilterResult(total[0], total[1:], sizes, np.exp(filtered))

    def _emissions(
        self, counts: CountDistribution, largest: float, unknowns: Sequence[str]
    ) -> tuple[Integers, Integers, Floats]:
        """The sizes that each count allows, and its log probability at each, for the kernel."""
        is_first = self._gaps < 0
        every = counts.size_given(self._counts)
        first = self._initial(counts, self._counts[is_first])
        lows, highs = np.array(every.plausible_range(self._width, largest))
        lows[is_first], highs[is_first] = first.plausible_range(self._width, largest)
        lengths = highs - lows + 1
        offsets = np.append(0, np.cumsum(lengths))
        sizes = (lows - offsets[:-1]).repeat(lengths) + np.arange(offsets[-1])
        observed = self._counts.repeat(lengths)
        emissions = counts.size_given(observed).log_jet(sizes, unknowns)
        at = is_first.repeat(lengths)
        emissions[:, at] = self._initial(counts, observed[at]).log_jet(sizes[at], unknowns)
        return lows, offsets, emissions
