"""The update for a count of any size, as a truncated convolution.

Let k be the number of newcomers, E = D + k and y the count. By Bayes' rule, the new distribution
is proportional to a convolution between two diagonal scalings,

    a(E) = f(E) sum over k of h(k) g(E - k) alpha(E - k),
    f(E) = (E - 1)! q^(E - y) / (E - y)!,      g(D) = D (1 - theta)^D,
    h(k) = theta^k p^(y - k) / (k! (y - k)!).

Scaling f, g and h by tau^-E, tau^D and tau^k changes nothing. With tau at the saddle point,
all three factors peak where their product does, and each can be truncated on its own.
"""

import math
from typing import NamedTuple

from popdesign.engine.arrays import Floats
from popdesign.engine.compiled import simd
from popdesign.engine.compiled.jit import inline
from popdesign.engine.compiled.simd import LANES, iota, load, load_splat, splat, store, where_above
from popdesign.engine.information.pure_birth.filtering import jets, nodes, weights
from popdesign.engine.information.pure_birth.filtering.nodes import Filtered, Scratch, Segment, Step
from popdesign.engine.information.pure_birth.filtering.table import ROWS
from popdesign.engine.information.pure_birth.filtering.weights import Weights

# A weight costs twenty times as much at a stride as from its neighbour, so short ones do not pay.
_LEAST_STRIDE = 4
_TAIL_MARGIN = 2  # the tails of f and h are held this many powers of e below the cutoff
_ALIASING_MARGIN = 5  # and aliasing this many further still
_H_SCALE = 0.7  # in Bernstein's bound for h
_LEAST_EXCESS = 1e-12  # a smaller excess of D over the count is rounding error
_UNBOUNDED = 1 << 60


class Factors(NamedTuple):
    """Where the factors of one update lie in the `Scratch`.

    A prior that is finer than the result is split into phases, each of which needs h at other k.
    """

    prior: Segment  # g alpha, in `inputs`
    f: Segment
    h: Segment  # only if the stride is 1
    strided_h: Weights
    phases: int


@inline
def convolve(factors: Factors, parts: int, cutoff: float, scratch: Scratch) -> Segment:
    """Put each part of a(E) in `scratch.combined`."""
    out = factors.f
    jets.check_capacity(parts * out.pitch)
    for phase in range(factors.phases):
        prior, h, skip = phase_of(factors, phase, cutoff, scratch)
        for j in range(0, out.pitch, LANES):
            first, stop, at, shift = sources(prior, h, out, j)
            f = load(scratch.f_weights, out.start + j)
            for c in range(0, parts, 2):
                value = derivative = splat(0.0)
                for i in range(first, stop):
                    entries = load(scratch.h_weights, at - i * shift)
                    source = c * prior.pitch + prior.start + i * skip
                    value += load_splat(scratch.inputs, source) * entries
                    derivative += load_splat(scratch.inputs, source + prior.pitch) * entries
                _put(scratch.combined, c * out.pitch + j, f * value, phase > 0)
                _put(scratch.combined, (c + 1) * out.pitch + j, f * derivative, phase > 0)
    return Segment(out.least, out.stride, 0, out.size, out.pitch)


