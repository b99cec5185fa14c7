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

from engine.arrays import Floats, Integers
from engine.costs.limits import MOST_SECONDS
from engine.information.matrices import whitening
from engine.information.merging.cholesky import Interpolation, factorise, solve_upper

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
_ONE_ROOT = np.ones(1)


class Level(NamedTuple):
    """The nodes at one depth of the tree, and their children in the order of their parents.

    A jet here is a value followed by its derivatives along some directions in the times.
    """

    information: Floats  # [node, jet, entry of the matrix]: that of the next count
    parents: Integers  # [child]
    probabilities: Floats  # [child, jet]: given the parent
    features: Floats  # [child, feature]
    feature_gradients: Floats | None = None  # [direction, child, feature]
    scales: Floats | None = None  # [child, jet]: what R is nearly proportional to
    priorities: Floats | None = None  # [child]: as pivots, if these are not the probabilities


# This takes a depth, the last level's children to keep and how much each matters. It returns them.
Expand = Callable[[int, Integers, Floats], Level]


class Merge(NamedTuple):
    """How a level's children were merged. `interpolation` is None if all were kept."""

    kept: Integers
    weights: Floats  # [child kept, jet]
    interpolation: Interpolation | None
    expectations: Floats  # [node, term]: of each basis function, over the node's children
    last_sums: Floats  # of the last basis functions over the level


class MergedSum(NamedTuple):
    """The information over [jet, entry of the matrix], and what a backward pass needs."""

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


def merged_information(expand: Expand, n: int, width: int, rtol: float) -> MergedSum:
    """Sum the information of n counts.

    A jet has `width` numbers. If that is 1, more nodes are kept until the error is within `rtol` or
    there is no more room. Derivatives take room and time, so they get one attempt.
    """
    nodes = usual_nodes(n, rtol)
    if width > 1:
        return merged_sum(expand, n, width, min(nodes, _MOST_NODES * 4 // (3 + width)))
    return refined_sum(expand, n, nodes, max(rtol, FINEST_RTOL))[0]


def refined_sum(
    expand: Expand, n: int, nodes: int, rtol: float, roots: Floats = _ONE_ROOT
) -> tuple[MergedSum, int]:
    """Keep more nodes until the error is within `rtol`. Also return how many that took."""
    found = merged_sum(expand, n, 1, nodes, roots)
    while (excess := found.relative_error / rtol) > 1 and nodes < _MOST_NODES:
        nodes = bounded_nodes(nodes * min(_SPARE * excess ** (1 / _ORDER), _MOST_GROWTH))
        found = min(found, merged_sum(expand, n, 1, nodes, roots), key=attrgetter("relative_error"))
    return found, nodes


def merged_sum(
    expand: Expand, n: int, width: int, nodes: int, roots: Floats = _ONE_ROOT
) -> MergedSum:
    """Sum the information of n counts, and keep at most so many nodes of each level.

    `roots` are the weights of the nodes before the first count.
    """
    weights, kept, importance = roots[:, None] * np.eye(1, width), np.arange(len(roots)), roots
    total, merges, remaining, triangles = np.zeros((width, 1)), [], [], []
    for depth in range(n):
        level = expand(depth, kept, importance)
        remaining.append(level.information[:, 0])
        total = total + np.einsum("i,ijk->jk", weights[:, 0], level.information)
        total[1:] += weights[:, 1:].T @ remaining[-1]
        if depth < n - 1:
            parents = weights[level.parents]
            shares = parents * level.probabilities[:, :1]
            shares[:, 1:] += parents[:, :1] * level.probabilities[:, 1:]
            merge, triangle = _merge(level, parents, shares, nodes)
            kept, weights = merge.kept, merge.weights
            importance = np.maximum(np.abs(weights[:, 0]), np.abs(shares[kept, 0]))
            merges.append(merge)
            triangles.append(triangle)
    # The last terms add within a level, and in quadrature over the levels.
    size, whiten = 0.0, whitening(total[0].reshape(math.isqrt(total.shape[1]), -1))
    whiten = np.einsum("ia,jb->abij", whiten, whiten).reshape(total.shape[1], -1)
    for depth, merge in reversed(list(enumerate(merges))):
        coefficients = solve_upper(triangles[depth], remaining[depth + 1], True)
        last = coefficients[len(coefficients) - len(merge.last_sums) :] @ whiten
        size = math.hypot(size, (np.abs(merge.last_sums) @ np.abs(last)).max())
        remaining[depth] = remaining[depth] + merge.expectations @ coefficients
    return MergedSum(total, merges, remaining, _SAFETY * size + _FEATURE_ERROR)


def _merge(level: Level, parents: Floats, weights: Floats, most: int) -> tuple[Merge, Floats]:
    """Choose the children to keep, and find the jets of their weights once they stand for all.

    Also returns the basis functions at those children.
    """
    if len(weights) <= (most := min(most, _MOST_NUMBERS // len(weights))):
        kept, basis, last_sums = np.arange(len(weights)), np.eye(len(weights)), np.empty(0)
        interpolation = None
    else:
        masses = weights if level.scales is None else weights * level.scales[:, :1]
        priorities = masses if level.priorities is None else parents * level.priorities[:, None]
        interpolation, basis = factorise(level.features, np.abs(priorities).max(axis=1), most)
        kept, sums = interpolation.pivots, basis @ masses
        weights = solve_upper(interpolation.triangle, sums)
        last_sums = sums[-min(math.ceil(_LAST_SHARE * most), _MOST_LAST) :, 0]
        if level.scales is not None:
            weights[:, 1:] += _left_out(level, interpolation, basis, masses, weights)
            weights /= level.scales[kept, :1]
            basis *= level.scales[:, 0]  # The basis can be large, so it is changed in place.
    triangle, expectations = basis[:, kept], np.zeros((len(level.information), len(kept)))
    basis *= level.probabilities[:, 0]
    firsts = np.flatnonzero(level.parents != np.append(-1, level.parents[:-1]))
    expectations[level.parents[firsts]] = np.add.reduceat(basis, firsts, axis=1).T
    return Merge(kept, weights, interpolation, expectations, last_sums), triangle


def _left_out(
    level: Level, interpolation: Interpolation, basis: Floats, masses: Floats, weights: Floats
) -> Floats | float:
    """Return what the children left out add to the derivatives of the weights.

    Children that lie together need not move together as the times change. So the weights also make
    up for their changing scales and features.
    """
    if level.scales is None or level.feature_gradients is None or masses.shape[1] == 1:
        return 0.0
    left_out = masses[:, 0].copy()
    left_out[interpolation.pivots] -= weights[:, 0]
    rescaled = left_out[:, None] * level.scales[:, 1:] / level.scales[:, :1]
    moved = interpolation.gradient_weights(left_out, level.feature_gradients)
    return solve_upper(interpolation.triangle, basis @ rescaled) + moved
