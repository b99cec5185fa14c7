"""Expand the tree one level at a time, for traversals that keep only some nodes of each level."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.compiled.jit import inline, kernel, simd_entry_point
from popdesign.engine.compiled.simd import LANES, iota, load, reduce_sum, splat, store
from popdesign.engine.information.pure_birth.filtering import predict, update
from popdesign.engine.information.pure_birth.filtering.hidden_chain import tail_cutoff
from popdesign.engine.information.pure_birth.filtering.jets import Buffer
from popdesign.engine.information.pure_birth.filtering.nodes import (
    Chain,
    Filtered,
    Observed,
    Predictive,
    Scratch,
    Step,
)
from popdesign.engine.information.pure_birth.filtering.table import Table, clear
from popdesign.engine.information.pure_birth.filtering.transitions import Transitions
from popdesign.engine.information.pure_birth.filtering.update import Update

# A row of numbers describes each child. Its columns are the index of the parent, where the parent
# starts in the pool, the count with its probability and its score, and the mean of D less the count
# before the step. From MEAN on come the first four cumulants of the child's distribution, and the
# derivatives of the first three in log(lam).
PARENT, START, COUNT, PROBABILITY, SCORE, EXCESS, MEAN = range(7)
COLUMNS = MEAN + 7
_HEADER = LANES  # in the pool, these come before a distribution's jets, and hold its other fields


class Workspace:
    """Memory for the node being expanded, with its parent and one child."""

    parent: Filtered
    filtered: Filtered
    child: Filtered
    predictive: Predictive
    table: Table
    transitions: Transitions
    earlier: Transitions  # those of the step before
    scratch: Scratch
    adjoint: Buffer


class Expansion(NamedTuple):
    """The nodes of one level, and their children."""

    nodes: Floats  # the rows that they had as children
    cutoffs: Floats  # [node]
    information: Floats  # [node]: that of the next count
    pool: Floats  # their distributions, prepared for an update
    children: Floats


@simd_entry_point
def expand(
    chain: Chain,
    depth: int,
    workspaces: Sequence[Workspace],
    pool: Floats,
    nodes: Floats,
    tolerances: Floats,
    uniforms: Floats,
) -> tuple[Floats, Floats, Floats, Floats]:
    """Turn the rows in `nodes` into filtering distributions, and describe their children.

    `pool` holds the distributions of the level above. At depth 0, the column COUNT holds x0. The
    children are all that matter or, given `uniforms`, one drawn at random for each node.

    Returns:
        The other fields of an `Expansion`, with the children's rows end to end.
    """
    step, later, work = chain[depth], chain[min(depth + 1, len(chain) - 1)], workspaces[0]
    filtered, predictive, child, lowest = work.filtered, work.predictive, work.child, 1.0
    information, cutoffs = np.empty(len(nodes)), np.empty(len(nodes))
    for i in range(len(nodes)):
        cutoffs[i] = step.cutoff_factor * tail_cutoff(step, tolerances[i], nodes[i, MEAN])
        lowest = min(lowest, cutoffs[i])
    clear(work.table, lowest)
    next_pool, children, pool_end, end = np.empty(0), np.empty(0), 0, 0
    for i in range(len(nodes)):
        if depth:
            _make_node(chain, depth, pool, nodes[i], cutoffs[i], work)
        else:
            update.initialise(filtered, int(nodes[i, COUNT]), step.parts)
        predict.predict(step, work.table, filtered, cutoffs[i], work.scratch, predictive)
        predict.count_information(predictive, step.parts, information[i:])
        if step.is_last:
            continue
        update.prepare(step, filtered)
        next_pool = _reserve(next_pool, pool_end + _HEADER + 2 * filtered.pitch)
        children = _reserve(children, end + predictive.size * COLUMNS)
        first = _quantile(predictive, uniforms[i]) if len(uniforms) else 0
        for column in range(first, first + 1 if len(uniforms) else predictive.size):
            if predictive.jets[column] > predictive.cutoff:
                row, end = children[end : end + COLUMNS], end + COLUMNS
                row[PARENT], row[START] = i, pool_end
                _describe(step, filtered.least, predictive, column, row)
                if not len(uniforms):
                    y = _observed(row, lowest)
                    update.update(step, later, filtered, y, work.transitions, work.scratch, child)
                    _add_cumulants(child, row)
        pool_end = _save(filtered, next_pool, pool_end)
    return cutoffs, information, next_pool[:pool_end], children[:end]


@simd_entry_point
def expand_adjoint(
    chain: Chain,
    depth: int,
    workspaces: Sequence[Workspace],
    pool: Floats,
    level: Expansion,
    seeds: Floats,
    adjoints: tuple[Floats, Floats],
    gradient: Floats,
) -> None:
    """Go back through `expand`, from a level's children to the level above.

    `seeds` has a row for each child, with the gradient of the information in the logarithm of its
    probability, in its score and in its cumulants. `adjoints` are laid out as `pool` and as the
    level's own. The second holds what the next level has added, and this adds to the first. It
    also adds to `gradient`, over [step, `score_before` or `score_after`, part].
    """
    step, later, work = chain[depth], chain[min(depth + 1, len(chain) - 1)], workspaces[0]
    (earlier, own), node, start, child, lowest = adjoints, work.filtered, 0, 0, 1.0
    for cutoff in level.cutoffs:
        lowest = min(lowest, cutoff)
    for i in range(len(level.nodes)):
        _load(level.pool, start, node)
        of_node, start = own[start + _HEADER :], start + _HEADER + 2 * node.pitch
        while child < len(seeds) and level.children[child, PARENT] == i:
            row, seed, child = level.children[child], seeds[child], child + 1
            y = _observed(row, lowest)
            made = Update(step, later, node, y, work.transitions, work.scratch, work.child)
            update.update(*made)
            _cumulants_adjoint(work.child, row, seed, work.adjoint)
            mass, score = seed[PROBABILITY], seed[SCORE]
            update.update_adjoint(made, work.adjoint[:], mass, score, of_node, gradient[depth, 1])
        update.prepare_adjoint(step, node, of_node, gradient[depth, 0])
        if depth:
            row, before = level.nodes[i], chain[depth - 1]
            _make_node(chain, depth, pool, row, level.cutoffs[i], work)
            y, of_parent = _observed(row, level.cutoffs[i]), earlier[int(row[START]) + _HEADER :]
            made = Update(before, step, work.parent, y, work.earlier, work.scratch, node)
            update.update_adjoint(made, of_node, 0.0, 0.0, of_parent, gradient[depth - 1, 1])


@inline
def _make_node(
    chain: Chain, depth: int, pool: Floats, row: Floats, cutoff: float, work: Workspace
) -> None:
    _load(pool, int(row[START]), work.parent)
    before, step, y = chain[depth - 1], chain[depth], _observed(row, cutoff)
    update.update(before, step, work.parent, y, work.earlier, work.scratch, work.filtered)


@inline
def _observed(row: Floats, cutoff: float) -> Observed:
    return Observed(int(row[COUNT]), row[EXCESS], row[MEAN], cutoff)


@inline
def _quantile(predictive: Predictive, uniform: float) -> int:
    column = 0
    for i in range(predictive.size):
        if predictive.jets[i] > predictive.cutoff and uniform >= 0:
            column, uniform = i, uniform - predictive.jets[i]
    return column


@inline
def _describe(step: Step, least: int, predictive: Predictive, column: int, row: Floats) -> None:
    row[COUNT], row[PROBABILITY] = predictive.counts[column], predictive.jets[column]
    row[SCORE] = predictive.jets[predictive.pitch + column] / row[PROBABILITY]
    row[EXCESS], row[MEAN] = predict.means_given(step, least, predictive, column)


@inline
def _add_cumulants(child: Filtered, row: Floats) -> None:
    offset = _moments(child, 0, 0.0)[0]
    _, variance, third, fourth = _moments(child, 0, offset)
    d_mean, d_variance, d_third, _ = _moments(child, 1, offset)
    row[MEAN], row[MEAN + 1], row[MEAN + 2] = child.least + offset, variance, third
    row[MEAN + 3], row[MEAN + 4] = fourth - 3 * variance * variance, d_mean
    row[MEAN + 5], row[MEAN + 6] = d_variance, d_third - 3 * variance * d_mean


@inline
def _cumulants_adjoint(child: Filtered, row: Floats, seed: Floats, out: Floats) -> None:
    """Sum the cumulants' influence functions, which are polynomials in D less its mean."""
    _, variance, third, _, d_mean, d_variance, _ = row[MEAN:]
    k1, k2, k3, k4, d1, d2, d3 = seed[MEAN:]
    linear = k1 - 3 * variance * k3 - 4 * third * k4 - 2 * d_mean * d2 - 3 * d_variance * d3
    quadratic = k2 - 6 * variance * k4 - 3 * d_mean * d3
    for i in range(0, child.pitch, LANES):
        x = child.stride * (i + iota()) + (child.least - row[MEAN])
        store(out, i, x * (linear + x * (quadratic + x * (k3 + x * k4))))
        store(out, child.pitch + i, x * (d1 - 3 * variance * d3 + x * (d2 + x * d3)))


