"""What the forward filter would cost, foreseen from the counts.

Its unit of work is one state in one step of uniformisation. That takes a nanosecond or two, and as
much again for each unknown.
"""

from typing import NamedTuple

import numpy as np

from popdesign.engine.markov.truncation import expected_events
from popdesign.engine.models.base import Model
from popdesign.engine.observation import CountDistribution
from popdesign.engine.observation.series import CountPairs
from popdesign.engine.observation.sizes import MARGIN

# How far a path between two counts is followed, in roots of its expected number of events. A
# Brownian bridge has half that standard deviation at its middle, so this is 7 of them.
REACH = 3.5
_MOST_FACTOR = 3  # Noisy counts allow sizes up to so many times what the largest suggests.
# Limits on one evaluation, of which a fit needs hundreds.
_QUICK_WORK = 1e6  # about a millisecond
_AFFORDABLE_WORK = 3e7  # a twentieth of a second
MOST_WORK = 2e10  # half a minute
_SMALL_WORK = 5e4  # With less for each count, the sizes are too small for an approximation.


def largest_followed(suggested: float, p: float) -> float:
    """The largest size for counts that can exceed it, given what the largest count suggests."""
    return _MOST_FACTOR * suggested + 2 * MARGIN / p


class FilterWork(NamedTuple):
    """The forward filter's work for all pairs of successive counts, and for the costliest."""

    total: float
    largest: float
    pairs: int

    @property
    def is_quick(self) -> bool:
        """Whether a closed form would save little."""
        return self.largest <= _QUICK_WORK and self.is_affordable

    @property
    def is_slight(self) -> bool:
        """Whether a search can afford hundreds of evaluations."""
        return self.total <= _QUICK_WORK

    @property
    def is_affordable(self) -> bool:
        """Whether the filter is worth its cost, when the other choice is an approximation."""
        return self.total < _AFFORDABLE_WORK or self.total < _SMALL_WORK * self.pairs

    @property
    def is_bearable(self) -> bool:
        """Whether the filter is worth its cost, when the other choice is biased."""
        return self._replace(total=self.total / 10).is_affordable

    @property
    def budget(self) -> float:
        """The most that a search may spend on one point, if this is the work at its start.

        More would let it run after ever faster rates, and less would cut off confidence regions.
        """
        return min(50 * self.total + _QUICK_WORK, 4 * self.total + _AFFORDABLE_WORK / 2)


def filter_work(model: Model, counts: CountDistribution, pairs: CountPairs) -> FilterWork:
    """Estimate the work from each pair's change of size, and its expected number of events.

    The states are those of the filter's window: on each side, 7 standard deviations of the size
    given a count, the reach of its paths, and a margin.
    """
    changes, p = np.abs(pairs.ends - pairs.starts) / counts.p, counts.p
    if counts.is_bounded:
        allowed = 14 * (np.sqrt(counts.variance(pairs.ends / p)) / p)
    else:  # The sizes that a noisy count allows reach far above it, where the rates are faster too.
        largest = min(largest_followed(pairs.largest / p, p), model.largest)
        low, high = counts.size_given(pairs.ends).plausible_range(1, largest)
        allowed, pairs = high - low, pairs._replace(ends=high * p)
    events = expected_events(model, pairs, p)
    states = changes + allowed + 2 * REACH * np.sqrt(events) + 15
    work = (events + states) * states
    return FilterWork(work.sum(), work.max(), len(work))
