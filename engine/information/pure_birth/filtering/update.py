"""What is known of the number seen once a count has been read.

With E = D + k and a count y, the new belief is a convolution between two diagonal scalings,

    a(E) = f(E) sum over k of h(k) g(E - k) alpha(E - k)
    f(E) = (E - 1)! q^(E - y) / (E - y)!,   g(D) = D (1 - theta)^D,
    h(k) = theta^k p^(y - k) / (k! (y - k)!)

Scaling f, g and h by tau^-E, tau^D and tau^k changes nothing. With tau at the saddle point,
all three factors peak where their product does, and each can be cut on its own.
"""

import math
from typing import NamedTuple

from engine.arrays import Floats
from engine.compiled.jit import in_place, inline
from engine.compiled.simd import (
    PACK,
    if_above,
    last,
    load,
    pack,
    ramp,
    running_products,
    spread,
    store,
)
from engine.information.pure_birth.filtering import jets
from engine.information.pure_birth.filtering import weights as laws
from engine.information.pure_birth.filtering.filter_state import Belief, Scratch
from engine.information.pure_birth.filtering.hidden_chain import Count
from engine.information.pure_birth.filtering.jets import check_room, whole_packs
from engine.information.pure_birth.filtering.table import ROWS
from engine.information.pure_birth.filtering.weights import Law

# A weight costs twenty times as much at a stride as from its neighbour.
_LEAST_STRIDE = 4
_FAR = 1 << 60
_LEAST_EXCESS = 1e-12


class Reading(NamedTuple):
    """A count, by how much the mean of D exceeded it, and the relative chance to cut at."""

    value: int
    excess: float
    cut: float


class Run(NamedTuple):
    """`size` entries for `least`, `least + stride`, ..., from `start` in their buffer."""

    least: int
    stride: int
    start: int
    size: int


@inline
def prepare(count: Count, belief: Belief) -> None:
    """Give `belief` the derivatives of g, which are the same for every value of the count."""
    first = belief.least - belief.mode
    jets.tilt(belief.jets, count.lanes, belief.pitch, first, belief.stride, count.before)


@in_place
def update(
    count: Count,
    following: Count,
    parent: Belief,
    reading: Reading,
    scratch: Scratch,
    child: Belief,
) -> None:
    """From a prepared parent, the belief to be used at the `following` count."""
    (value, excess, cut), lanes = reading, count.lanes
    q, new_to_old = 1 - count.p, count.odds / ((1 + count.odds) * count.p)
    tau = _saddle(excess, value, q, new_to_old)
    earlier = _reweigh(parent, lanes, tau / (1 + count.odds), cut, scratch.plain)
    met = value / (1 + tau * new_to_old)
    child.mode, child.stride = max(2 * value + excess - met, value), 1
    spread_of_h = met * (1 - met / max(value, 1))
    spread_of_f = (child.mode - value + 1) * child.mode / (value + 1e-9)
    child.variance = 1 / (1 / (parent.variance + spread_of_h) + 1 / spread_of_f)

    f = Law(q / tau, 0, 1 - value, max(value, earlier.least), int(child.mode), _FAR)
    h = Law(-tau * new_to_old, -value, 1, 0, int(value - met), value)
    if child.mode > ROWS:
        depth, top = 2 - math.log(cut), earlier.least + earlier.stride * (earlier.size - 1)
        child.stride = _stride(child, following, depth)
        f = laws.near_mode(f, spread_of_f, child.mode / (value + 1e-9), depth)
        h = laws.near_mode(h, spread_of_h, 0.7, depth)
        h = laws.within(h, f.low - top, f.high - earlier.least)
    if child.stride == 1:
        later = _convolve(earlier, parent.pitch, lanes, f, h, cut, scratch)
    else:
        later = _convolve_strided(earlier, parent.pitch, lanes, f, h, child.stride, cut, scratch)
    _keep(later, lanes, following.lanes, cut, scratch, child)
    jets.tilt(child.jets, lanes, child.pitch, child.least - child.mode, child.stride, count.after)
    jets.normalise(child.jets, lanes, child.pitch)


@inline
def _saddle(excess: float, count: int, q: float, new_to_old: float) -> float:
    """The tau at which those seen again and those missed add up, on average, to D."""
    seen = count + excess
    square = seen * new_to_old
    linear = excess - q * new_to_old * (seen + count)
    # After nearly perfect recounts, an excess lost to rounding would send tau far past the saddle.
    linear = linear if abs(linear) > _LEAST_EXCESS else _LEAST_EXCESS
    root = math.sqrt(linear * linear + 4 * square * seen * q)
    return 2 * seen * q / (linear + root) if linear > 0 else (root - linear) / (2 * square)


@inline
def _stride(child: Belief, following: Count, depth: float) -> int:
    """The largest power of two at which the following count's sums over D are not aliased."""
    variance = 1 / (1 / child.variance + 1 / (following.grain * child.mode))
    stride = _LEAST_STRIDE
    while stride * stride * (depth + 5) < 1.5 * math.pi**2 * variance:
        stride *= 2
    return stride // 2 if stride > _LEAST_STRIDE else 1


