"""K(D, y), the law of a count given the number seen before, kept once it has been needed.

A wide row is smooth, so a sum over every `stride`-th count equals the whole sum but for
aliasing, which falls exponentially with D. Only those counts are computed.
"""

from typing import NamedTuple

import numpy as np

from engine.arrays import Floats, Integers
from engine.information.exact.laws import binomial, negative_binomial
from engine.information.exact.vectors import dot
from engine.jit import kernel

KEY, START, FIRST, SIZE = range(4)
_MOST_STRIDES = 24


class Rows(NamedTuple):
    """A direct-mapped cache that starts afresh when its pool is full."""

    slots: Integers  # KEY, START in the pool, FIRST count over the stride, and SIZE of each row
    pool: Floats
    used: Integers
    cut: float  # chances below this are left out
    smooth_from: Floats  # [count, s]: the least D whose row allows a stride of 2^(s + 1)


@kernel
def empty_rows(odds: Floats, p: float, cut: float, slots: int, pool: Floats) -> Rows:
    """A cache for a chain; `slots` is a power of two."""
    smooth_from = np.empty((len(odds), _MOST_STRIDES))
    for i in range(len(odds)):
        for s in range(_MOST_STRIDES):
            smooth_from[i, s] = -np.log(cut) / _aliasing_decay(p, odds[i], np.pi / (1 << s))
    return Rows(np.zeros((slots, 4), np.int64), pool, np.zeros(1, np.int64), cut, smooth_from)


@kernel
def _aliasing_decay(p: float, odds: float, frequency: float) -> float:
    """The rate at which aliasing falls with D.

    Three things cause it: the row's own spectrum, the edge at y = 0, and the score's bend at
    y = D, beyond which a count proves a birth.
    """
    q, theta, wave = 1 - p, odds / (1 + odds), 4 * np.sin(frequency / 2) ** 2
    spectrum = (np.log1p(odds * (1 + odds) * wave) - np.log1p(-min(p * q * wave, 0.99))) / 2
    edge = np.log1p(odds) - np.log1p(-p)
    bend = np.log1p(odds) - 2 * np.log(np.sqrt(p + q * theta) + np.sqrt(q * theta))
    return float(max(min(spectrum, edge, bend + frequency * np.sqrt(p * q * theta)), 1e-300))


@kernel
def log_stride(rows: Rows, level: int, seen: int) -> int:
    """log2 of the widest stride for rows from `seen` upward."""
    s = 0
    while s < _MOST_STRIDES and seen >= rows.smooth_from[level, s]:
        s += 1
    return s


@kernel
def row_key(level: int, seen: int, shift: int) -> tuple[int, int]:
    """A row's name, and a hash that gives neighbouring rows neighbouring slots."""
    family = level * 32 + shift
    return (family << 40) + seen, seen + family * 40503


@kernel
def store_row(rows: Rows, slot: int, seen: int, p: float, odds: float, shift: int) -> None:
    """Convolve Binomial(seen, p) with the newcomers' law at multiples of 2^shift."""
    # Counting those missed turns the convolution into a dot product.
    least_missed, missed = binomial(seen, (1 - p) / p, rows.cut)
    least_new, new = negative_binomial(seen, odds, rows.cut)
    scale = (1 << shift) / (missed.sum() * new.sum())
    aligned = seen - least_missed + least_new
    first = ((aligned - len(missed)) >> shift) + 1
    size = ((aligned + len(new) - 1) >> shift) - first + 1
    if rows.used[0] + size > len(rows.pool):
        rows.slots.fill(0)
        rows.used[0] = 0
    if size > len(rows.pool):
        raise MemoryError
    start = rows.used[0]
    for i in range(size):
        lag = ((first + i) << shift) - aligned
        begin, end = max(0, -lag), min(len(missed), len(new) - lag)
        rows.pool[start + i] = scale * dot(missed, begin, new, begin + lag, end - begin)
    rows.used[0] += size
    rows.slots[slot, START], rows.slots[slot, FIRST], rows.slots[slot, SIZE] = start, first, size
