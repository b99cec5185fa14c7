"""Predict a large count by Fourier inversion of its characteristic function.

That function is the sum over D of alpha(D) phi(w)^D, where phi belongs to one individual. About
fifty of its values suffice. The distribution is smooth, so its sum at a stride equals its whole sum
but for aliasing, and the cost does not grow with the counts. A factor near 1 is stored as its
excess over 1, which stays accurate when the factor is raised to a power of billions.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.compiled import simd
from popdesign.engine.compiled.jit import in_place, inline
from popdesign.engine.compiled.simd import LANES, iota, load_splat, splat, store, where_above
from popdesign.engine.information.pure_birth.filtering.jets import check_capacity, padded
from popdesign.engine.information.pure_birth.filtering.nodes import Filtered, Predictive, Step
from popdesign.engine.information.pure_birth.filtering.weights import tail_bound

LEAST_CUTOFF = 3e-15  # rounding leaves an error of about 1e-16 in every probability, however small
ROUNDING = 3e-12  # the relative error that this leaves in a sum over the counts
_ALIASING_MARGIN = 3  # aliasing is held this many powers of e below the cutoff
_MOST_POINTS = 2048  # the stride is widened if need be, so that a grid fits a `LejaRule`
# The ratios of successive terms in the series of the cosine and of the sine, the last first.
_TAYLOR = np.array([[1 / (k * (k - 1)), 1 / (k * (k + 1))] for k in range(16, 3, -2)])

Complex: TypeAlias = tuple[simd.Vector, simd.Vector]  # real and imaginary parts


class Grid(NamedTuple):
    """One period of `size` counts from `first` at `stride`, and the number of harmonics to sum."""

    first: int
    stride: int
    size: int
    harmonics: int
    angle: float  # the fundamental frequency


@in_place
def choose_grid(step: Step, filtered: Filtered, cutoff: float) -> Grid:
    """Choose the widest stride at which aliasing stays below `cutoff`.

    Three things cause aliasing: the distribution's own bandwidth, its edge at y = 0, and the kink
    in the score at y = D, beyond which a count proves a birth.
    """
    p, q, odds, exponent = step.p, 1 - step.p, step.odds, -math.log(cutoff)
    least, top = filtered.least, filtered.least + filtered.stride * (filtered.size - 1)
    low = max(least * step.expected - tail_bound(least * step.variance, 0.5, exponent), 0)
    high = top * step.expected + tail_bound(top * step.variance, 0.5 + odds, exponent)

    decay, theta = (exponent + _ALIASING_MARGIN) / least, odds / (1 + odds)
    excess = math.expm1(2 * decay)
    bandwidth = 2 * math.asin(min(math.sqrt(excess / (step.variance + excess * p * q)) / 2, 1))
    kink_decay = math.log((1 + odds) / (math.sqrt(p + q * theta) + math.sqrt(q * theta)) ** 2)
    frequency = max(bandwidth, (decay - kink_decay) / math.sqrt(p * q * theta))
    is_smooth = bandwidth < math.pi and math.log((1 + odds) / q) > decay
    stride = max(int(2 * math.pi / frequency) if is_smooth else 1, 1)
    stride = max(stride, int((high - low) / _MOST_POINTS))
    size = 2 * int((high - low) / (2 * stride) + 1) + 1
    angle = 2 * math.pi / (size * stride)
    return Grid(int(low), stride, size, min(int(bandwidth / angle + 1e-6) + 1, 2 * size), angle)


@in_place
def transform(
    step: Step, filtered: Filtered, grid: Grid, inputs: Floats, differences: Floats, pitch: int
) -> None:
    """Transform each part of alpha into `inputs`, and its difference into `differences`.

    Real parts come before imaginary parts. One more part follows in each array: the transform of
    (D - least) alpha in `inputs`, and that of the second difference of alpha in `differences`.
    """
    parts, half, least = step.parts, pitch // 2, filtered.least
    for m in range(0, half, LANES):
        harmonic = m + iota()
        excess, centred = _characteristic(step, grid.angle * harmonic)
        ratio, base = _power(excess, filtered.stride), _power(centred, least)
        weight = where_above(grid.harmonics - harmonic, 0, 1 + where_above(harmonic, 0, splat(1.0)))
        base = ((1 + base[0]) * weight / grid.size, base[1] * weight / grid.size)
        differenced = _multiply(base, excess)
        for c in range(parts):
            zeroth, first, second = _horner(filtered, c, ratio)
            weighted = _combine(least, zeroth, 1.0, first)
            _store(inputs, c * pitch + m, half, _multiply(base, zeroth))
            _store(differences, c * pitch + m, half, _multiply(differenced, weighted))
            if c == 0:
                pairs = _combine(least + 1.0, weighted, 1.0, _combine(least, first, 1.0, second))
                twice = _combine(1.0, weighted, 1.0, _multiply(excess, pairs))
                _store(inputs, parts * pitch + m, half, _multiply(base, first))
                _store(differences, parts * pitch + m, half, _multiply(differenced, twice))


@in_place
def invert(
    step: Step, least: int, grid: Grid, spectra: Floats, parts: int, pitch: int, out: Predictive
) -> None:
    """Sum each part's harmonics at each count of the grid, by Horner's rule."""
    out.size = out.pitch = padded(grid.size)
    half = pitch // 2
    check_capacity(parts * out.pitch)
    # Subtracting those missed keeps the digits of a p near 1.
    offset = (least - grid.first) + least * (step.odds - (1 - step.p))
    offset = offset if step.p > 0.5 else least * step.expected - grid.first
    for j in range(0, out.size, LANES):
        column = j + iota()
        angle = grid.angle * (offset - grid.stride * column)
        rotation = _plus_i(_exp_remainder(angle), angle)
        store(out.counts, j, grid.first + grid.stride * column)
        for c in range(0, parts, 2):
            value = derivative = (splat(0.0), splat(0.0))
            for m in range(c * pitch + grid.harmonics - 1, c * pitch - 1, -1):
                value = _multiply_add(value, rotation, _load(spectra, m, half))
                derivative = _multiply_add(derivative, rotation, _load(spectra, m + pitch, half))
            store(out.jets, c * out.pitch + j, where_above(grid.size - column, 0, value[0]))
            store(out.jets, (c + 1) * out.pitch + j, derivative[0])


@inline
def _horner(filtered: Filtered, part: int, ratio: Complex) -> tuple[Complex, Complex, Complex]:
    """Sum a part times (1 + ratio)^i, weighted by the powers 0, 1 and 2 of D - least."""
    zero = splat(0.0)
    zeroth = first = second = (zero, zero)
    for i in range(filtered.size - 1, -1, -1):
        entry, x = load_splat(filtered.jets, part * filtered.pitch + i), float(i * filtered.stride)
        zeroth = _multiply_add(zeroth, ratio, (entry, zero))
        first = _multiply_add(first, ratio, (entry * x, zero))
        if part == 0:
            second = _multiply_add(second, ratio, (entry * x * x, zero))
    return zeroth, first, second


@inline
def _characteristic(step: Step, w: simd.Vector) -> tuple[Complex, Complex]:
    """Return phi(w) - 1, and phi(w) exp(-i w mean) - 1."""
    p, q, odds = step.p, 1 - step.p, step.odds
    single, scaled = _exp_remainder(w), _exp_remainder(odds * w)
    rotation = _plus_i(single, w)
    excess = _divide(_scale(step.expected, rotation), _scale(-odds, rotation))
    binomial = _combine(q, _exp_remainder(-p * w), p, _exp_remainder(q * w))
    product = _multiply(rotation, _plus_i(scaled, odds * w))
    denominator = _combine(1.0, _combine(1.0, scaled, -odds, single), -odds, product)
    return excess, _divide(_combine(1.0, binomial, -1.0, denominator), denominator)


@in_place
def _exp_remainder(x: simd.Vector) -> Complex:
    """Return exp(i x) - 1 - i x, for x up to about 10, by doubling a Taylor series at x / 16."""
    x = x * (1 / 16)
    real = imaginary = splat(1.0)
    for k in range(len(_TAYLOR)):
        real = 1 - real * (x * x * _TAYLOR[k, 0])
        imaginary = 1 - imaginary * (x * x * _TAYLOR[k, 1])
    remainder = (real * x * x * (-1 / 2), imaginary * x * x * x * (-1 / 6))
    for _ in range(4):
        rotation = _plus_i(remainder, x)
        remainder, x = _combine(2.0, remainder, 1.0, _multiply(rotation, rotation)), 2 * x
    return remainder


@inline
def _plus_i(z: Complex, x: simd.Vector) -> Complex:
    return z[0], z[1] + x


@inline
def _scale(x: float, z: Complex) -> Complex:
    return x * z[0], x * z[1]


@inline
def _power(excess: Complex, exponent: int) -> Complex:
    """Return (1 + excess)^exponent - 1, by repeated squaring."""
    out = (splat(0.0), splat(0.0))
    while exponent:
        if exponent & 1:
            out = _multiply_add(out, excess, excess)
        excess, exponent = _multiply_add(excess, excess, excess), exponent >> 1
    return out


@inline
def _multiply_add(z: Complex, excess: Complex, addend: Complex) -> Complex:
    """Return z (1 + excess) + addend."""
    product = _multiply(z, excess)
    return z[0] + addend[0] + product[0], z[1] + addend[1] + product[1]


@inline
def _multiply(a: Complex, b: Complex) -> Complex:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@inline
def _divide(z: Complex, excess: Complex) -> Complex:
    """Return z / (1 + excess)."""
    scale = 1 / ((1 + excess[0]) * (1 + excess[0]) + excess[1] * excess[1])
    return _multiply(z, ((1 + excess[0]) * scale, (0 - excess[1]) * scale))


@inline
def _combine(x: float, a: Complex, y: float, b: Complex) -> Complex:
    return x * a[0] + y * b[0], x * a[1] + y * b[1]


@inline
def _store(out: Floats, at: int, half: int, z: Complex) -> None:
    store(out, at, z[0])
    store(out, at + half, z[1])


@inline
def _load(values: Floats, at: int, half: int) -> Complex:
    return load_splat(values, at), load_splat(values, at + half)
