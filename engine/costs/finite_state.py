"""The time for one evaluation of the information by the finite-state method.

Each formula counts the operations of its part. The constants were fitted to timings on one core,
and most estimates were then within a factor of two. `benchmarks/costs.py` compares the two.
"""

import math
from typing import NamedTuple

from engine.costs.information import merging_seconds

# Matrices are multiplied at this many operations a second, and a number is read in this time.
_FLOPS, _READ_SECONDS = 4e10, 6e-10
# Any level of the tree, or any gap between counts, costs this much in calls to NumPy.
_OVERHEAD_SECONDS = 1.5e-4
# A chain keeps about so many powers, and a gap reads so many and multiplies so many.
_POWERS, _POWERS_READ, _FACTORS = 22, 15, 3.5
# The rows of a large transition matrix have about this many entries that matter.
_BANDWIDTH = 200
# Each state of a node of the full tree, and each entry of a table, costs this much to work on.
_STATE_SECONDS, _ENTRY_SECONDS = 2e-8, 3e-9
# A count has this many likely values for each standard deviation, and as many above its mean.
_LIKELY_COUNTS = 7
# A reported value is summed on two chains, and often once more with more nodes.
_CHECKED_SUMS, _CHECKED_CHAINS, _GRID_SECONDS = 2.2, 1.5, 5e-3
# A transition between perfect counts costs so much, and so much for each entry of its matrix.
_TRANSITION_SECONDS, _TRANSITION_ENTRY_SECONDS = 5e-4, 1e-7
# Setting up their chains costs as much as so many transitions, and a table serves so many values.
_SETUP_TRANSITIONS, _TABLE_USES = 3, 200


def transition_seconds(unknowns: int, starts: int, states: int) -> float:
    """Estimate the time for the information in one gap between perfect counts."""
    return _TRANSITION_SECONDS + _TRANSITION_ENTRY_SECONDS * (1 + unknowns) * starts * states


def checked_transitions_seconds(transitions: list[float]) -> float:
    """Estimate the time for a value with its error, from those of its distinct transitions."""
    total = sum(transitions) + _SETUP_TRANSITIONS * max(transitions)
    return _CHECKED_CHAINS * (_GRID_SECONDS + total)


def tabulated_seconds(n: int, table: float) -> float:
    """Estimate the time for one value among many, from that of the whole table."""
    return n * _OVERHEAD_SECONDS + table / _TABLE_USES


class Chain(NamedTuple):
    """The numbers of counts, of unknowns and of states, and the spread of a count in its steps.

    The tree has a root for each population that starts differently.
    """

    n: int
    unknowns: int
    states: int
    deviation: float
    roots: int

    def sequences_seconds(self, mean_count: float, rtol: float) -> float:
        """Estimate the time to filter every sequence of counts, from the largest mean count."""
        likely = min(self._likely, mean_count + _LIKELY_COUNTS)
        nodes = (likely * math.sqrt(math.log(rtol / 1e6) / -30)) ** min(self.n - 1, 50)
        each = 2 * self._row_seconds + _STATE_SECONDS * self.states
        matrix = _OVERHEAD_SECONDS + self._series_seconds + _FACTORS * self._product_seconds
        return self.n * matrix + self.roots * nodes * each

    def merged_seconds(self, nodes: int) -> float:
        """Estimate the time for a filter that keeps so many nodes."""
        kept, seconds, likely = float(self.roots), 0.0, self._likely
        for depth in range(min(self.n, 5)):
            level = self._series_seconds + (_FACTORS + 3) * kept * self._row_seconds
            level += 2 * _OVERHEAD_SECONDS + (depth < self.n - 1) * merging_seconds(
                kept * likely, nodes
            )
            kept, seconds = min(kept * likely, nodes), seconds + level
        return seconds + max(self.n - 5, 0) * level

    def checked(self, summing: float) -> float:
        """Estimate the time for a value with its error, from that of one sum."""
        setting_up = _GRID_SECONDS + _POWERS * self._product_seconds
        return _CHECKED_CHAINS * setting_up + _CHECKED_SUMS * summing

    @property
    def _product_seconds(self) -> float:
        """The time to multiply two jets of transition matrices."""
        band = min(_BANDWIDTH / self.states, 1)
        entries = _ENTRY_SECONDS * (1 + self.unknowns) * self.states**2
        return self.states * band**2 * self._row_seconds + entries

    @property
    def _row_seconds(self) -> float:
        return 2 * (1 + 2 * self.unknowns) * self.states**2 / _FLOPS

    @property
    def _series_seconds(self) -> float:
        return _READ_SECONDS * _POWERS_READ * (1 + self.unknowns) * self.states**2

    @property
    def _likely(self) -> float:
        return min(self.states, _LIKELY_COUNTS * self.deviation)
