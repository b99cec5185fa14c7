"""Expand the tree one level at a time, for traversals that keep only some nodes of each level."""

from collections.abc import Sequence

import numpy as np

from engine.arrays import Floats
from engine.compiled.jit import entry_point, in_place, inline, kernel
from engine.compiled.simd import LANES, iota, load, reduce_sum, splat, store
from engine.information.pure_birth.filtering.nodes import Chain, Filtered, Predictive, Scratch, Step
from engine.information.pure_birth.filtering.predict import count_information, means_given, predict
from engine.information.pure_birth.filtering.table import Table, clear
from engine.information.pure_birth.filtering.update import Observed, initialise, prepare, update
from engine.information.pure_birth.tree.tails import tail_cutoff

# A row of numbers describes each child. Its columns are the index of the parent, where the parent
# starts in the pool, the count, the two `means_given`, and the count's probability with its
# gradient. After these come the first MOMENTS moments of each part of the child's jets.
PARENT, START, COUNT, EXCESS, MEAN, PROBABILITY = range(6)
MOMENTS = 4
# In the pool, this many numbers come before each distribution's jets, and hold its other fields.
_HEADER = LANES


class Workspace:
    """Memory for the node being expanded, with its parent and one child."""

    parent: Filtered
    filtered: Filtered
    child: Filtered
    predictive: Predictive
    table: Table
    scratch: Scratch


@entry_point
def expand(
    chain: Chain,
    depth: int,
    workspaces: Sequence[Workspace],
    pool: Floats,
    nodes: Floats,
    tolerances: Floats,
    uniforms: Floats,
) -> tuple[Floats, Floats, Floats]:
    """Turn the rows in `nodes` into filtering distributions, and describe their children.

    `pool` holds the distributions of the level above. At depth 0, the column COUNT holds x0.

    Returns:
        The pool of this level; each node's conditional information with its gradient; and the rows
        of the children. These are all the children that matter or, given `uniforms`, one drawn at
        random for each node.
    """
    step, workspace, columns = chain[depth], workspaces[0], nodes.shape[1]
    filtered, predictive, lowest = workspace.filtered, workspace.predictive, 1.0
    information, cutoffs = np.zeros((len(nodes), _width(nodes[0]))), np.empty(len(nodes))
    for i in range(len(nodes)):
        cutoffs[i] = step.cutoff_factor * tail_cutoff(step, tolerances[i], nodes[i, MEAN])
        lowest = min(lowest, cutoffs[i])
    clear(workspace.table, lowest)
    next_pool, children, pool_end, end = np.empty(0), np.empty(0), 0, 0
    for i in range(len(nodes)):
        _make_node(chain, depth, pool, nodes[i], cutoffs[i], workspace)
        predict(step, workspace.table, filtered, cutoffs[i], workspace.scratch, predictive)
        count_information(predictive, step.parts, information[i])
        if step.is_last:
            continue
        prepare(step, filtered)
        next_pool = _reserve(next_pool, pool_end + _HEADER + step.parts * filtered.pitch)
        children = _reserve(children, end + predictive.size * columns)
        first = _quantile(predictive, uniforms[i]) if len(uniforms) else 0
        for column in range(first, first + 1 if len(uniforms) else predictive.size):
            if predictive.jets[column] > predictive.cutoff:
                row, end = children[end : end + columns], end + columns
                row[PARENT], row[START] = i, pool_end
                _describe(step, filtered.least, predictive, column, row)
                if not len(uniforms):
                    _add_moments(step, chain[depth + 1], workspace, lowest, row)
        pool_end = _save(filtered, step.parts, next_pool, pool_end)
    return next_pool, information, children[:end]


@inline
def _make_node(
    chain: Chain, depth: int, pool: Floats, row: Floats, cutoff: float, out: Workspace
) -> None:
    if depth == 0:
        initialise(out.filtered, int(row[COUNT]), chain[0].parts)
    else:
        step, observed = chain[depth - 1], Observed(int(row[COUNT]), row[EXCESS], cutoff)
        _load(pool, int(row[START]), step.parts, out.parent)
        update(step, chain[depth], out.parent, observed, out.scratch, out.filtered)


@inline
def _quantile(predictive: Predictive, uniform: float) -> int:
    column = 0
    for i in range(predictive.size):
        if predictive.jets[i] > predictive.cutoff and uniform >= 0:
            column, uniform = i, uniform - predictive.jets[i]
    return column


@inline
def _describe(step: Step, least: int, predictive: Predictive, column: int, row: Floats) -> None:
    row[COUNT] = predictive.counts[column]
    row[EXCESS], row[MEAN] = means_given(step, least, predictive, column)
    for c in range(_width(row)):
        at = 2 * c * predictive.pitch + column
        row[PROBABILITY + c] = predictive.jets[at] if 2 * c < step.parts else 0.0


@in_place
def _add_moments(step: Step, next_step: Step, work: Workspace, cutoff: float, row: Floats) -> None:
    """Add to a child's row the first four moments of each part of its jets, about its mean."""
    child, observed = work.child, Observed(int(row[COUNT]), row[EXCESS], cutoff)
    update(step, next_step, work.filtered, observed, work.scratch, child)
    offset, width = _moments(child, 0, 0.0)[0], _width(row)
    row[MEAN] = child.least + offset
    for c in range(2 * width):
        moments = _moments(child, c, offset) if c < step.parts else (0.0, 0.0, 0.0, 0.0)
        for j in range(MOMENTS):
            row[PROBABILITY + width + MOMENTS * c + j] = moments[j]


@inline
def _width(row: Floats) -> int:
    """Return one more than the number of directions."""
    return (len(row) - PROBABILITY) // (1 + 2 * MOMENTS)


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
def _save(filtered: Filtered, parts: int, pool: Floats, at: int) -> int:
    pool[at], pool[at + 1], pool[at + 2] = filtered.least, filtered.stride, filtered.size
    pool[at + 3], pool[at + 4], pool[at + 5] = filtered.pitch, filtered.mode, filtered.variance
    for i in range(0, parts * filtered.pitch, LANES):
        store(pool, at + _HEADER + i, load(filtered.jets, i))
    return at + _HEADER + parts * filtered.pitch


@inline
def _load(pool: Floats, at: int, parts: int, out: Filtered) -> None:
    out.least, out.stride, out.size = int(pool[at]), int(pool[at + 1]), int(pool[at + 2])
    out.pitch, out.mode, out.variance = int(pool[at + 3]), pool[at + 4], pool[at + 5]
    for i in range(0, parts * out.pitch, LANES):
        store(out.jets, i, load(pool, at + _HEADER + i))


@kernel
def _reserve(values: Floats, size: int) -> Floats:
    if size <= len(values):
        return values
    grown = np.empty(2 * size)
    for i in range(len(values)):
        grown[i] = values[i]
    return grown
