"""The way to predict large counts: from about fifty values of the characteristic function.

That function is the sum over D of alpha(D) phi(w)^D. The law is smooth, so its sum at a stride
equals its whole sum but for aliasing, and the cost does not grow with the counts. Factors near 1
are kept as their excess over 1, which stays accurate when they are raised to a power of billions.
"""

import math
from typing import NamedTuple, TypeAlias

from engine.arrays import Floats
from engine.compiled.jit import in_place, inline
from engine.compiled.simd import PACK, Pack, if_above, pack, ramp, spread, store
from engine.information.pure_birth.filtering.filter_state import Belief, Prediction
from engine.information.pure_birth.filtering.hidden_chain import Count
from engine.information.pure_birth.filtering.jets import check_room, whole_packs
from engine.information.pure_birth.filtering.weights import reach

# Rounding leaves noise of about 1e-16 in every chance, however small.
LEAST_CUT, ROUNDING = 3e-15, 3e-12
_MOST_POINTS = 2048

Waves: TypeAlias = tuple[Pack, Pack]  # real and imaginary parts


class Grid(NamedTuple):
    """`size` counts from `first` at `stride`, which make one period, and its harmonics."""

    first: int
    stride: int
    size: int
    harmonics: int
    angle: float  # the lowest frequency


@in_place
def choose_grid(count: Count, belief: Belief, cut: float) -> Grid:
    """Three things cause aliasing: the law's own spectrum, its edge at y = 0, and the score's
    bend at y = D, beyond which a count proves a birth."""
    p, q, odds, depth = count.p, 1 - count.p, count.odds, -math.log(cut)
    least, top = belief.least, belief.least + belief.stride * (belief.size - 1)
    low = max(least * count.expected - reach(least * count.variance, 0.5, depth), 0)
    high = top * count.expected + reach(top * count.variance, 0.5 + odds, depth)

    decay, theta = (depth + 3) / least, odds / (1 + odds)
    excess = math.expm1(2 * decay)
    band = 2 * math.asin(min(math.sqrt(excess / (count.variance + excess * p * q)) / 2, 1))
    bend = math.log((1 + odds) / (math.sqrt(p + q * theta) + math.sqrt(q * theta)) ** 2)
    alias = max(band, (decay - bend) / math.sqrt(p * q * theta))
    is_smooth = band < math.pi and math.log((1 + odds) / q) > decay
    stride = max(int(2 * math.pi / alias) if is_smooth else 1, 1)
    stride = max(stride, int((high - low) / _MOST_POINTS))
    size = 2 * int((high - low) / (2 * stride) + 1) + 1
    angle = 2 * math.pi / (size * stride)
    return Grid(int(low), stride, size, min(int(band / angle + 1e-6) + 1, 2 * size), angle)


@in_place
def transform(
    count: Count, belief: Belief, grid: Grid, plain: Floats, flowed: Floats, pitch: int
) -> None:
    """Each lane of the belief, and its flow, as real parts followed by imaginary parts.

    Two more lanes follow: in `plain` that of (D - least) alpha, and in `flowed` alpha's flow twice.
    """
    lanes, half, least = count.lanes, pitch // 2, belief.least
    for m in range(0, half, PACK):
        harmonic = m + ramp()
        excess, centred = _phi(count, grid.angle * harmonic)
        step, base = _power(excess, belief.stride), _power(centred, least)
        share = if_above(grid.harmonics - harmonic, 0, 1 + if_above(harmonic, 0, pack(1.0)))
        base = ((1 + base[0]) * share / grid.size, base[1] * share / grid.size)
        moving = _times(base, excess)
        for c in range(lanes):
            whole, first, second = _horner(belief, c, step)
            sized = _sum(least, whole, 1.0, first)
            _store(plain, c * pitch + m, half, _times(base, whole))
            _store(flowed, c * pitch + m, half, _times(moving, sized))
            if c == 0:
                pairs = _sum(least + 1.0, sized, 1.0, _sum(least, first, 1.0, second))
                twice = _sum(1.0, sized, 1.0, _times(excess, pairs))
                _store(plain, lanes * pitch + m, half, _times(base, first))
                _store(flowed, lanes * pitch + m, half, _times(moving, twice))


