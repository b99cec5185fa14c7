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

from engine.arrays import Floats
from engine.compiled.jit import in_place, inline
from engine.compiled.simd import LANES, load, reduce_sum, splat
from engine.information.pure_birth.filtering.jets import Jet
from engine.information.pure_birth.filtering.nodes import (
    Chain,
    Filtered,
    Observed,
    Predictive,
    Scratch,
)
from engine.information.pure_birth.filtering.predict import count_information, means_given, predict
from engine.information.pure_birth.filtering.table import Table, clear
from engine.information.pure_birth.filtering.transitions import Transitions
from engine.information.pure_birth.filtering.update import initialise, prepare, update
from engine.information.pure_birth.tree import leja
from engine.information.pure_birth.tree.tails import TAIL_COST, tail_cutoff

# These were set by trial. They trade speed for safety, and benchmarks/accuracy.py checks them.
# This is the information that one individual can hide at a kink.
_KINK_COST = 0.5
# These are the shares of a node's tolerance for its quadrature, for all children, and for each.
_QUADRATURE_SHARE, _COMMON_SHARE, _CHILD_SHARE = 0.4, 0.5, 0.1
# Quadrature stops at this multiple of the rounding error, and a child's cutoff at this multiple of
# the table's.
_ROUNDING_MARGIN, _TABLE_MARGIN = 3, 10
# A rule that needs many points converges slowly, so its error estimate is doubled at this many.
_SLOW_POINTS = 8


class Frame:
    """A stack frame: the node being visited at one depth, and the tables that siblings share."""

    error: float
    sums: Jet  # R and its gradient
    filtered: Filtered
    predictive: Predictive
    rule: leja.LejaRule
    table: Table
    transitions: Transitions


class Context(NamedTuple):
    """What all the nodes of one traversal share."""

    chain: Chain
    frames: Sequence[Frame]
    scratch: Scratch
    width: int  # the length of `Frame.sums` in use
    time_step: float  # a derivative times this is held to the tolerance


@inline
def traverse(context: Context, n: int, x0: int, tolerance: float) -> None:
    """Put R(root) of n counts, its gradient and its error estimate in the first frame."""
    first = context.chain[0]
    for i in range(n):
        clear(context.frames[i].table, first.cutoff_factor * tail_cutoff(first, tolerance, x0))
    initialise(context.frames[0].filtered, x0, first.parts)
    _visit(context, 0, tolerance)


@in_place
def _visit(context: Context, depth: int, tolerance: float) -> None:
    step, frame = context.chain[depth], context.frames[depth]
    filtered, predictive, rule, sums = frame.filtered, frame.predictive, frame.rule, frame.sums
    remaining, cutoff = filtered.mode * step.remaining, tail_cutoff(step, tolerance, filtered.mode)
    predict(step, frame.table, filtered, step.cutoff_factor * cutoff, context.scratch, predictive)
    for c in range(step.parts // 2, context.width):
        sums[c] = 0.0
    count_information(predictive, step.parts, sums)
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
        _add_weight_gradient(predictive, step.parts, rule.fitted, sums)
    frame.error += predictive.rounding * sums[0]


@inline
def _needs_point(rule: leja.LejaRule, error: float, allowed: float) -> bool:
    return error > allowed and rule.merit > 0 and rule.points < leja.MOST_POINTS


@inline
def _make_child(context: Context, depth: int, column: int, tolerance: float) -> None:
    step, next_step, frame = context.chain[depth], context.chain[depth + 1], context.frames[depth]
    excess, after = means_given(step, frame.filtered.least, frame.predictive, column)
    cutoff = step.cutoff_factor * tail_cutoff(next_step, tolerance, after)
    cutoff = max(cutoff, _TABLE_MARGIN * frame.table.cutoff)
    observed = Observed(int(frame.predictive.counts[column]), excess, after, cutoff)
    child = context.frames[depth + 1].filtered
    update(step, next_step, frame.filtered, observed, frame.transitions, context.scratch, child)


@inline
def _add_weight_gradient(predictive: Predictive, parts: int, fitted: Floats, sums: Floats) -> None:
    """Add the gradient's other term: the times also change the probability of each child."""
    for c in range(2, parts, 2):
        terms = splat(0.0)
        for i in range(0, predictive.size, LANES):
            terms += load(predictive.jets, c * predictive.pitch + i) * load(fitted, i)
        sums[c // 2] += reduce_sum(terms)
