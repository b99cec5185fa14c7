"""Sum the information depth first, over a pruned tree of sequences of counts.

By the chain rule for Fisher information, what is still to come at a node is

    R(node) = sum over y of P'(y)^2 / P(y)  +  sum over y of P(y) R(child y),

where P is the predictive distribution of the next count. The information in log(lam) is R(root).
The second sum visits only the children that `leja` picks. Each node gets an absolute tolerance,
which is looser the less the node matters, and finds R, its gradient and an error estimate.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from popdesign.engine.compiled.jit import in_place, inline
from popdesign.engine.compiled.simd import LANES, load, reduce_sum, splat
from popdesign.engine.information.pure_birth.filtering import nodes, predict
from popdesign.engine.information.pure_birth.filtering.hidden_chain import TAIL_COST, tail_cutoff
from popdesign.engine.information.pure_birth.filtering.jets import Jet
from popdesign.engine.information.pure_birth.filtering.table import Table, clear
from popdesign.engine.information.pure_birth.filtering.transitions import Transitions
from popdesign.engine.information.pure_birth.filtering.update import initialise, prepare, update
from popdesign.engine.information.pure_birth.tree import leja

_KINK_COST = 0.5  # the information that one individual can hide at a kink
# A node shares out its tolerance. A larger share saves work there, and costs more elsewhere.
_QUADRATURE_SHARE = 0.4
_COMMON_SHARE = 0.5  # for all its children
_CHILD_SHARE = 0.1  # and for each one
_ROUNDING_MARGIN = 3  # quadrature stops at this multiple of the rounding error
_TABLE_MARGIN = 10  # and a child's cutoff at this multiple of the table's
_SLOW_POINTS = 8  # a rule that needs so many converges slowly, and its error estimate is doubled


class Frame:
    """A stack frame: the node being visited at one depth, and the tables that siblings share."""

    error: float
    sums: Jet  # R and its gradient
    filtered: nodes.Filtered
    predictive: nodes.Predictive
    rule: leja.LejaRule
    table: Table
    transitions: Transitions


class Context(NamedTuple):
    """What all the nodes of one traversal share."""

    chain: nodes.Chain
    frames: Sequence[Frame]
    scratch: nodes.Scratch
    width: int  # the length of `Frame.sums` in use
    time_step: float  # a derivative times this is held to the tolerance


@inline
def traverse(context: Context, n: int, x0: int, tolerance: float) -> None:
    """Put R(root) of n counts, its gradient and its error estimate in the first frame."""
    first = context.chain[0]
    for i in range(n):
        clear(context.frames[i].table, first.cutoff_factor * tail_cutoff(first, tolerance, x0))
    initialise(context.frames[0].filtered, x0, first.parts)
    # For a plain 0, stock numba would compile a second `_visit`, which crashes when it is loaded.
    _visit(context, int(np.int64(0)), tolerance)


@in_place
def _visit(context: Context, depth: int, tolerance: float) -> None:
    step, frame = context.chain[depth], context.frames[depth]
    filtered, predictive, rule, sums = frame.filtered, frame.predictive, frame.rule, frame.sums
    remaining, cutoff = filtered.mode * step.remaining, tail_cutoff(step, tolerance, filtered.mode)
    lowered = step.cutoff_factor * cutoff
    predict.predict(step, frame.table, filtered, lowered, context.scratch, predictive)
    for c in range(step.parts // 2, context.width):
        sums[c] = 0.0
    predict.count_information(predictive, step.parts, sums)
    frame.error = TAIL_COST * cutoff * (1 + remaining)
    context.scratch.nodes_left -= 1
    if not step.is_last and context.scratch.nodes_left >= 0:
        prepare(step, filtered)
        leja.begin(rule, step, filtered.least, predictive, context.time_step)
        child, last_term, error = context.frames[depth + 1], math.inf, math.inf
        rounding = _ROUNDING_MARGIN * predictive.rounding
        while _needs_point(rule, error, max(_QUADRATURE_SHARE * tolerance, rounding * sums[0])):
            point, influence = leja.pick_point(rule, predictive)
            share = tolerance * (_COMMON_SHARE + _CHILD_SHARE / influence)
            _make_child(context, depth, point, share)
            _visit(context, depth + 1, share)
            term = influence * leja.add_values(rule, child.sums, context.width, sums)
            residual = leja.advance(rule, point, child.error)
            error = (term + last_term) * (1 + rule.points / _SLOW_POINTS)
            error, last_term = error + residual * _KINK_COST * (filtered.least + remaining), term
        frame.error += leja.propagated_error(rule) + (error if rule.merit > 0 else 0.0)
        _add_weight_gradient(frame, step.parts)
    frame.error += predictive.rounding * sums[0]


@inline
def _needs_point(rule: leja.LejaRule, error: float, allowed: float) -> bool:
    return error > allowed and rule.merit > 0 and rule.points < leja.MOST_POINTS


@inline
def _make_child(context: Context, depth: int, column: int, tolerance: float) -> None:
    step, next_step, frame = context.chain[depth], context.chain[depth + 1], context.frames[depth]
    excess, after = predict.means_given(step, frame.filtered.least, frame.predictive, column)
    cutoff = step.cutoff_factor * tail_cutoff(next_step, tolerance, after)
    cutoff = max(cutoff, _TABLE_MARGIN * frame.table.cutoff)
    observed = nodes.Observed(int(frame.predictive.counts[column]), excess, after, cutoff)
    child = context.frames[depth + 1].filtered
    update(step, next_step, frame.filtered, observed, frame.transitions, context.scratch, child)


@inline
def _add_weight_gradient(frame: Frame, parts: int) -> None:
    """Add the gradient's other term: the times also change the probability of each child."""
    predictive, fitted, sums = frame.predictive, frame.rule.fitted, frame.sums
    for c in range(2, parts, 2):
        terms = splat(0.0)
        for i in range(0, predictive.size, LANES):
            terms += load(predictive.jets, c * predictive.pitch + i) * load(fitted, i)
        sums[c // 2] += reduce_sum(terms)
