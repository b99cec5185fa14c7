"""What the tree will cost, known before anything is allocated.

The constants are fitted to timings on one core. Nine in ten lie within a factor of five.
"""

import math
from typing import NamedTuple

from engine.arrays import Floats
from engine.information.scaling import least_information

LONGEST_ROW = 4_000_000
_CALL_SECONDS, _NODE_SECONDS, _ENTRY_SECONDS = 1e-4, 2.2e-6, 2.5e-9


class Cost(NamedTuple):
    """Time, and the sizes that the cache of rows needs."""

    seconds: float
    rows: int
    longest_row: int


def tree_cost(times: Floats, p: float, x0: int, rtol: float) -> Cost:
    """For sorted times in units of 1/lam. Follows the chain's mean path, count by count."""
    tolerance = rtol * least_information(times[-1], p, x0)
    digits = max(math.log10(x0 * (1 + p * math.expm1(times[-1])) / tolerance), 1)
    depth = math.log(1e6 / rtol)
    reach = math.sqrt(2 * depth)
    unseen, seen, last, nodes = 0.0, 1.0, 0.0, 1.0
    seconds, all_rows, longest = _CALL_SECONDS, 0.0, 0.0
    for time in times.tolist():
        unseen = (1 - p) * unseen + math.exp(last) * math.expm1(time - last)
        odds, mean = p * unseen / seen, x0 * seen
        variance = odds * (1 + odds) + p * (1 - p)
        window = 1 + reach * math.sqrt((1 - p) * x0 * (seen - 1))
        spread = (seen - 1) * depth / 2 + reach * math.sqrt(mean * (seen - 1))
        rows = 2 + min(spread, nodes * window)
        row = 2 * reach * math.sqrt((mean + spread / 2) * variance) + depth * odds
        entries = window * (25 + window / 8) + 8 * depth * odds / mean
        seconds += nodes * _NODE_SECONDS + _ENTRY_SECONDS * (nodes * entries + row * rows)
        all_rows, longest = all_rows + rows, max(longest, row)

        interpolated = 2 + 4 * digits / (1 + 0.25 * math.log1p((1 - p) * mean))
        possible = 2.5 + digits * (0.14 + 1.9 * math.sqrt(mean * variance))
        nodes = min(nodes * max(min(interpolated, possible), 3), 1e100)
        seen, last, digits = seen + p * unseen, time, max(0.66 * digits, 1)
    return Cost(seconds, int(min(all_rows, 1e18)), int(min(longest, 1e18)))
