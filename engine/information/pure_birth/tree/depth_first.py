"""Add up the information one count at a time, over a pruned tree of count sequences.

    R(node) = sum over y of P'(y)^2 / P(y)  +  sum over y of P(y) R(child y)

The Fisher information in log(lam) is R(root). Each node is given an absolute tolerance, which
is looser the less it matters, and finds R, its slope along each direction, and its error.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from engine.arrays import Floats
from engine.compiled.jit import entry_point, in_place, inline
from engine.compiled.simd import PACK, load, pack, total
from engine.information.pure_birth.filtering.filter_state import (
    TAIL_COST,
    Belief,
    Prediction,
    Scratch,
    found,
    tail_cut,
)
from engine.information.pure_birth.filtering.hidden_chain import Chain, Jet
from engine.information.pure_birth.filtering.predict import means, own_information, predict
from engine.information.pure_birth.filtering.table import Table, clear
from engine.information.pure_birth.filtering.update import Reading, prepare, update
from engine.information.pure_birth.tree import leja as quadrature
from engine.information.pure_birth.tree.leja import Interpolant

# The information that an individual can hide while its presence is in doubt.
_KINK_COST = 0.5
# Of a node's tolerance, for its interpolation, all children alike, and each child.
_OWN_SHARE, _PASSED_ON, _CHILD_SHARE = 0.4, 0.5, 0.1


class Level:
    """The node that is being visited at one depth, and what its siblings share."""

    error: float
    sums: Jet  # R and its slopes
    belief: Belief
    law: Prediction
    curve: Interpolant
    table: Table


class Walk(NamedTuple):
    """What all nodes share."""

    chain: Chain
    levels: Sequence[Level]
    scratch: Scratch
    width: int  # of `Level.sums`
    nudge: float  # a slope is held to the tolerance over a move of this length


@entry_point
def walk_tree(
    chain: Chain,
    levels: Sequence[Level],
    scratches: Sequence[Scratch],
    x0: int,
    tolerance: float,
    nudge: float,
    out: Floats,
) -> float:
    """Put R(root) and its slopes in `out`, and return its error."""
    for i in range(len(chain)):
        clear(levels[i].table, chain[0].rarity * tail_cut(tolerance, x0 * chain[0].worth))
    found(levels[0].belief, x0, chain[0].lanes)
    # A literal 0 would compile _visit twice, and numba cannot cache recursion between the two.
    root = len(chain) - len(chain)
    _visit(Walk(chain, levels, scratches[0], len(out), nudge), root, tolerance)
    for c in range(len(out)):
        out[c] = levels[0].sums[c]
    return levels[0].error


@in_place
def _visit(walk: Walk, depth: int, tolerance: float) -> None:
    count, level = walk.chain[depth], walk.levels[depth]
    belief, law, curve, sums = level.belief, level.law, level.curve, level.sums
    worth = belief.mode * count.worth
    cut = tail_cut(tolerance, worth)
    predict(count, level.table, belief, count.rarity * cut, walk.scratch, law)
    for c in range(count.lanes // 2, walk.width):
        sums[c] = 0.0
    own_information(law, count.lanes, sums)
    level.error = TAIL_COST * cut * (1 + worth)
    if not count.is_last:
        prepare(count, belief)
        quadrature.begin(curve, count, belief.least, law, walk.nudge)
        child, last_term, doubt = walk.levels[depth + 1], math.inf, math.inf
        while _is_wanting(curve, doubt, max(_OWN_SHARE * tolerance, 3 * law.rounding * sums[0])):
            point, influence = quadrature.pick_point(curve, law)
            share = tolerance * (_PASSED_ON + _CHILD_SHARE / influence)
            _make_child(walk, depth, point, share)
            _visit(walk, depth + 1, share)
            term = influence * quadrature.add_values(
                curve, child.sums, walk.width, walk.nudge, sums
            )
            misfit = quadrature.advance(curve, point, child.error)
            # The more points it has taken, the more slowly the terms still to come will fall.
            doubt = (term + last_term) * (1 + curve.points / 8)
            doubt, last_term = doubt + misfit * _KINK_COST * (belief.least + worth), term
        level.error += quadrature.inherited_error(curve) + (doubt if curve.best > 0 else 0.0)
        _add_moving_chances(law, count.lanes, curve.fit, sums)
    level.error += law.rounding * sums[0]


@inline
def _is_wanting(curve: Interpolant, doubt: float, allowed: float) -> bool:
    return doubt > allowed and curve.best > 0 and curve.points < quadrature.MOST_POINTS


@inline
def _make_child(walk: Walk, depth: int, column: int, tolerance: float) -> None:
    count, following, level = walk.chain[depth], walk.chain[depth + 1], walk.levels[depth]
    excess, after = means(count, level.belief.least, level.law, column)
    cut = max(count.rarity * tail_cut(tolerance, after * following.worth), 10 * level.table.cut)
    reading = Reading(int(level.law.counts[column]), excess, cut)
    child = walk.levels[depth + 1].belief
    update(count, following, level.belief, reading, walk.scratch, child)


@inline
def _add_moving_chances(law: Prediction, lanes: int, future: Floats, sums: Floats) -> None:
    """The times also move the chance of each child."""
    for c in range(2, lanes, 2):
        terms = pack(0.0)
        for i in range(0, law.size, PACK):
            terms += load(law.jets, c * law.pitch + i) * load(future, i)
        sums[c // 2] += total(terms)
