"""The law of the next count, P(y) = sum over D of alpha(D) K(D, y), with its derivatives.

K depends on lam and the times only through the log of its yield, and its derivative in that
is D (K(D + 1, y) - K(D, y)). Applying this to alpha instead leaves one table for all derivatives.
"""

from typing import NamedTuple

import numpy as np

from engine.arrays import Floats
from engine.information.exact.chain import Chain
from engine.information.exact.rows import (
    FIRST,
    KEY,
    SIZE,
    START,
    Rows,
    log_stride,
    row_key,
    store_row,
)
from engine.information.exact.vectors import add_scaled
from engine.jit import kernel


class Prediction(NamedTuple):
    """Column i is for the count first + i * stride, and stands for `stride` counts."""

    first: int
    stride: int
    jets: (
        Floats  # one jet a column; before the last count, also P(y) E[next D | y] and P(y) E[D | y]
    )


@kernel
def predict(chain: Chain, rows: Rows, level: int, least: int, belief: Floats) -> Prediction:
    """The law of count `level`, where row i of `belief` is the jet of P(D = least + i)."""
    weights = _row_weights(chain, level, least, belief)
    size, width = weights.shape
    shift = log_stride(rows, level, least)
    slots, pool = rows.slots, rows.pool
    highest = _find(chain, rows, level, least + size - 1, shift)
    stop = slots[highest, FIRST] + slots[highest, SIZE]
    first = slots[_find(chain, rows, level, least, shift), FIRST]
    law = np.zeros(width * (stop - first))
    for i in range(size):
        key, slot = row_key(level, least + i, shift)
        slot &= len(slots) - 1
        if slots[slot, KEY] != key:
            _find(chain, rows, level, least + i, shift)
        begin = max(slots[slot, FIRST], first)
        length = min(slots[slot, FIRST] + slots[slot, SIZE], stop) - begin
        start = slots[slot, START] + begin - slots[slot, FIRST]
        for c in range(width):
            add_scaled(law, c * (stop - first) + begin - first, weights[i, c], pool, start, length)
    return Prediction(first << shift, 1 << shift, law.reshape(width, stop - first))


@kernel
def _find(chain: Chain, rows: Rows, level: int, seen: int, shift: int) -> int:
    key, slot = row_key(level, seen, shift)
    slot &= len(rows.slots) - 1
    if rows.slots[slot, KEY] != key:
        store_row(rows, slot, seen, chain.p, chain.odds[level], shift)
        rows.slots[slot, KEY] = key
    return slot


@kernel
def _row_weights(chain: Chain, level: int, least: int, belief: Floats) -> Floats:
    """The weight of each row of K in each row of the prediction."""
    size, width = belief.shape
    has_children = level < len(chain.odds) - 1
    rate, odds = chain.log_yield[level], chain.odds[level]
    out = np.zeros((size + (2 if width > 2 else 1), width + 2 * has_children))
    for i in range(size):
        out[i, 0] = belief[i, 0]
        _flow(out, i, 1, belief[i, 1], (least + i) * rate[1] * belief[i, 0])
    for c in range(2, width, 2):
        for i in range(size):
            _flow(out, i, c, belief[i, c], (least + i) * rate[c] * belief[i, 0])
            moved = rate[1] * belief[i, c] + rate[c + 1] * belief[i, 0] + rate[c] * out[i, 1]
            _flow(out, i, c + 1, belief[i, c + 1], (least + i) * moved)
        _flow(out, size, c + 1, 0.0, (least + size) * rate[c] * out[size, 1])
    if has_children:
        for i in range(size):
            mean = (least + i) * (1 + odds) * belief[i, 0]
            _flow(out, i, width, mean, mean * odds / (chain.p + odds))
            out[i, width + 1] = (least + i) * belief[i, 0]
    return out


@kernel
def _flow(out: Floats, i: int, column: int, kept: float, moved: float) -> None:
    out[i, column] += kept - moved
    out[i + 1, column] += moved
