"""The time for one evaluation of the information by the finite-state method.

Each formula counts the operations of its part. The constants were fitted to timings on one core,
and most estimates were then within a factor of two. `benchmarks/costs.py` compares the two.
"""

import math

import numpy as np

from popdesign.engine.arrays import Integers
from popdesign.engine.information.base import Experiment
from popdesign.engine.information.merging.levels import merging_seconds

_FLOPS = 4e10  # at which matrices are multiplied
_READ_SECONDS = 15 * 6e-10  # an entry, from each of the powers that a gap reads
OVERHEAD_SECONDS = 1.5e-4  # calls to NumPy, for any level of the tree or any gap
GRID_SECONDS = 5e-3  # choosing the sizes
_POWERS = 22  # that a chain keeps
_FACTORS = 3.5  # that a gap multiplies
_BANDWIDTH = 200  # entries that matter, in a row of a large transition matrix
_LIKELY_COUNTS = 7  # values of a count for each standard deviation, and as many above its mean
CHECKED_CHAINS = 1.5  # a reported value needs a fine chain and a coarse one
_CHECKED_SUMS = 2.2  # it is summed on both, and often once more with more nodes


class FilterCosts:
    """Estimates for n imperfect counts, on a grid of sizes."""

    def __init__(self, experiment: Experiment, n: int, sizes: Integers) -> None:
        k, states = len(experiment.unknowns), len(sizes)
        self._n, self._states, self._segments = n, states, len(experiment.segments)
        self._roots = len(experiment.timeline.initial.members[1])
        p = max(float(segment.counts.p) for segment in experiment.segments)
        spacing = np.diff(sizes, prepend=sizes[0] - 1)[states // 2]
        deviation = math.sqrt(p * sizes[states // 2] + 1) / max(p * spacing, 1)  # of a count
        self._likely, self._largest_mean = min(states, _LIKELY_COUNTS * deviation), p * sizes[-1]
        # The seconds for jets: a row times a matrix, the series of a gap, and a product of two.
        self._row = 2 * (1 + 2 * k) * states**2 / _FLOPS
        self._series = _READ_SECONDS * (1 + k) * states**2
        band = min(_BANDWIDTH / states, 1)
        self._product = states * band**2 * self._row + 3e-9 * (1 + k) * states**2

    def sequences_seconds(self, rtol: float) -> float:
        """The time to filter every sequence of counts."""
        likely = min(self._likely, self._largest_mean + _LIKELY_COUNTS)
        nodes = (likely * math.sqrt(math.log(rtol / 1e6) / -30)) ** min(self._n - 1, 50)
        each = 2 * self._row + 2e-8 * self._states
        matrix = OVERHEAD_SECONDS + self._series + _FACTORS * self._product
        return float((self._n + self._segments - 1) * matrix + self._roots * nodes * each)

    def merged_seconds(self, nodes: int) -> float:
        """The time for a filter that keeps so many nodes."""
        n, kept, seconds = self._n, float(self._roots), 0.0
        for depth in range(min(n, 5)):
            level = self._series + (_FACTORS + 3) * kept * self._row
            merging = merging_seconds(kept * self._likely, nodes) if depth < n - 1 else 0.0
            level += 2 * OVERHEAD_SECONDS + merging
            kept, seconds = min(kept * self._likely, nodes), seconds + level
        return seconds + max(n - 5, 0) * level + (self._segments - 1) * self._series

    def checked(self, summing: float) -> float:
        """The time for a value with its error, from that of one sum."""
        setting_up = GRID_SECONDS + _POWERS * self._product
        return CHECKED_CHAINS * self._segments * setting_up + _CHECKED_SUMS * summing
