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
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from engine.arrays import Floats, Integers
from engine.costs.limits import MOST_SECONDS
from engine.information.merging.cholesky import PivotedCholesky, factorise, solve_upper

# These were set by trial. They trade speed for safety, and benchmarks/accuracy.py checks them.
# The error estimate is _SAFETY times the last terms, which are a share of all but at most so many.
_SAFETY, _LAST_SHARE, _MOST_LAST = 5.0, 0.3, 80
# This relative error is added for what the features miss, so there is a finest tolerance.
_FEATURE_ERROR, FINEST_RTOL = 1e-7, 5e-7
# With _BASE_NODES the relative error is about _BASE_ERROR * n^1.5. It falls like nodes^-_ORDER.
_BASE_NODES, _BASE_ERROR, _ORDER = 60, 2e-6, 3.0
# A further attempt takes this many times the nodes that seem needed, but at most four times more.
_SPARE, _MOST_GROWTH = 1.3, 4
# These bound a level's nodes, and hold its basis to 320 MB.
_FEWEST_NODES, _MOST_NODES, _MOST_NUMBERS = 16, 700, 40_000_000


class Level(NamedTuple):
    """The nodes at one depth of the tree, and their children in the order of their parents.

    A jet here is a value followed by its derivatives along some directions in the times.
    """

    information: Floats  # [node, jet, entry of the matrix]: that of the next count
    parents: Integers  # [child]
    probabilities: Floats  # [child, jet]: given the parent
    scales: Floats  # [child, jet]: what R is nearly proportional to
    features: Floats  # [child, feature]
    feature_gradients: Floats  # [direction, child, feature]


# This takes a depth, the last level's children to keep and how much each matters. It returns them.
Expand = Callable[[int, Integers, Floats], Level]


class _Merge(NamedTuple):
    """What the backward pass needs of one level."""

    information: Floats
    expectations: Floats  # [node, term]: of each basis function, over the node's children
    triangle: Floats  # [term, child kept]: each basis function at the children kept
    last_sums: Floats  # of the last basis functions over the level; empty if all were kept


def usual_nodes(n: int, rtol: float) -> int:
    """Return how many nodes a level should keep at the first attempt."""
    nodes = _BASE_NODES * (_BASE_ERROR * n**1.5 / max(rtol, FINEST_RTOL)) ** (1 / _ORDER)
    return int(min(max(nodes, _FEWEST_NODES), _MOST_NODES))


def cheaper_traversal(unmerged: float, merged: float, rtol: float) -> tuple[float, bool]:
    """From the seconds of each, return those of the better traversal and whether it merges.

    Merging gives up the last digits, so where they are asked for it is only the last resort.
    """
    if rtol < FINEST_RTOL and unmerged < MOST_SECONDS:
        return unmerged, False
    return min((unmerged, False), (merged, True))


def merged_information(expand: Expand, n: int, width: int, rtol: float) -> tuple[Floats, float]:
    """Return the information of n counts, over [jet, entry of the matrix], and its error estimate.

    A jet has `width` numbers. If that is 1, more nodes are kept until the error is within `rtol` or
    there is no more room. Derivatives take room and time, so they get one attempt.
    """
    nodes, rtol = usual_nodes(n, rtol), max(rtol, FINEST_RTOL)
    if width > 1:
        return _forward(expand, n, width, min(nodes, _MOST_NODES * 4 // (3 + width)))
    total, error = _forward(expand, n, width, nodes)
    while (excess := error / (rtol * np.abs(total[0]).max())) > 1 and nodes < _MOST_NODES:
        nodes = int(min(_SPARE * nodes * excess ** (1 / _ORDER), _MOST_GROWTH * nodes, _MOST_NODES))
        total, error = min((total, error), _forward(expand, n, width, nodes), key=itemgetter(1))
    return total, error


def _forward(expand: Expand, n: int, width: int, most: int) -> tuple[Floats, float]:
    weights, kept, importance = np.eye(1, width), np.zeros(1, np.int64), np.ones(1)
    total, merges = np.zeros((width, 1)), []
    for depth in range(n):
        level = expand(depth, kept, importance)
        total = total + np.tensordot(weights[:, 0], level.information, 1)
        total[1:] += weights[:, 1:].T @ level.information[:, 0]
        if depth < n - 1:
            shares = weights[level.parents] * level.probabilities[:, :1]
            shares[:, 1:] += weights[level.parents, :1] * level.probabilities[:, 1:]
            kept, weights, merge = _merge(level, shares, min(most, _MOST_NUMBERS // len(shares)))
            importance = np.maximum(np.abs(weights[:, 0]), np.abs(shares[kept, 0]))
            merges.append(merge)
    last_terms = _backward(merges, level.information[:, 0])
    return total, _SAFETY * last_terms + _FEATURE_ERROR * np.abs(total[0]).max()


def _merge(level: Level, weights: Floats, most: int) -> tuple[Integers, Floats, _Merge]:
    """Choose the children to keep, and find the jets of their weights once they stand for all."""
    if len(weights) <= most:
        kept, basis, last_sums = np.arange(len(weights)), np.eye(len(weights)), np.empty(0)
    else:
        scales = level.scales[:, 0]
        masses = weights * scales[:, None]
        factor = factorise(level.features, np.abs(masses).max(axis=1), most)
        kept, basis = factor.pivots, factor.basis
        weights = _pivot_weights(factor, masses, level) / scales[kept, None]
        last_sums = basis[-min(math.ceil(_LAST_SHARE * most), _MOST_LAST) :] @ masses[:, 0]
        basis *= scales  # The basis can be large, so it is changed in place.
    triangle, expectations = basis[:, kept], np.zeros((len(level.information), len(kept)))
    basis *= level.probabilities[:, 0]
    firsts = np.flatnonzero(np.diff(level.parents, prepend=-1))
    expectations[level.parents[firsts]] = np.add.reduceat(basis, firsts, axis=1).T
    return kept, weights, _Merge(level.information[:, 0], expectations, triangle, last_sums)


def _pivot_weights(factor: PivotedCholesky, masses: Floats, level: Level) -> Floats:
    """Move the masses to the pivots.

    Children that lie together need not move together as the times change. So the derivatives of
    the weights also make up for the changing scales and features of the children left out.
    """
    weights = factor.weights(masses)
    if len(gradients := level.feature_gradients):
        left_out = masses[:, 0].copy()
        left_out[factor.pivots] -= weights[:, 0]
        rescaled = left_out[:, None] * level.scales[:, 1:] / level.scales[:, :1]
        weights[:, 1:] += factor.weights(rescaled) + factor.gradient_weights(left_out, gradients)
    return weights


def _backward(merges: list[_Merge], remaining: Floats) -> float:
    """Return the size of the last terms. They add within a level, and in quadrature over levels."""
    size = 0.0
    for merge in reversed(merges):
        coefficients = solve_upper(merge.triangle, remaining, "T")
        last = coefficients[len(coefficients) - len(merge.last_sums) :]
        size = math.hypot(size, (np.abs(merge.last_sums) @ np.abs(last)).max())
        remaining = merge.information + merge.expectations @ coefficients
    return size
