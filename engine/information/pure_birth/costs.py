"""The time for one evaluation of the information, by the methods for pure birth.

Times are positive, sorted and in units of 1/lam. An estimate is infinite where memory would not
do. `benchmarks/costs.py` compares the estimates with measured times.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from popdesign.engine.arrays import Floats
from popdesign.engine.information.merging.levels import merging_seconds

DEEPEST_TREE = 10  # counts of a pruned tree, for which its buffers have room
_LARGEST_COUNT = 1e13  # keeps the exact method within the digits of a float
_MOST_ENTRIES = 30_000  # of a filtering distribution, which keeps it within its buffers

# These, and the coefficients in the formulas, were fitted to timings on one core. Most estimates
# were then within a factor of five.
CLOSED_FORM_SECONDS = 5e-5
_CALL_SECONDS = 2e-5
_LEVEL_SECONDS = 1e-4
_UNIT_SECONDS = 1e-7  # in which the work of an update or a prediction is counted
_PRUNED_SHARE = 0.2  # a node of a pruned tree costs this share of a typical one
_PATH_VARIATION = 0.15  # of a sampled path's information, where few births are seen


class _Node(NamedTuple):
    """A typical node of the tree at one depth."""

    seen: float  # the founders plus the distinct newborns seen so far
    deviation: float  # the standard deviation of the next count
    children: float  # how many values of that count are told apart
    update_seconds: float
    predict_seconds: float


def pruned_seconds(times: Floats, p: float, x0: int, rtol: float, tolerance: float) -> float:
    """Estimate the time of a pruned traversal, where `tolerance` is `rtol` made absolute."""
    if len(times) > DEEPEST_TREE:
        return math.inf
    digits = max(math.log10(x0 * (1 + p * math.expm1(times[-1])) / tolerance), 1)
    seconds, nodes = _CALL_SECONDS, 1.0
    for node in _typical_nodes(times, p, x0, rtol):
        seconds += _PRUNED_SHARE * nodes * (node.update_seconds + node.predict_seconds)
        # A node visits as many children as interpolation needs, or as exist. They need few digits.
        interpolated = 0.4 + 10.6 * digits / (1 + 0.27 * math.log1p((1 - p) * node.seen))
        possible = 0.34 + digits * (0.06 + 27 * node.deviation)
        children = max(1 / (1 / interpolated + 1 / possible), min(possible, 3))
        nodes, digits = nodes * children, max(0.41 * digits, 0.93)
    return seconds


def pruned_nodes(times: Floats, p: float, x0: int, rtol: float, seconds: float) -> float:
    """Estimate how many nodes a pruned traversal visits in so long. Most are of the last level."""
    *_, leaf = _typical_nodes(times, p, x0, rtol)
    return seconds / (_PRUNED_SHARE * (leaf.update_seconds + leaf.predict_seconds))


def merged_seconds(times: Floats, p: float, x0: int, rtol: float, most: int) -> float:
    """Estimate the time of a traversal that merges each level into at most `most` nodes."""
    seconds, nodes = 0.0, 1.0
    for node in _typical_nodes(times, p, x0, rtol):
        seconds += _LEVEL_SECONDS + nodes * node.update_seconds + merging_seconds(nodes, most)
        seconds += min(nodes, most) * node.predict_seconds
        nodes = min(nodes, most) * node.children
    return seconds


def sampled_seconds(
    times: Floats, p: float, x0: int, rtol: float, fewest_paths: float, standard_error: float
) -> float:
    """Estimate the time to reach a relative standard error, from paths that are good to `rtol`."""
    births = x0 * p * math.expm1(times[-1])
    paths = fewest_paths + (_PATH_VARIATION / standard_error) ** 2 / (1 + births) ** 2
    nodes = _typical_nodes(times, p, x0, rtol)
    return paths * sum(node.update_seconds + node.predict_seconds for node in nodes)


def _typical_nodes(times: Floats, p: float, x0: int, rtol: float) -> Iterator[_Node]:
    """Follow the mean path of the hidden chain, and the variance of its filtering distribution."""
    exponent = math.log(1e5 / rtol)  # Tails are cut off near e^-exponent.
    sigmas, q = math.sqrt(2 * exponent), 1 - p
    unseen, seen, last, variance = 0.0, 1.0, 0.0, 0.0
    for time in times.tolist():
        unseen = q * unseen + math.exp(last) * math.expm1(time - last)
        odds, size = p * unseen / seen, x0 * seen
        added = size * p * odds / (p + odds)
        stride = 0.4 * math.sqrt(variance * added / (variance + added)) if variance else 0.0
        entries = 2 + 2 * sigmas * math.sqrt(variance) / (stride if stride > 3 else 1)
        deviation = math.sqrt(size * (odds * (1 + odds) + p * q))
        span = 2 * sigmas * deviation + exponent * odds
        counts = 3 + 1.5 * min(span, 3 * exponent if size > 30 else 300)
        update = 5 + 6e-4 * entries * min(entries, 100) + 0.25 * entries * (stride > 3)
        if size * (1 + odds) > _LARGEST_COUNT or entries > _MOST_ENTRIES:
            update = math.inf
        # A prediction is by Fourier inversion, or else from a table.
        predict = 2 + (8 + 0.8 * entries if size > 60 else 0.008 * entries * counts)
        yield _Node(size, deviation, counts, _UNIT_SECONDS * update, _UNIT_SECONDS * predict)

        # Given the count, the variance is bounded both by those missed and by the newcomers.
        missed = q * size * (1 + odds) / (p + odds)
        variance = 1 / (1 / (variance + added) + 1 / missed)
        seen, last = seen + p * unseen, time
