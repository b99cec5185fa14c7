"""Add up the information one count at a time, over a pruned tree of count sequences.

    R(node) = sum over y of P'(y)^2 / P(y)  +  sum over y of P(y) R(child y)

The Fisher information in log(lam) is R(root). Each node is given an absolute tolerance, which
is looser the less it matters, and returns [its error, R, R's derivative along each direction].
"""

from typing import NamedTuple

import numpy as np

from engine.arrays import Floats
from engine.information.exact import quadrature
from engine.information.exact.chain import Chain, build_chain
from engine.information.exact.predict import Prediction, predict
from engine.information.exact.rows import Rows, empty_rows
from engine.information.exact.update import prepare, update
from engine.information.exact.vectors import dot, span_above
from engine.jit import entry_point, kernel

ERROR, VALUE, GRADIENT = range(3)

# A tail that is cut at a chance of c holds less than this many times c of a node's worth:
# it is long, and its scores are large.
_TAIL_COST = 1000.0
# The information that an individual can hide while its presence is in doubt.
_KINK_COST = 0.1
# Of a node's tolerance, for its tails, its interpolation, all children alike, and each child.
_TAIL_SHARE, _OWN_SHARE, _PASSED_ON, _CHILD_SHARE = 0.1, 0.4, 0.5, 0.1
_ROUNDING = 2e-14


class Walk(NamedTuple):
    """What all nodes share."""

    chain: Chain
    rows: Rows
    rarity: float  # events as rare as this can still rule the gradient
    nudge: float  # a slope is held to the tolerance over a move of this length


class Node(NamedTuple):
    """Row i of `belief` is the jet of P(D = least + i | the `level` counts so far)."""

    level: int
    least: int
    belief: Floats


@entry_point
def tree_information(
    times: Floats, directions: Floats, p: float, x0: int, tolerance: float, slots: int, pool: Floats
) -> Floats:
    """R(root), for sorted positive times in units of 1/lam and 0 < p < 1."""
    chain = build_chain(times, directions, p)
    rarity = min(1.0, 100 * chain.odds.min()) if directions.shape[1] else 1.0
    row_cut = 0.1 * rarity * _cut(tolerance, x0 * chain.worth[0])
    walk = Walk(chain, empty_rows(chain.odds, p, row_cut, slots, pool), rarity, 0.02 * times[-1])
    belief = np.zeros((1, chain.after.shape[1]))
    belief[0, 0] = 1.0
    # A literal 0 would compile _visit twice, and numba cannot cache recursion between the two.
    return _visit(walk, Node(len(belief) - 1, x0, belief), tolerance)


@kernel
def _visit(walk: Walk, node: Node, tolerance: float) -> Floats:
    """R(node)."""
    chain, (level, least, belief) = walk.chain, node
    worth = (least + len(belief) / 2) * chain.worth[level]
    cut = _node_cut(walk, tolerance, worth)
    law = predict(chain, walk.rows, level, least, belief)
    start, stop = span_above(law.jets[0], cut)
    out = _own_information(law.jets, start, stop, belief.shape[1])
    rounding = _ROUNDING * (1 + 0.1 * least / np.sqrt(1 + law.first))
    out[ERROR] = _TAIL_COST * cut * (1 + worth) + rounding * out[VALUE]
    if level == len(chain.odds) - 1:
        return out

    prepare(chain, level, belief)
    curve, errors = _interpolant(walk, node, law, start, stop), np.empty(quadrature.MOST_POINTS)
    size, last_term, doubt = 0, np.inf, np.inf
    while size < len(curve.points) and doubt > max(
        _OWN_SHARE * tolerance, 10 * rounding * out[VALUE]
    ):
        point, influence = quadrature.pick_point(curve, size)
        share = tolerance * (_PASSED_ON + _CHILD_SHARE / influence)
        child = _visit(walk, _child(walk, node, law, start + point, share), share)
        errors[size] = child[ERROR]
        misfit = quadrature.add_values(curve, size, child[VALUE:])
        term = influence * _add_term(out, curve.steps[size], curve.sums[size], walk.nudge)
        doubt, last_term = term + last_term + misfit * _KINK_COST * (least + worth), term
        size += 1
    out[ERROR] += quadrature.inherited_error(curve, size, errors)
    out[ERROR] += doubt if size < stop - start else 0.0
    for j in range(len(out) - GRADIENT):
        out[GRADIENT + j] += dot(law.jets[2 + 2 * j], start, curve.fit, 0, stop - start)
    return out


@kernel
def _cut(tolerance: float, worth: float) -> float:
    return min(_TAIL_SHARE * tolerance / (_TAIL_COST * (1 + worth)), 1e-4)


@kernel
def _node_cut(walk: Walk, tolerance: float, worth: float) -> float:
    return max(walk.rarity * _cut(tolerance, worth), 10 * walk.rows.cut)


@kernel
def _own_information(law: Floats, start: int, stop: int, width: int) -> Floats:
    """The sum of P'^2 / P, and its derivatives."""
    out = np.zeros(1 + width // 2)
    total = 0.0
    for y in range(np.uint64(start), np.uint64(stop)):
        total += law[1, y] / law[0, y] * law[1, y]
    out[VALUE] = total
    for j in range(len(out) - GRADIENT):
        total = 0.0
        for y in range(np.uint64(start), np.uint64(stop)):
            score = law[1, y] / law[0, y]
            total += score * (2 * law[3 + 2 * j, y] - score * law[2 + 2 * j, y])
        out[GRADIENT + j] = total
    return out


@kernel
def _interpolant(
    walk: Walk, node: Node, law: Prediction, start: int, stop: int
) -> quadrature.Interpolant:
    """A count matters if it is likely, or if moving the times would soon make it so."""
    width = node.belief.shape[1]
    chance = law.jets[0, start:stop]
    expected, weight = np.empty(len(chance)), chance.copy()
    for i in range(len(chance)):
        expected[i] = max(law.jets[width, start + i] / chance[i], node.least)
        for c in range(2, width, 2):
            weight[i] = max(weight[i], walk.nudge * abs(law.jets[c, start + i]))
    first = law.first + start * law.stride
    return quadrature.start_interpolant(first, law.stride, chance, weight, expected, width // 2)


@kernel
def _child(walk: Walk, node: Node, law: Prediction, column: int, tolerance: float) -> Node:
    level, least, belief = node
    width, chance = belief.shape[1], law.jets[0, column]
    later_mean, mean = law.jets[width, column] / chance, law.jets[width + 1, column] / chance
    cut = _node_cut(walk, tolerance, later_mean * walk.chain.worth[level + 1])
    count = law.first + column * law.stride
    least, belief = update(walk.chain, level, least, belief, count, mean, cut)
    return Node(level + 1, least, belief)


@kernel
def _add_term(out: Floats, steps: Floats, weight: float, nudge: float) -> float:
    """Add one term of the interpolant to R and its slopes, and return its size."""
    size = 0.0
    for c in range(len(steps)):
        out[VALUE + c] += weight * steps[c]
        size = max(size, abs(steps[c]) * (nudge if c else 1.0))
    return size