@inline
def factorise(
    step: Step,
    next_step: Step,
    parent: Filtered,
    y: nodes.Observed,
    scratch: Scratch,
    child: Filtered,
) -> Factors:
    """Tabulate the factors, and give the child its mode, its variance and its stride."""
    count, excess, _, cutoff = y
    q, new_to_old = 1 - step.p, step.odds / ((1 + step.odds) * step.p)
    tau = _saddle_point(excess, count, q, new_to_old)
    prior = _times_g(parent, step.parts, tau / (1 + step.odds), cutoff, scratch)
    resighted, top = count / (1 + tau * new_to_old), prior.least + prior.stride * (prior.size - 1)
    child.mode, child.stride = max(2 * count + excess - resighted, count), 1
    h_variance = resighted * (1 - resighted / max(count, 1))
    f_variance = (child.mode - count + 1) * child.mode / (count + 1e-9)
    child.variance = 1 / (1 / (parent.variance + h_variance) + 1 / f_variance)

    f = Weights(q / tau, 0, 1 - count, max(count, prior.least), int(child.mode), _UNBOUNDED)
    h = Weights(-tau * new_to_old, -count, 1, 0, int(count - resighted), count)
    if child.mode > ROWS:
        exponent = _TAIL_MARGIN - math.log(cutoff)
        child.stride = _stride(child, next_step, exponent)
        f = weights.near_mode(f, f_variance, child.mode / (count + 1e-9), exponent)
        h = weights.near_mode(h, h_variance, _H_SCALE, exponent)
        h = weights.restrict(h, f.low - top, f.high - prior.least)
    if child.stride == 1:
        new = weights.tabulate(scratch.h_weights, h, cutoff)
        f = weights.restrict(f, prior.least + new.least, top + new.least + new.size - 1)
        return Factors(prior, weights.tabulate(scratch.f_weights, f, cutoff), new, h, 1)
    f = weights.restrict(f, prior.least + h.low, top + h.high)
    out = weights.tabulate_strided(scratch.f_weights, f, f.mode, child.stride, cutoff)
    low, high = out.least - top - prior.stride, out.least + out.stride * out.size - prior.least
    phases = min(max(out.stride // prior.stride, 1), prior.size)
    return Factors(prior, out, out, weights.restrict(h, low, high), phases)


@inline
def phase_of(
    factors: Factors, phase: int, cutoff: float, scratch: Scratch
) -> tuple[Segment, Segment, int]:
    """Return one phase of the prior, its h, and how far apart its entries lie in the buffer."""
    (least, spacing, start, size, pitch), out = factors.prior, factors.f
    if out.stride == 1:
        return factors.prior, factors.h, 1
    skip, least = max(out.stride // spacing, 1), least + spacing * phase
    prior = Segment(least, spacing * skip, start + phase, (size - phase + skip - 1) // skip, pitch)
    base = out.least - least
    h = weights.tabulate_strided(scratch.h_weights, factors.strided_h, base, out.stride, cutoff)
    return prior, h, skip


@inline
def sources(prior: Segment, h: Segment, out: Segment, j: int) -> tuple[int, int, int, int]:
    """Return the range of the prior's entries that can reach the vector of E from entry j.

    Also returns where the h of entry 0 begins, and how much earlier that of each next entry does.
    """
    shift, lag = prior.stride, out.least - prior.least - h.least
    if out.stride > 1:
        shift, lag = shift // out.stride, lag // out.stride
    first, stop = lag + j - h.size + 1, lag + j + LANES
    if shift > 1:
        first, stop = -(-first // shift), -(-stop // shift)
    return max(first, 0), min(stop, prior.size), h.start + lag + j, shift


@inline
def _put(out: Floats, at: int, entries: Floats, adds: bool) -> None:
    store(out, at, load(out, at) + entries if adds else entries)


@inline
def _saddle_point(excess: float, count: int, q: float, new_to_old: float) -> float:
    """Find the tau at which those seen again and those missed add up, on average, to D."""
    seen = count + excess
    quadratic = seen * new_to_old
    linear = excess - q * new_to_old * (seen + count)
    # After nearly perfect recounts, an excess lost to rounding would send tau far past the saddle.
    linear = linear if abs(linear) > _LEAST_EXCESS else _LEAST_EXCESS
    root = math.sqrt(linear * linear + 4 * quadratic * seen * q)
    return 2 * seen * q / (linear + root) if linear > 0 else (root - linear) / (2 * quadratic)


@inline
def _stride(child: Filtered, next_step: Step, exponent: float) -> int:
    """Find the largest power of two at which the next step's sums over D are not aliased."""
    variance = 1 / (1 / child.variance + 1 / (next_step.resolution * child.mode))
    stride = _LEAST_STRIDE
    while stride * stride * (exponent + _ALIASING_MARGIN) < 1.5 * math.pi**2 * variance:
        stride *= 2
    return stride // 2 if stride > _LEAST_STRIDE else 1


@inline
def _times_g(prior: Filtered, parts: int, ratio: float, cutoff: float, scratch: Scratch) -> Segment:
    """Tabulate g = D ratio^D and g alpha, and return the segment that is above `cutoff`."""
    pitch, stride, out = prior.pitch, prior.stride, scratch.inputs
    powers = simd.cumprod(splat(ratio if stride == 1 else ratio ** float(stride)))
    vector_ratio = simd.last_lane(powers)
    for i in range(0, pitch, LANES):
        g = where_above(prior.size - i - iota(), 0, (prior.least + stride * (i + iota())) * powers)
        powers *= vector_ratio
        store(scratch.g_weights, i, g)
        for c in range(parts):
            store(out, c * pitch + i, g * load(prior.jets, c * pitch + i))
    start, stop = jets.support(out, pitch, cutoff) if pitch > LANES else (0, prior.size)
    return Segment(prior.least + stride * start, stride, start, stop - start, pitch)
