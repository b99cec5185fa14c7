"""The update step: the filtering distribution of D once a count has been read.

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

from engine.arrays import Floats
from engine.compiled import simd
from engine.compiled.jit import in_place, inline
from engine.compiled.simd import LANES, iota, load, load_splat, splat, store, where_above
from engine.information.pure_birth.filtering import jets, weights
from engine.information.pure_birth.filtering.jets import check_capacity, padded
from engine.information.pure_birth.filtering.nodes import Filtered, Scratch, Step
from engine.information.pure_birth.filtering.table import ROWS
from engine.information.pure_birth.filtering.weights import Weights

# A weight costs twenty times as much at a stride as from its neighbour, so short ones do not pay.
_LEAST_STRIDE = 4
# These margins were set by trial, and benchmarks/accuracy.py checks them. The tails of f and h,
# and aliasing, are held this many powers of e further below the cutoff.
_TAIL_MARGIN, _ALIASING_MARGIN = 2, 5
# This is the scale in Bernstein's bound for h.
_H_SCALE = 0.7
# A smaller excess of D over the count is rounding error.
_LEAST_EXCESS = 1e-12
_UNBOUNDED = 1 << 60


class Observed(NamedTuple):
    """A count y, the mean of D - y given it, and the relative probability to truncate at."""

    value: int
    excess: float
    cutoff: float


class Segment(NamedTuple):
    """`size` entries for `least`, `least + stride`, ..., which begin at `start` in a buffer."""

    least: int
    stride: int
    start: int
    size: int
    pitch: int  # between the parts, if the entries are jets


@inline
def initialise(filtered: Filtered, x0: int, parts: int) -> None:
    """Set the distribution at time 0, when D is x0."""
    filtered.least, filtered.stride, filtered.size, filtered.pitch = x0, 1, 1, LANES
    filtered.mode, filtered.variance = x0, 1e-9
    for c in range(parts):
        store(filtered.jets, c * LANES, splat(0.0))
    filtered.jets[0] = 1.0


@inline
def prepare(step: Step, filtered: Filtered) -> None:
    """Add the derivatives of g to a parent. They are the same for every value of the count."""
    _tilt(filtered, step.parts, step.score_before)


@in_place
def update(
    step: Step, next_step: Step, parent: Filtered, y: Observed, scratch: Scratch, child: Filtered
) -> None:
    """Condition a prepared parent on a count, in the form that `next_step` needs."""
    (count, excess, cutoff), parts = y, step.parts
    q, new_to_old = 1 - step.p, step.odds / ((1 + step.odds) * step.p)
    tau = _saddle_point(excess, count, q, new_to_old)
    prior = _times_g(parent, parts, tau / (1 + step.odds), cutoff, scratch.inputs)
    resighted = count / (1 + tau * new_to_old)
    child.mode, child.stride = max(2 * count + excess - resighted, count), 1
    h_variance = resighted * (1 - resighted / max(count, 1))
    f_variance = (child.mode - count + 1) * child.mode / (count + 1e-9)
    child.variance = 1 / (1 / (parent.variance + h_variance) + 1 / f_variance)

    f = Weights(q / tau, 0, 1 - count, max(count, prior.least), int(child.mode), _UNBOUNDED)
    h = Weights(-tau * new_to_old, -count, 1, 0, int(count - resighted), count)
    if child.mode > ROWS:
        exponent = _TAIL_MARGIN - math.log(cutoff)
        top = prior.least + prior.stride * (prior.size - 1)
        child.stride = _stride(child, next_step, exponent)
        f = weights.near_mode(f, f_variance, child.mode / (count + 1e-9), exponent)
        h = weights.near_mode(h, h_variance, _H_SCALE, exponent)
        h = weights.restrict(h, f.low - top, f.high - prior.least)
    if child.stride == 1:
        convolved = _convolve(prior, parts, f, h, cutoff, scratch)
    else:
        convolved = _convolve_strided(prior, parts, f, h, child.stride, cutoff, scratch)
    _truncate(convolved, parts, next_step.parts, cutoff, scratch, child)
    _tilt(child, parts, step.score_after)
    jets.normalise(child.jets, parts, child.pitch)


@inline
def _tilt(filtered: Filtered, parts: int, score: Floats) -> None:
    first = filtered.least - filtered.mode
    jets.tilt(filtered.jets, parts, filtered.pitch, first, filtered.stride, score)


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
def _times_g(filtered: Filtered, parts: int, ratio: float, cutoff: float, out: Floats) -> Segment:
    """Write D ratio^D alpha(D) into `out`, and return the segment that is above `cutoff`."""
    pitch, stride = filtered.pitch, filtered.stride
    powers = simd.cumprod(splat(ratio if stride == 1 else ratio ** float(stride)))
    vector_ratio = simd.last_lane(powers)
    for i in range(0, pitch, LANES):
        seen = filtered.least + stride * (i + iota())
        factors = where_above(filtered.size - i - iota(), 0, seen * powers)
        powers *= vector_ratio
        for c in range(parts):
            store(out, c * pitch + i, factors * load(filtered.jets, c * pitch + i))
    start, stop = jets.support(out, pitch, cutoff) if pitch > LANES else (0, filtered.size)
    return Segment(filtered.least + stride * start, stride, start, stop - start, pitch)


@inline
def _convolve(
    prior: Segment, parts: int, f: Weights, h: Weights, cutoff: float, scratch: Scratch
) -> Segment:
    """For every E, put the sum over k in `scratch.combined` and f in `scratch.f_weights`."""
    least_new, start, size = weights.tabulate(scratch.h_weights, h, cutoff)
    low = prior.least + least_new
    f = weights.restrict(f, low, low + prior.stride * (prior.size - 1) + size - 1)
    least, at, length = weights.tabulate(scratch.f_weights, f, cutoff)
    out = Segment(least, 1, at, length, padded(length))
    check_capacity(parts * out.pitch)
    _accumulate(prior, 1, parts, Segment(least_new, 1, start, size, 0), out, False, scratch)
    return out


@in_place
def _convolve_strided(
    prior: Segment, parts: int, f: Weights, h: Weights, stride: int, cutoff: float, scratch: Scratch
) -> Segment:
    """Do as `_convolve` at a stride. A finer prior is split into phases of that stride."""
    least, spacing, start, size, pitch = prior
    f = weights.restrict(f, least + h.low, least + spacing * (size - 1) + h.high)
    first, at, length = weights.tabulate_strided(scratch.f_weights, f, f.mode, stride, cutoff)
    out, phases = Segment(first, stride, at, length, padded(length)), max(stride // spacing, 1)
    check_capacity(parts * out.pitch)
    needed = weights.restrict(h, first - spacing * size - least, first + stride * length - least)
    for phase in range(min(phases, size)):
        entries = (size - phase + phases - 1) // phases
        segment = Segment(least + spacing * phase, spacing * phases, start + phase, entries, pitch)
        least_new, begin, new_size = weights.tabulate_strided(
            scratch.h_weights, needed, first - segment.least, stride, cutoff
        )
        new = Segment(least_new, stride, begin, new_size, 0)
        _accumulate(segment, phases, parts, new, out, phase > 0, scratch)
    return out


@inline
def _accumulate(
    prior: Segment, skip: int, parts: int, new: Segment, out: Segment, adds: bool, scratch: Scratch
) -> None:
    """Set combined(E) to the sum of inputs(D) h(E - D) over every `skip`-th D, or add to it."""
    inputs, sums, pitch, width = scratch.inputs, scratch.combined, prior.pitch, out.pitch
    shift = prior.stride if out.stride == 1 else prior.stride // out.stride
    lag = out.least - prior.least - new.least
    lag = lag if out.stride == 1 else lag // out.stride
    for j in range(0, width, LANES):
        begin, end = lag + j - new.size + 1, lag + j + LANES
        if shift > 1:
            begin, end = -(-begin // shift), -(-end // shift)
        for c in range(0, parts, 2):
            value = load(sums, c * width + j) if adds else splat(0.0)
            derivative = load(sums, (c + 1) * width + j) if adds else splat(0.0)
            for i in range(max(begin, 0), min(end, prior.size)):
                h = load(scratch.h_weights, new.start + lag + j - i * shift)
                value += load_splat(inputs, c * pitch + prior.start + i * skip) * h
                derivative += load_splat(inputs, (c + 1) * pitch + prior.start + i * skip) * h
            store(sums, c * width + j, value)
            store(sums, (c + 1) * width + j, derivative)


@inline
def _truncate(
    sums: Segment, parts: int, next_parts: int, cutoff: float, scratch: Scratch, child: Filtered
) -> None:
    """Multiply by f, and copy what is above `cutoff` to the child. Its further parts are 0."""
    products, width = scratch.differences, sums.pitch
    for j in range(0, width, LANES):
        store(products, j, load(scratch.combined, j) * load(scratch.f_weights, sums.start + j))
    start, stop = jets.support(products, width, cutoff)
    child.least, child.size = sums.least + sums.stride * start, stop - start
    child.pitch = pitch = padded(child.size + 2)
    check_capacity((next_parts + 2) * pitch)
    for j in range(0, pitch, LANES):
        inside, factors = child.size - j - iota(), load(scratch.f_weights, sums.start + start + j)
        for c in range(parts):
            entries = factors * load(scratch.combined, c * width + start + j)
            store(child.jets, c * pitch + j, where_above(inside, 0, entries))
        for c in range(parts, next_parts):
            store(child.jets, c * pitch + j, splat(0.0))
