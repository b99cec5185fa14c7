"""Jets, which are values with their derivatives, for forward-mode differentiation.

A jet has the parts [x, x', x_1, x'_1, x_2, x'_2, ...], where ' is the derivative in log(lam), and
an index is the derivative along one direction in the times. Without directions it is [x, x']. An
array of jets is stored part after part, `pitch` apart, and each part is padded with zeros to whole
SIMD vectors.
"""

from typing import Annotated, TypeAlias

from popdesign.engine.arrays import Floats
from popdesign.engine.compiled import simd
from popdesign.engine.compiled.jit import inline
from popdesign.engine.compiled.simd import LANES, iota, load, reduce_sum, splat, store

# These limits fix the sizes of the structs. Work that would overflow a buffer is refused.
MOST_DIRECTIONS = 31
CAPACITY = 1 << 18
MOST_PARTS = 2 + 2 * MOST_DIRECTIONS

Jet: TypeAlias = Annotated[Floats, MOST_PARTS]
# The odd length keeps buffers from falling on the same lines of the processor's cache.
Buffer: TypeAlias = Annotated[Floats, CAPACITY + 11 * LANES]


@inline
def padded(size: int) -> int:
    """Round a size up to whole SIMD vectors."""
    return (size + LANES - 1) & -LANES


@inline
def check_capacity(size: int) -> None:
    """Guard a buffer against overflow. The cost estimate usually refuses such work beforehand."""
    if size > CAPACITY:
        raise MemoryError


@inline
def tilt(jets: Floats, parts: int, pitch: int, first: float, stride: int, score: Floats) -> None:
    """Add the derivatives of a factor exp(x * score), for x = first, first + stride, ...

    Normalising undoes any choice of `first`. Putting x = 0 at the mode loses no digits.
    """
    for i in range(0, pitch, LANES):
        x = first + stride * (i + iota())
        value, derivative = load(jets, i), load(jets, pitch + i)
        store(jets, pitch + i, derivative + x * score[1] * value)
        for c in range(2, parts, 2):
            along = load(jets, c * pitch + i) + x * score[c] * value
            mixed = x * (score[c] * derivative + score[1] * along + score[c + 1] * value)
            store(jets, c * pitch + i, along)
            store(jets, (c + 1) * pitch + i, load(jets, (c + 1) * pitch + i) + mixed)


@inline
def normalise(jets: Floats, parts: int, pitch: int) -> tuple[float, float]:
    """Divide an array of jets by its sum. Return 1 over that sum, and its log's derivative."""
    value_sum, derivative_sum = _sums(jets, 0, pitch)
    scale = 1 / value_sum
    score = derivative_sum * scale
    for i in range(0, pitch, LANES):
        value = load(jets, i)
        store(jets, i, value * scale)
        store(jets, pitch + i, (load(jets, pitch + i) - score * value) * scale)
    for c in range(2, parts, 2):
        along_sum, mixed_sum = _sums(jets, c, pitch)
        for i in range(0, pitch, LANES):
            value, derivative = load(jets, i), load(jets, pitch + i)
            along = (load(jets, c * pitch + i) - along_sum * value) * scale
            mixed = load(jets, (c + 1) * pitch + i) - along_sum * derivative - mixed_sum * value
            store(jets, c * pitch + i, along)
            store(jets, (c + 1) * pitch + i, mixed * scale - score * along)
    return scale, score


@inline
def support(jets: Floats, pitch: int, cutoff: float) -> tuple[int, int]:
    """Return the shortest range that holds every value above `cutoff` times the largest."""
    maxima = splat(0.0)
    for i in range(0, pitch, LANES):
        maxima = simd.maximum(maxima, load(jets, i))
    limit, start, stop = cutoff * simd.reduce_max(maxima), 0, pitch - LANES
    while start < stop and simd.first_above(load(jets, start), limit) == LANES:
        start += LANES
    while start < stop and simd.first_above(load(jets, stop), limit) == LANES:
        stop -= LANES
    start += simd.first_above(load(jets, start), limit) % LANES
    stop += LANES - simd.first_above(simd.reverse(load(jets, stop)), limit)
    return start, max(stop, start + 1)


@inline
def _sums(jets: Floats, part: int, pitch: int) -> tuple[float, float]:
    """Return the sums of one part and of the next."""
    first = second = splat(0.0)
    for i in range(part * pitch, (part + 1) * pitch, LANES):
        first = first + load(jets, i)
        second = second + load(jets, i + pitch)
    return reduce_sum(first), reduce_sum(second)