@inline
def _moments(filtered: Filtered, part: int, offset: float) -> tuple[float, float, float, float]:
    """Sum one part times each of the first four powers of D - least - offset."""
    first = second = third = fourth = splat(0.0)
    for i in range(0, filtered.pitch, LANES):
        x = filtered.stride * (i + iota()) - offset
        term = load(filtered.jets, part * filtered.pitch + i) * x
        first, second = first + term, second + term * x
        third, fourth = third + term * x * x, fourth + term * x * x * x
    return reduce_sum(first), reduce_sum(second), reduce_sum(third), reduce_sum(fourth)


@inline
def _save(filtered: Filtered, pool: Floats, at: int) -> int:
    pool[at], pool[at + 1], pool[at + 2] = filtered.least, filtered.stride, filtered.size
    pool[at + 3], pool[at + 4], pool[at + 5] = filtered.pitch, filtered.mode, filtered.variance
    for i in range(0, 2 * filtered.pitch, LANES):
        store(pool, at + _HEADER + i, load(filtered.jets, i))
    return at + _HEADER + 2 * filtered.pitch


@inline
def _load(pool: Floats, at: int, out: Filtered) -> None:
    out.least, out.stride, out.size = int(pool[at]), int(pool[at + 1]), int(pool[at + 2])
    out.pitch, out.mode, out.variance = int(pool[at + 3]), pool[at + 4], pool[at + 5]
    for i in range(0, 2 * out.pitch, LANES):
        store(out.jets, i, load(pool, at + _HEADER + i))


@kernel
def _reserve(values: Floats, size: int) -> Floats:
    if size <= len(values):
        return values
    grown = np.empty(2 * size)
    for i in range(len(values)):
        grown[i] = values[i]
    return grown
