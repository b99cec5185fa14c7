"""Sum the information level by level, and merge each level into a fixed number of nodes.

R(node), the information still to come, is a smooth function of a few features of the node's
filtering distribution. So a level's many children hand their weights to a few of them, such that
the weighted sum of any smooth function stays nearly the same. This is kernel quadrature, at the
pivots of a Cholesky factorisation. Its cost is linear in the number of counts.

A backward pass finds R at the nodes kept, and its coefficients in each level's Newton basis. The
last terms estimate what the nodes left out would have added.
"""

import math
from collections.abc import Callable
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.information.matrices import whitening
from popdesign.engine.information.merging.cholesky import Interpolation, factorise, solve_upper
from popdesign.engine.limits import MOST_SECONDS

_SAFETY = 5.0  # the error estimate is this many times the last terms
_LAST_SHARE = 0.3  # which are this share of all: fewer may be small by chance
_MOST_LAST = 80  # but no more than this, or the estimate is far too large
_FEATURE_ERROR = 1e-7  # is added for what the features miss
FINEST_RTOL = 5e-7  # and so no finer tolerance can be met
_BASE_NODES = 60
_BASE_ERROR = 2e-6  # with that many nodes, the relative error is about this times n^1.5
_ORDER = 3.0  # and it falls like this power of their number
_SPARE = 1.3  # a further attempt takes this many times the nodes that seem needed
_MOST_GROWTH = 4  # but at most this many times the last attempt's
_FEWEST_NODES = 16  # fewer give no error estimate to trust
_MOST_NODES = 700  # the cost grows like their square
_MOST_NUMBERS = 40_000_000  # holds a level's basis to 320 MB
_ONE_ROOT = np.ones(1)


class Level(NamedTuple):
    """The nodes at one depth of the tree, and their children in the order of their parents."""

    information: Floats  # [node, entry of the matrix]: that of the next count
    parents: Integers  # [child]
    probabilities: Floats  # [child]: given the parent
    features: Floats  # [child, feature]
    scales: Floats | float = 1.0  # [child]: what R is nearly proportional to
    priorities: Floats | None = None  # [child]: as pivots, if these are not the probabilities
    noise: float = 1e-7  # a smaller deviation of the features is rounding alone


# This takes a depth, the last level's children to keep and how much each matters. It returns them.
Expand = Callable[[int, Integers, Floats], Level]


class Merge(NamedTuple):
    """How a level's children were merged. `interpolation` is None if all were kept."""

    kept: Integers
    weights: Floats
    interpolation: Interpolation | None
    scales: Floats | float  # of the children kept
    expectations: Floats  # [node, term]: of each basis function, over the node's children
    last_sums: Floats  # of the last basis functions over the level
    lost: float = 0.0  # the share of the level's mass that the children kept do not stand for


class MergedSum(NamedTuple):
    """The information over [entry of the matrix], and what a backward pass needs."""

    total: Floats
    merges: list[Merge]
    remaining: list[Floats]  # R at each level's nodes, over [node, entry of the matrix]
    relative_error: float  # in coordinates where the matrix is the identity


def usual_nodes(n: int, rtol: float) -> int:
    """Return how many nodes a level should keep at the first attempt."""
    excess = _BASE_ERROR * n**1.5 / max(rtol, FINEST_RTOL)
    return bounded_nodes(_BASE_NODES * excess ** (1 / _ORDER))


def bounded_nodes(nodes: float) -> int:
    """Return the nearest number of nodes that a level may keep."""
    return int(min(max(nodes, _FEWEST_NODES), _MOST_NODES))


def cheaper_traversal(unmerged: float, merged: float, rtol: float) -> tuple[float, bool]:
    """From the seconds of each, return those of the better traversal and whether it merges.

    Merging gives up the last digits, so where they are asked for it is only the last resort.
    """
    if rtol < FINEST_RTOL and unmerged < MOST_SECONDS:
        return unmerged, False
    return min((unmerged, False), (merged, True))


