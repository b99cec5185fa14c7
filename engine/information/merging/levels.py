"""Add up the information count by count, keeping a fixed number of nodes: a cost linear in n.

R(node), the information still to come, is a smooth function of a few features of the node's
belief. So each level's many children hand their weights to a few of them, such that the weighted
sum of any smooth function stays nearly the same. This is kernel quadrature, on a skeleton.

A pass back through the levels finds R at the nodes kept, and its terms in the skeleton's basis.
The last terms estimate what the nodes left out would have added.
"""

import math
from collections.abc import Callable
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from engine.arrays import Floats, Integers
from engine.costs.limits import MOST_SECONDS
from engine.information.merging.cholesky import Skeleton, choose_skeleton

# The error is _CAUTION times the last third or so of the terms. The features' limits add _BLUR.
_LATE_SHARE, _MOST_LATE, _CAUTION, _BLUR = 0.3, 80, 5.0, 1e-7
_FEWEST_NODES, _MOST_NODES, _MOST_NUMBERS = 16, 700, 40_000_000
# The error falls like this power of the number of nodes.
_ORDER = 3.0

FINEST_RTOL = 5e-7


class Generation(NamedTuple):
    """The nodes of one level, and their children in the order of their parents.

    A jet here is a value followed by its slopes along some directions in the times.
    """

    own: Floats  # [node, jet, entry of the matrix]: the information of the next count
    parents: Integers
    chances: Floats  # [child, jet]
    sizes: Floats  # [child, jet]: what R is nearly proportional to
    features: Floats  # [child, feature]
    motions: Floats  # [direction, child, feature]: their slopes


# (depth, which of the last generation's children to keep, how much each matters) -> those nodes.
Grow = Callable[[int, Integers, Floats], Generation]


class _Link(NamedTuple):
    """What the pass back needs of one level."""

    own: Floats
    transfer: Floats  # [node, term]: each basis function, summed over the node's children
    triangle: Floats  # [term, child kept]: each basis function at the children kept
    late_sums: Floats  # of the last basis functions over the level; none if all children were kept


def usual_nodes(n: int, rtol: float) -> int:
    """How many nodes a level should keep, at a first attempt."""
    nodes = 60 * (2e-6 * n**1.5 / max(rtol, FINEST_RTOL)) ** (1 / _ORDER)
    return int(min(max(nodes, _FEWEST_NODES), _MOST_NODES))


def merging_seconds(children: float, nodes: float) -> float:
    """A rough cost of merging one level."""
    return 5e-4 + nodes * (2e-5 + children * (1.2e-8 + 5e-11 * nodes)) if children > nodes else 0.0


def cheaper_walk(unmerged: float, merged: float, rtol: float) -> tuple[float, bool]:
    """From their seconds: the cost, and whether to merge. Merging gives up the last digits."""
    if rtol < FINEST_RTOL and unmerged < MOST_SECONDS:
        return unmerged, False
    return min((unmerged, False), (merged, True))


def merged_information(grow: Grow, n: int, width: int, rtol: float) -> tuple[Floats, float]:
    """The jet of the information of n counts, over its entries, and its error.

    Without slopes, more nodes are kept until the error is within `rtol` or there is no more room.
    """
    nodes, rtol = usual_nodes(n, rtol), max(rtol, FINEST_RTOL)
    if width > 1:
        return _add_up(grow, n, width, min(nodes, _MOST_NODES * 4 // (3 + width)))
    total, error = _add_up(grow, n, width, nodes)
    while (excess := error / (rtol * np.abs(total[0]).max())) > 1 and nodes < _MOST_NODES:
        nodes = int(min(1.3 * nodes * excess ** (1 / _ORDER), 4 * nodes, _MOST_NODES))
        total, error = min((total, error), _add_up(grow, n, width, nodes), key=itemgetter(1))
    return total, error


def _add_up(grow: Grow, n: int, width: int, most: int) -> tuple[Floats, float]:
    weights, kept, importance = np.eye(1, width), np.zeros(1, np.int64), np.ones(1)
    total, links = np.zeros((width, 1)), []
    for depth in range(n):
        level = grow(depth, kept, importance)
        total = total + np.tensordot(weights[:, 0], level.own, 1)
        total[1:] += weights[:, 1:].T @ level.own[:, 0]
        if depth < n - 1:
            shares = weights[level.parents] * level.chances[:, :1]
            shares[:, 1:] += weights[level.parents, :1] * level.chances[:, 1:]
            kept, weights, link = _merge(level, shares, most)
            importance = np.maximum(np.abs(weights[:, 0]), np.abs(shares[kept, 0]))
            links.append(link)
    return total, _CAUTION * _late_terms(links, level.own[:, 0]) + _BLUR * np.abs(total[0]).max()


def _merge(level: Generation, shares: Floats, most: int) -> tuple[Integers, Floats, _Link]:
    """The children to keep, and the jets of their weights once they stand for all."""
    most = min(most, _MOST_NUMBERS // len(shares))
    if len(shares) <= most:
        everyone = np.arange(len(shares))
        return everyone, shares, _link(level, everyone, np.eye(len(shares)), np.empty(0))
    sizes = level.sizes[:, 0]
    masses = shares * sizes[:, None]
    skeleton = choose_skeleton(level.features, np.abs(masses).max(axis=1), most)
    kept, basis, late = skeleton.kept, skeleton.basis, math.ceil(_LATE_SHARE * most)
    weights = _moved_weights(skeleton, masses, level) / sizes[kept, None]
    late_sums = basis[-min(late, _MOST_LATE) :] @ masses[:, 0]
    basis *= sizes
    return kept, weights, _link(level, kept, basis, late_sums)


def _link(level: Generation, kept: Integers, basis: Floats, late_sums: Floats) -> _Link:
    """Uses up `basis`, which can be large."""
    triangle, transfer = basis[:, kept], np.zeros((len(level.own), len(kept)))
    basis *= level.chances[:, 0]
    firsts = np.flatnonzero(np.diff(level.parents, prepend=-1))
    transfer[level.parents[firsts]] = np.add.reduceat(basis, firsts, axis=1).T
    return _Link(level.own[:, 0], transfer, triangle, late_sums)


def _moved_weights(skeleton: Skeleton, masses: Floats, level: Generation) -> Floats:
    """Children that lie together need not move together as the times change.

    So the slopes of the weights also make up for the motion of the children left out.
    """
    weights = skeleton.weights(masses)
    if len(level.motions):
        left_out = masses[:, 0].copy()
        left_out[skeleton.kept] -= weights[:, 0]
        swelling = left_out[:, None] * level.sizes[:, 1:] / level.sizes[:, :1]
        weights[:, 1:] += skeleton.weights(swelling) + skeleton.drift(left_out, level.motions)
    return weights


def _late_terms(links: list[_Link], future: Floats) -> float:
    """Their sizes add up within a level. The levels err independently."""
    from scipy.linalg import solve_triangular

    size = 0.0
    for link in reversed(links):
        steps = solve_triangular(link.triangle, future, trans="T", check_finite=False)
        late = steps[len(steps) - len(link.late_sums) :]
        size = math.hypot(size, (np.abs(link.late_sums) @ np.abs(late)).max())
        future = link.own + link.transfer @ steps
    return size