@inline
def _reweigh(belief: Belief, lanes: int, ratio: float, cut: float, out: Floats) -> Run:
    """D ratio^D times the belief, and the run of it that is not below `cut`."""
    pitch, step = belief.pitch, ratio if belief.stride == 1 else ratio ** float(belief.stride)
    powers = running_products(pack(step))
    leap = last(powers)
    for i in range(0, pitch, PACK):
        seen = belief.least + belief.stride * (i + ramp())
        factors, powers = if_above(belief.size - i - ramp(), 0, seen * powers), powers * leap
        for c in range(lanes):
            store(out, c * pitch + i, factors * load(belief.jets, c * pitch + i))
    start, stop = jets.span(out, pitch, cut) if pitch > PACK else (0, belief.size)
    return Run(belief.least + belief.stride * start, belief.stride, start, stop - start)


@inline
def _convolve(
    earlier: Run, pitch: int, lanes: int, f: Law, h: Law, cut: float, scratch: Scratch
) -> Run:
    """The sum over k into `scratch.mixed`, and f into `scratch.old`, for every E."""
    least_new, start, size = laws.weigh(scratch.new, h, cut)
    low = earlier.least + least_new
    f = laws.within(f, low, low + earlier.stride * (earlier.size - 1) + size - 1)
    least, at, length = laws.weigh(scratch.old, f, cut)
    later, new = Run(least, 1, at, length), Run(least_new, 1, start, size)
    check_room(lanes * whole_packs(length))
    _accumulate(earlier, 1, pitch, lanes, new, later, False, scratch)
    return later


@in_place
def _convolve_strided(
    earlier: Run, pitch: int, lanes: int, f: Law, h: Law, stride: int, cut: float, scratch: Scratch
) -> Run:
    """As `_convolve`. A finer belief is taken in phases, each as coarse as the new one."""
    least, step, start, size = earlier
    f = laws.within(f, least + h.low, least + step * (size - 1) + h.high)
    first, at, length = laws.weigh_strided(scratch.old, f, f.mode, stride, cut)
    later, phases = Run(first, stride, at, length), max(stride // step, 1)
    check_room(lanes * whole_packs(length))
    needed = laws.within(h, first - step * size - least, first + stride * length - least)
    for phase in range(min(phases, size)):
        entries = (size - phase + phases - 1) // phases
        part = Run(least + step * phase, step * phases, start + phase, entries)
        least_new, begin, news = laws.weigh_strided(
            scratch.new, needed, first - part.least, stride, cut
        )
        new = Run(least_new, stride, begin, news)
        _accumulate(part, phases, pitch, lanes, new, later, phase > 0, scratch)
    return later


@inline
def _accumulate(
    earlier: Run,
    skip: int,
    pitch: int,
    lanes: int,
    new: Run,
    later: Run,
    is_begun: bool,
    scratch: Scratch,
) -> None:
    """mixed(E) += plain(D) new(E - D), over every `skip`-th entry of `plain`."""
    weights, out, width = scratch.plain, scratch.mixed, whole_packs(later.size)
    shift = earlier.stride if later.stride == 1 else earlier.stride // later.stride
    lag = later.least - earlier.least - new.least
    lag = lag if later.stride == 1 else lag // later.stride
    for j in range(0, width, PACK):
        begin, end = lag + j - new.size + 1, lag + j + PACK
        if shift > 1:
            begin, end = -(-begin // shift), -(-end // shift)
        for c in range(0, lanes, 2):
            value = load(out, c * width + j) if is_begun else pack(0.0)
            slope = load(out, (c + 1) * width + j) if is_begun else pack(0.0)
            for i in range(max(begin, 0), min(end, earlier.size)):
                chances = load(scratch.new, new.start + lag + j - i * shift)
                value += spread(weights, c * pitch + earlier.start + i * skip) * chances
                slope += spread(weights, (c + 1) * pitch + earlier.start + i * skip) * chances
            store(out, c * width + j, value)
            store(out, (c + 1) * width + j, slope)


@inline
def _keep(later: Run, lanes: int, wanted: int, cut: float, scratch: Scratch, child: Belief) -> None:
    """Multiply by f, and copy what is not below `cut`. Lanes not yet reached are 0."""
    sums, products, width = scratch.mixed, scratch.flowed, whole_packs(later.size)
    for j in range(0, width, PACK):
        store(products, j, load(sums, j) * load(scratch.old, later.start + j))
    start, stop = jets.span(products, width, cut)
    child.least, child.size = later.least + later.stride * start, stop - start
    child.pitch = pitch = whole_packs(child.size + 2)
    check_room((wanted + 2) * pitch)
    for j in range(0, pitch, PACK):
        inside, factors = child.size - j - ramp(), load(scratch.old, later.start + start + j)
        for c in range(lanes):
            entries = factors * load(sums, c * width + start + j)
            store(child.jets, c * pitch + j, if_above(inside, 0, entries))
        for c in range(lanes, wanted):
            store(child.jets, c * pitch + j, pack(0.0))
