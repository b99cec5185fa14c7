"""Jets: numbers that carry their derivatives.

A jet has the *lanes* [x, x', x_1, x'_1, x_2, x'_2, ...], where ' is the derivative in log(lam)
and the index is the derivative along one direction in the times. Without directions it is [x, x'].
A row of jets is kept lane after lane, `pitch` apart, and padded with zeros to whole packs.
"""

from typing import Annotated, TypeAlias

from engine.arrays import Floats
from engine.compiled.jit import inline
from engine.compiled.simd import (
    PACK,
    first_above,
    larger,
    largest,
    last_above,
    load,
    pack,
    ramp,
    store,
    total,
)

MOST_DIRECTIONS = 31
MOST_LANES = 2 + 2 * MOST_DIRECTIONS
ROOM = 1 << 18
# The odd length keeps buffers from falling on the same lines of the processor's cache.
Buffer: TypeAlias = Annotated[Floats, ROOM + 11 * PACK]


@inline
def whole_packs(size: int) -> int:
    """`size`, rounded up."""
    return (size + PACK - 1) & -PACK


@inline
def check_room(size: int) -> None:
    """The estimate of cost refuses such work beforehand; this guards memory if it did not."""
    if size > ROOM:
        raise MemoryError


@inline
def tilt(jets: Floats, lanes: int, pitch: int, first: float, stride: int, rate: Floats) -> None:
    """Add the derivatives of a factor exp(x * rate), for x = first, first + stride, ...

    Normalising undoes the choice of `first`; x = 0 at the mode loses no digits.
    """
    for i in range(0, pitch, PACK):
        x = first + stride * (i + ramp())
        value, slope = load(jets, i), load(jets, pitch + i)
        store(jets, pitch + i, slope + x * rate[1] * value)
        for c in range(2, lanes, 2):
            along = load(jets, c * pitch + i) + x * rate[c] * value
            gain = x * (rate[c] * slope + rate[1] * along + rate[c + 1] * value)
            store(jets, c * pitch + i, along)
            store(jets, (c + 1) * pitch + i, load(jets, (c + 1) * pitch + i) + gain)


@inline
def normalise(jets: Floats, lanes: int, pitch: int) -> None:
    """Divide a row of jets by its sum."""
    value_sum, slope_sum = _sums(jets, 0, pitch)
    scale = 1 / value_sum
    score = slope_sum * scale
    for i in range(0, pitch, PACK):
        value = load(jets, i)
        store(jets, i, value * scale)
        store(jets, pitch + i, (load(jets, pitch + i) - score * value) * scale)
    for c in range(2, lanes, 2):
        along_sum, mixed_sum = _sums(jets, c, pitch)
        for i in range(0, pitch, PACK):
            value, slope = load(jets, i), load(jets, pitch + i)
            along = (load(jets, c * pitch + i) - along_sum * value) * scale
            rest = load(jets, (c + 1) * pitch + i) - along_sum * slope - mixed_sum * value
            store(jets, c * pitch + i, along)
            store(jets, (c + 1) * pitch + i, rest * scale - score * along)


@inline
def span(jets: Floats, pitch: int, cut: float) -> tuple[int, int]:
    """The shortest range that holds every value above `cut` times the largest."""
    peaks = pack(0.0)
    for i in range(0, pitch, PACK):
        peaks = larger(peaks, load(jets, i))
    limit, start, stop = cut * largest(peaks), 0, pitch - PACK
    while start < stop and first_above(load(jets, start), limit) == PACK:
        start += PACK
    while start < stop and first_above(load(jets, stop), limit) == PACK:
        stop -= PACK
    start += first_above(load(jets, start), limit) % PACK
    return start, max(stop + last_above(load(jets, stop), limit), start) + 1


@inline
def _sums(jets: Floats, lane: int, pitch: int) -> tuple[float, float]:
    first = second = pack(0.0)
    for i in range(lane * pitch, (lane + 1) * pitch, PACK):
        first = first + load(jets, i)
        second = second + load(jets, i + pitch)
    return total(first), total(second)