def refined_sum(
    expand: Expand, n: int, nodes: int, rtol: float, roots: Floats = _ONE_ROOT
) -> tuple[MergedSum, int]:
    """Keep more nodes until the error is within `rtol`. Also return how many that took."""
    found = merged_sum(expand, n, nodes, roots)
    while (excess := found.relative_error / rtol) > 1 and nodes < _MOST_NODES:
        nodes = bounded_nodes(nodes * min(_SPARE * excess ** (1 / _ORDER), _MOST_GROWTH))
        nodes = _MOST_NODES if _SPARE * nodes > _MOST_NODES else nodes  # to spare an attempt
        found = min(found, merged_sum(expand, n, nodes, roots), key=attrgetter("relative_error"))
    return found, nodes


def merged_sum(expand: Expand, n: int, nodes: int, roots: Floats = _ONE_ROOT) -> MergedSum:
    """Sum the information of n counts, and keep at most so many nodes of each level.

    `roots` are the weights of the nodes before the first count.
    """
    weights, kept, importance = roots, np.arange(len(roots)), roots
    total, merges, remaining = np.zeros(1), [], []
    for depth in range(n):
        level = expand(depth, kept, importance)
        remaining.append(level.information)
        total = total + weights @ level.information
        if depth < n - 1:
            merges.append(merge := _merge(level, weights, nodes))
            own = weights[level.parents[merge.kept]] * level.probabilities[merge.kept]
            kept, weights = merge.kept, merge.weights
            importance = np.maximum(np.abs(weights), np.abs(own))
    # The last terms add within a level, and in quadrature over the levels.
    size, lost, whiten = 0.0, 0.0, whitening(total.reshape(math.isqrt(len(total)), -1))
    whiten = np.einsum("ia,jb->abij", whiten, whiten).reshape(len(total), -1)
    for depth, merge in reversed(list(enumerate(merges))):
        coefficients = (remaining[depth + 1].T / merge.scales).T
        if merge.interpolation is not None:
            coefficients = solve_upper(merge.interpolation.triangle, coefficients, True)
        last = coefficients[len(coefficients) - len(merge.last_sums) :] @ whiten
        size = math.hypot(size, (np.abs(merge.last_sums) @ np.abs(last)).max())
        # Outliers that no pivot is near leave no trace in the last terms, but their mass is missed.
        later = merge.weights @ remaining[depth + 1] @ whiten
        lost = math.hypot(lost, merge.lost * np.abs(later).max())
        remaining[depth] = remaining[depth] + merge.expectations @ coefficients
    return MergedSum(total, merges, remaining, _SAFETY * size + lost + _FEATURE_ERROR)


def _merge(level: Level, weights: Floats, most: int) -> Merge:
    """Choose the children to keep, and find their weights once they stand for all.

    `weights` are those of the level's nodes.
    """
    parents, nodes, count = weights[level.parents], len(weights), len(level.parents)
    if count <= (most := min(most, _MOST_NUMBERS // count)):
        kept, expectations = np.arange(count), np.zeros((nodes, count))
        expectations[level.parents, kept] = level.probabilities
        return Merge(kept, parents * level.probabilities, None, 1.0, expectations, np.empty(0))
    masses = level.probabilities * level.scales
    priorities = parents * (masses if level.priorities is None else level.priorities)
    runs = masses, level.parents.searchsorted(np.arange(nodes), "right")
    interpolation, by_node = factorise(level.features, np.abs(priorities), most, *runs, level.noise)
    kept, expectations = interpolation.pivots, by_node.T
    scales = level.scales[kept] if isinstance(level.scales, np.ndarray) else level.scales
    sums = weights @ expectations
    last_sums = sums[-min(math.ceil(_LAST_SHARE * most), _MOST_LAST) :]
    handed = solve_upper(interpolation.triangle, sums)
    lost = abs(handed.sum() / (parents @ masses) - 1)
    return Merge(kept, handed / scales, interpolation, scales, expectations, last_sums, lost)


def merging_seconds(children: float, nodes: float) -> float:
    """Estimate that of one level: for itself, each child, each kernel value and each product."""
    each = 1e-7 + nodes * (5e-9 + 5e-11 * nodes)
    return 1.5e-4 + children * each if children > nodes else 0.0
