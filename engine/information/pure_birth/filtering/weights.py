"""Laws with w(k + 1) / w(k) = factor (k + above) / (k + below), built outward from the mode.

Nothing overflows, and no factorial costs digits.
"""

import math
from typing import NamedTuple

from engine.arrays import Floats
from engine.compiled.jit import in_place, inline
from engine.compiled.simd import (
    PACK,
    Pack,
    backwards,
    first_above,
    last,
    pack,
    ramp,
    running_products,
    store,
)
from engine.information.pure_birth.filtering.jets import check_room

_STIRLING_FROM = 100


class Law(NamedTuple):
    """Its weight is 1 at `mode`, and is wanted only from `low` to `high`."""

    factor: float
    above: int
    below: int
    low: int
    mode: int
    high: int


@inline
def reach(variance: float, scale: float, depth: float) -> float:
    """Bernstein's bound on how far from the mean a chance can exceed e^-depth."""
    return math.sqrt(2 * variance * depth) + scale * depth + 1


@inline
def near_mode(law: Law, variance: float, scale: float, depth: float) -> Law:
    """The same law, wanted only within `reach`."""
    far = int(min(reach(variance, scale, depth), 1e16))
    return within(law, law.mode - far, law.mode + far)


@inline
def within(law: Law, low: int, high: int) -> Law:
    """The same law, wanted at most from `low` to `high`, yet somewhere."""
    low = min(max(low, law.low), law.high)
    high = max(min(high, law.high), low)
    return Law(law.factor, law.above, law.below, low, min(max(law.mode, low), high), high)


@inline
def weigh(out: Floats, law: Law, cut: float) -> tuple[int, int, int]:
    """The first k, its place in `out`, and the number of weights before they fall below `cut`.

    A pack of zeros stands on each side of them.
    """
    factor, above, below, low, mode, high = law
    check_room(high - low + 4 * PACK)
    origin, first, stop = 2 * PACK - low, mode, mode + 1
    out[origin + mode] = weight = 1.0
    while stop <= high and weight > cut:
        k = stop - 1 + ramp()
        weights = weight * running_products(factor * (k + above) / (k + below))
        store(out, origin + stop, weights)
        stop, weight = min(stop + _not_yet_below(weights, cut), high + 1), last(weights)
    weight = 1.0
    while first > low and weight > cut:
        k = first - 1 - ramp()
        weights = weight * running_products((k + below) / (factor * (k + above)))
        store(out, origin + first - PACK, backwards(weights))
        first, weight = max(first - _not_yet_below(weights, cut), low), last(weights)
    store(out, origin + first - PACK, pack(0.0))
    store(out, origin + stop, pack(0.0))
    return first, origin + first, stop - first


@inline
def _not_yet_below(weights: Pack, cut: float) -> int:
    """How many to keep: up to and with the first that is below `cut`."""
    return min(first_above(0 - weights, -cut) + 1, PACK)


@in_place
def weigh_strided(out: Floats, law: Law, one: int, stride: int, cut: float) -> tuple[int, int, int]:
    """As `weigh`, at those k that differ from `one` by a multiple of `stride`."""
    low = law.low + (one - law.low) % stride
    size = (law.high - low) // stride + 1
    check_room(size + 3 * PACK)
    top, bottom = law.mode + law.above, law.mode + law.below
    sign = 1 if law.factor > 0 else -1
    top = top if sign > 0 else 1 - top
    slope = math.log(abs(law.factor) * top / bottom)
    start = stop = min((law.mode - low) // stride + 1, size)
    for step in (1, -1):
        i, weight = stop if step > 0 else start - 1, 1.0
        while 0 <= i < size and weight > cut:
            x = low + i * stride - law.mode
            weight = math.exp(x * slope + sign * _rise(top, sign * x) - _rise(bottom, x))
            out[PACK + i] = weight
            start, stop, i = min(start, i), max(stop, i + 1), i + step
    store(out, start, pack(0.0))
    store(out, PACK + stop, pack(0.0))
    return low + start * stride, PACK + start, stop - start


@inline
def _rise(start: int, steps: int) -> float:
    """log(Gamma(start + steps) / Gamma(start)) - steps * log(start), free of cancellation."""
    begin, end = float(start), float(start + steps)
    if min(begin, end) < _STIRLING_FROM:
        return math.lgamma(end) - math.lgamma(begin) - steps * math.log(begin)
    v = steps / (begin + end)
    if abs(v) < 0.1:
        excess = 0.0
        for power in range(17, 1, -2):
            excess = (excess + 1 / power) * v * v
        excess *= v
    else:
        excess = math.atanh(v) - v
    return (steps - 1) * v + (2 * end - 1) * excess + _stirling(end) - _stirling(begin)


@inline
def _stirling(x: float) -> float:
    inverse = 1 / x
    return inverse * (1 / 12 - inverse * inverse * (1 / 360))
