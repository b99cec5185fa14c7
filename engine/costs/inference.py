"""The work of the exact likelihood and of exact transition probabilities.

The unit of work is one state in one step of uniformisation. It takes a nanosecond or two, and as
much again for each unknown.
"""

from typing import Any, NamedTuple

import numpy as np

from engine.arrays import Floats

# Limits of policy on one evaluation, of which a fit needs hundreds. They come to about a
# millisecond, a twentieth of a second, and half a minute.
_QUICK_WORK, _AFFORDABLE_WORK, MOST_WORK = 1e6, 3e7, 2e10
# With less work for each count the sizes are some tens, and too small for an approximation.
_SMALL_WORK = 5e4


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

        The factors were set by trial. Larger ones let a search run after ever faster rates, and
        smaller ones cut off confidence regions, as tests/engine/test_refits.py shows.
        """
        return min(50 * self.total + _QUICK_WORK, 4 * self.total + _AFFORDABLE_WORK / 2)


def filter_work(changes: Floats, deviations: Floats, events: Floats) -> FilterWork:
    """Estimate the work from each pair's change of size, and its expected number of events.

    `deviations` are the standard deviations of the size, given a count. The states are those of
    the filter's window: 7 of these on each side, 3.5 roots of the events, and a margin.
    """
    states = changes + 14 * deviations + 7 * np.sqrt(events) + 15
    work = (events + states) * states
    return FilterWork(work.sum(), work.max(), len(work))


def transition_work(start: Any, end: Any, events: Any) -> Any:
    """A rough lower bound on the work of each transition probability."""
    return events * (np.abs(end - start) + np.sqrt(end))
