"""The tree one level at a time, for walks that keep only some of each level's nodes."""

from collections.abc import Sequence

import numpy as np

from engine.arrays import Floats
from engine.compiled.jit import entry_point, in_place, inline, kernel
from engine.compiled.simd import PACK, load, pack, ramp, store, total
from engine.information.pure_birth.filtering.filter_state import (
    Belief,
    Prediction,
    Scratch,
    found,
    tail_cut,
)
from engine.information.pure_birth.filtering.hidden_chain import Chain, Count
from engine.information.pure_birth.filtering.predict import means, own_information, predict
from engine.information.pure_birth.filtering.table import Table, clear
from engine.information.pure_birth.filtering.update import Reading, prepare, update

# The columns that describe a child: its parent's row and place in the pool, the count, the two
# `means`, and the count's chance with its slopes. Each lane's moments follow these.
PARENT, START, VALUE, EXCESS, AFTER, CHANCE = range(6)
MOMENTS = 4
_HEADER = PACK


class Nursery:
    """The node at hand, with its parent and one child."""

    parent: Belief
    belief: Belief
    child: Belief
    law: Prediction
    table: Table
    scratch: Scratch


@entry_point
def grow(
    chain: Chain,
    depth: int,
    nurseries: Sequence[Nursery],
    pool: Floats,
    nodes: Floats,
    tolerances: Floats,
    draws: Floats,
) -> tuple[Floats, Floats, Floats]:
    """Bring `nodes`, children of the beliefs in `pool`, to life. At depth 0, VALUE holds x0.

    Returns their pool; each one's own information and its slopes; and the rows of their children,
    which are all that matter or, given uniform `draws`, one each.
    """
    count, nursery, columns = chain[depth], nurseries[0], nodes.shape[1]
    belief, law, finest = nursery.belief, nursery.law, 1.0
    own, cuts = np.zeros((len(nodes), _width(nodes[0]))), np.empty(len(nodes))
    for i in range(len(nodes)):
        cuts[i] = count.rarity * tail_cut(tolerances[i], nodes[i, AFTER] * count.worth)
        finest = min(finest, cuts[i])
    clear(nursery.table, finest)
    beliefs, children, kept, born = np.empty(0), np.empty(0), 0, 0
    for i in range(len(nodes)):
        _revive(chain, depth, pool, nodes[i], cuts[i], nursery)
        predict(count, nursery.table, belief, cuts[i], nursery.scratch, law)
        own_information(law, count.lanes, own[i])
        if count.is_last:
            continue
        prepare(count, belief)
        beliefs = _with_room(beliefs, kept + _HEADER + count.lanes * belief.pitch)
        children = _with_room(children, born + law.size * columns)
        first = _drawn(law, draws[i]) if len(draws) else 0
        for column in range(first, first + 1 if len(draws) else law.size):
            if law.jets[column] > law.cut:
                row, born = children[born : born + columns], born + columns
                row[PARENT], row[START] = i, kept
                _describe(count, belief.least, law, column, row)
                if not len(draws):
                    _measure(count, chain[depth + 1], nursery, finest, row)
        kept = _save(belief, count.lanes, beliefs, kept)
    return beliefs, own, children[:born]


@inline
def _revive(chain: Chain, depth: int, pool: Floats, row: Floats, cut: float, out: Nursery) -> None:
    if depth == 0:
        found(out.belief, int(row[VALUE]), chain[0].lanes)
    else:
        count, reading = chain[depth - 1], Reading(int(row[VALUE]), row[EXCESS], cut)
        _load(pool, int(row[START]), count.lanes, out.parent)
        update(count, chain[depth], out.parent, reading, out.scratch, out.belief)


@inline
def _drawn(law: Prediction, draw: float) -> int:
    column = 0
    for i in range(law.size):
        if law.jets[i] > law.cut and draw >= 0:
            column, draw = i, draw - law.jets[i]
    return column


@inline
def _describe(count: Count, least: int, law: Prediction, column: int, row: Floats) -> None:
    row[VALUE] = law.counts[column]
    row[EXCESS], row[AFTER] = means(count, least, law, column)
    for c in range(_width(row)):
        row[CHANCE + c] = law.jets[2 * c * law.pitch + column] if 2 * c < count.lanes else 0.0


@in_place
def _measure(count: Count, following: Count, nursery: Nursery, cut: float, row: Floats) -> None:
    """The first four moments of each lane of a child's belief, about its mean."""
    child, reading = nursery.child, Reading(int(row[VALUE]), row[EXCESS], cut)
    update(count, following, nursery.belief, reading, nursery.scratch, child)
    offset, width = _moments(child, 0, 0.0)[0], _width(row)
    row[AFTER] = child.least + offset
    for c in range(2 * width):
        moments = _moments(child, c, offset) if c < count.lanes else (0.0, 0.0, 0.0, 0.0)
        for j in range(MOMENTS):
            row[CHANCE + width + MOMENTS * c + j] = moments[j]


@inline
def _width(row: Floats) -> int:
    """One more than the number of directions."""
    return (len(row) - CHANCE) // (1 + 2 * MOMENTS)


@inline
def _moments(belief: Belief, lane: int, offset: float) -> tuple[float, float, float, float]:
    """The sums of a lane times the first four powers of D - least - offset."""
    first = second = third = fourth = pack(0.0)
    for i in range(0, belief.pitch, PACK):
        x = belief.stride * (i + ramp()) - offset
        term = load(belief.jets, lane * belief.pitch + i) * x
        first, second = first + term, second + term * x
        third, fourth = third + term * x * x, fourth + term * x * x * x
    return total(first), total(second), total(third), total(fourth)


@inline
def _save(belief: Belief, lanes: int, pool: Floats, at: int) -> int:
    pool[at], pool[at + 1], pool[at + 2] = belief.least, belief.stride, belief.size
    pool[at + 3], pool[at + 4], pool[at + 5] = belief.pitch, belief.mode, belief.variance
    for i in range(0, lanes * belief.pitch, PACK):
        store(pool, at + _HEADER + i, load(belief.jets, i))
    return at + _HEADER + lanes * belief.pitch


@inline
def _load(pool: Floats, at: int, lanes: int, belief: Belief) -> None:
    belief.least, belief.stride, belief.size = int(pool[at]), int(pool[at + 1]), int(pool[at + 2])
    belief.pitch, belief.mode, belief.variance = int(pool[at + 3]), pool[at + 4], pool[at + 5]
    for i in range(0, lanes * belief.pitch, PACK):
        store(belief.jets, i, load(pool, at + _HEADER + i))


@kernel
def _with_room(values: Floats, size: int) -> Floats:
    if size <= len(values):
        return values
    larger = np.empty(2 * size)
    for i in range(len(values)):
        larger[i] = values[i]
    return larger