@in_place
def synthesise(
    count: Count, least: int, grid: Grid, spectra: Floats, lanes: int, pitch: int, out: Prediction
) -> None:
    """Sum each lane's harmonics at each count."""
    out.size = out.pitch = whole_packs(grid.size)
    check_room(lanes * out.pitch)
    # Those missed are taken off, so that a p near 1 keeps its digits.
    offset = (least - grid.first) + least * (count.odds - (1 - count.p))
    offset = offset if count.p > 0.5 else least * count.expected - grid.first
    for j in range(0, out.size, PACK):
        column = j + ramp()
        turn = _turn(grid.angle * (offset - grid.stride * column))
        store(out.counts, j, grid.first + grid.stride * column)
        for c in range(0, lanes, 2):
            value = slope = (pack(0.0), pack(0.0))
            for m in range(c * pitch + grid.harmonics - 1, c * pitch - 1, -1):
                value = _shifted(value, turn, spread(spectra, m), spread(spectra, m + pitch // 2))
                m += pitch
                slope = _shifted(slope, turn, spread(spectra, m), spread(spectra, m + pitch // 2))
            store(out.jets, c * out.pitch + j, if_above(grid.size - column, 0, value[0]))
            store(out.jets, (c + 1) * out.pitch + j, slope[0])


@inline
def _horner(belief: Belief, lane: int, step: Waves) -> tuple[Waves, Waves, Waves]:
    """The sums of a lane times (1 + step)^i, times 1, D - least and its square."""
    zero = pack(0.0)
    whole = first = second = (zero, zero)
    for i in range(belief.size - 1, -1, -1):
        entry, x = spread(belief.jets, lane * belief.pitch + i), float(i * belief.stride)
        whole = _shifted(whole, step, entry, zero)
        first = _shifted(first, step, entry * x, zero)
        if lane == 0:
            second = _shifted(second, step, entry * x * x, zero)
    return whole, first, second


@inline
def _phi(count: Count, w: Pack) -> tuple[Waves, Waves]:
    """The excess over 1 of phi(w), and of phi(w) exp(-i w mean)."""
    p, q, odds = count.p, 1 - count.p, count.odds
    once, many = _bend(w), _bend(odds * w)
    turn = (once[0], once[1] + w)
    excess = _over(
        (count.expected * turn[0], count.expected * turn[1]), (-odds * turn[0], -odds * turn[1])
    )
    met = _sum(q, _bend(-p * w), p, _bend(q * w))
    lag = _sum(
        1.0, _sum(1.0, many, -odds, once), -odds, _times(turn, (many[0], many[1] + odds * w))
    )
    return excess, _over(_sum(1.0, met, -1.0, lag), lag)


@in_place
def _bend(x: Pack) -> Waves:
    """exp(i x) - 1 - i x, for x up to about 10: a Taylor series at x / 16, doubled four times."""
    x = x * (1 / 16)
    real = imaginary = pack(1.0)
    for k in range(16, 3, -2):
        real = 1 - real * (x * x) * (1 / (k * (k - 1)))
        imaginary = 1 - imaginary * (x * x) * (1 / (k * (k + 1)))
    bend = (real * x * x * (-1 / 2), imaginary * x * x * x * (-1 / 6))
    for _ in range(4):
        turn = (bend[0], bend[1] + x)
        bend, x = _sum(2.0, bend, 1.0, _times(turn, turn)), 2 * x
    return bend


@inline
def _turn(x: Pack) -> Waves:
    """exp(i x) - 1."""
    bend = _bend(x)
    return bend[0], bend[1] + x


@inline
def _power(excess: Waves, exponent: int) -> Waves:
    """(1 + excess)^exponent - 1."""
    out = (pack(0.0), pack(0.0))
    while exponent:
        if exponent & 1:
            out = _shifted(out, excess, excess[0], excess[1])
        excess, exponent = _shifted(excess, excess, excess[0], excess[1]), exponent >> 1
    return out


@inline
def _shifted(z: Waves, excess: Waves, real: Pack, imaginary: Pack) -> Waves:
    """z (1 + excess) + real + i imaginary."""
    product = _times(z, excess)
    return z[0] + real + product[0], z[1] + imaginary + product[1]


@inline
def _times(a: Waves, b: Waves) -> Waves:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@inline
def _over(z: Waves, excess: Waves) -> Waves:
    """z / (1 + excess)."""
    scale = 1 / ((1 + excess[0]) * (1 + excess[0]) + excess[1] * excess[1])
    return _times(z, ((1 + excess[0]) * scale, (0 - excess[1]) * scale))


@inline
def _sum(x: float, a: Waves, y: float, b: Waves) -> Waves:
    return x * a[0] + y * b[0], x * a[1] + y * b[1]


@inline
def _store(out: Floats, at: int, half: int, z: Waves) -> None:
    store(out, at, z[0])
    store(out, at + half, z[1])
