"""Unnormalised weights that obey w(k + 1) / w(k) = factor (k + a) / (k + b).

The binomial and negative binomial distributions have this form. The weights are built outward from
the mode, so nothing overflows and no factorial costs digits.
"""

import math
from typing import NamedTuple

from popdesign.engine.arrays import Floats
from popdesign.engine.compiled import simd
from popdesign.engine.compiled.jit import in_place, inline
from popdesign.engine.compiled.simd import LANES, Vector, iota, splat, store
from popdesign.engine.information.pure_birth.filtering.jets import check_capacity, padded
from popdesign.engine.information.pure_birth.filtering.nodes import Segment

# From here on, Stirling's series with two terms errs by under 1 / (1260 x^5), or 1e-13.
_STIRLING_FROM = 100
# The series of atanh(v) - v, from its last term.
_ATANH = tuple(1 / power for power in range(17, 1, -2))


class Weights(NamedTuple):
    """A sequence of weights that is 1 at `mode`, and is needed only from `low` to `high`."""

    factor: float
    a: int
    b: int
    low: int
    mode: int
    high: int


@inline
def tail_bound(variance: float, scale: float, exponent: float) -> float:
    """Bound the distance from the mean at which tails fall to e^-exponent, after Bernstein."""
    return math.sqrt(2 * variance * exponent) + scale * exponent + 1


@inline
def near_mode(w: Weights, variance: float, scale: float, exponent: float) -> Weights:
    """Restrict the weights to within `tail_bound` of their mode."""
    distance = int(min(tail_bound(variance, scale, exponent), 1e16))
    return restrict(w, w.mode - distance, w.mode + distance)


@inline
def restrict(w: Weights, low: int, high: int) -> Weights:
    """Restrict the weights to the range from `low` to `high`, but keep at least one."""
    low = min(max(low, w.low), w.high)
    high = max(min(high, w.high), low)
    return Weights(w.factor, w.a, w.b, low, min(max(w.mode, low), high), high)


@in_place
def tabulate(out: Floats, w: Weights, cutoff: float) -> Segment:
    """Write the weights into `out` until they fall below `cutoff`, with zeros on each side."""
    factor, a, b, low, mode, high = w
    check_capacity(high - low + 4 * LANES)
    origin, first, stop = 2 * LANES - low, mode, mode + 1
    out[origin + mode] = weight = 1.0
    while stop <= high and weight > cutoff:
        k = stop - 1 + iota()
        weights = weight * simd.cumprod(factor * (k + a) / (k + b))
        store(out, origin + stop, weights)
        stop = min(stop + _lanes_to_keep(weights, cutoff), high + 1)
        weight = simd.last_lane(weights)
    weight = 1.0
    while first > low and weight > cutoff:
        k = first - 1 - iota()
        weights = weight * simd.cumprod((k + b) / (factor * (k + a)))
        store(out, origin + first - LANES, simd.reverse(weights))
        first, weight = max(first - _lanes_to_keep(weights, cutoff), low), simd.last_lane(weights)
    store(out, origin + first - LANES, splat(0.0))
    store(out, origin + stop, splat(0.0))
    return Segment(first, 1, origin + first, stop - first, padded(stop - first))


@inline
def _lanes_to_keep(weights: Vector, cutoff: float) -> int:
    """Count the lanes up to and including the first that is below `cutoff`."""
    return min(simd.first_above(0 - weights, -cutoff) + 1, LANES)


@in_place
def tabulate_strided(out: Floats, w: Weights, base: int, stride: int, cutoff: float) -> Segment:
    """Do as `tabulate`, but only at those k that are a multiple of `stride` from `base`."""
    low = w.low + (base - w.low) % stride
    size = (w.high - low) // stride + 1
    check_capacity(size + 3 * LANES)
    top, bottom = w.mode + w.a, w.mode + w.b
    sign = 1 if w.factor > 0 else -1
    top = top if sign > 0 else 1 - top
    rate = math.log(abs(w.factor) * top / bottom)
    start = stop = min((w.mode - low) // stride + 1, size)
    for step in (1, -1):
        i, weight = stop if step > 0 else start - 1, 1.0
        while 0 <= i < size and weight > cutoff:
            x = low + i * stride - w.mode
            weight = math.exp(x * rate + sign * _log_rising(top, sign * x) - _log_rising(bottom, x))
            out[LANES + i] = weight
            start, stop, i = min(start, i), max(stop, i + 1), i + step
    store(out, start, splat(0.0))
    store(out, LANES + stop, splat(0.0))
    return Segment(low + start * stride, stride, LANES + start, stop - start, padded(stop - start))


@inline
def _log_rising(start: int, steps: int) -> float:
    """Return log(Gamma(start + steps) / Gamma(start)) - steps log(start), without cancellation."""
    begin, end = float(start), float(start + steps)
    if min(begin, end) < _STIRLING_FROM:
        return math.lgamma(end) - math.lgamma(begin) - steps * math.log(begin)
    v = steps / (begin + end)
    if abs(v) < 0.1:
        excess = 0.0
        for coefficient in _ATANH:
            excess = (excess + coefficient) * v * v
        excess *= v
    else:
        excess = math.atanh(v) - v
    return (steps - 1) * v + (2 * end - 1) * excess + _stirling(end) - _stirling(begin)


@inline
def _stirling(x: float) -> float:
    inverse = 1 / x
    return inverse * (1 / 12 - inverse * inverse * (1 / 360))
