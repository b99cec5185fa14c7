"""The update step: the filtering distribution of D once a count has been read.

By Bayes' rule, the new distribution is proportional to the sum over D of alpha(D) J(D, E), where J
is the probability of the count together with the next state E. The derivatives of log J are linear
in D and in E, so they are added by tilting the parent and the child.
"""

from engine.arrays import Floats
from engine.compiled.jit import inline, shared
from engine.compiled.simd import LANES, iota, load, reduce_sum, splat, store, where_above
from engine.information.pure_birth.filtering import convolution, jets, transitions
from engine.information.pure_birth.filtering.jets import check_capacity, padded
from engine.information.pure_birth.filtering.nodes import Filtered, Observed, Scratch, Segment, Step
from engine.information.pure_birth.filtering.transitions import Transitions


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
    """Add the derivatives in D to a parent. They are the same for every value of the count."""
    _tilt(filtered, step.parts, step.score_before)


@shared
def update(
    step: Step,
    next_step: Step,
    parent: Filtered,
    y: Observed,
    table: Transitions,
    scratch: Scratch,
    child: Filtered,
) -> None:
    """Condition a prepared parent on a count, in the form that `next_step` needs."""
    is_small = transitions.are_tabulated(parent, y.value)
    if is_small:
        sums = transitions.multiply(step, table, parent, y.value, y.cutoff, scratch.combined)
    else:
        factors = convolution.factorise(step, next_step, parent, y, scratch, child)
        sums = convolution.convolve(factors, step.parts, y.cutoff, scratch)
    _truncate(sums, scratch.combined, step.parts, next_step.parts, y.cutoff, child)
    if is_small:
        child.mode = y.mean
        child.variance = 0.0 if next_step.is_last else _variance(child)
    _tilt(child, step.parts, step.score_after)
    child.scale, child.score = jets.normalise(child.jets, step.parts, child.pitch)


@inline
def _tilt(filtered: Filtered, parts: int, score: Floats) -> None:
    first = filtered.least - filtered.mode
    jets.tilt(filtered.jets, parts, filtered.pitch, first, filtered.stride, score)


@inline
def _truncate(
    sums: Segment, values: Floats, parts: int, next_parts: int, cutoff: float, child: Filtered
) -> None:
    """Copy what is above `cutoff` to the child. Its further parts are 0."""
    start, stop = jets.support(values, padded(sums.size), cutoff)
    child.least, child.stride = sums.least + sums.stride * start, sums.stride
    child.size = size = stop - start
    child.pitch = pitch = padded(size + 2)
    check_capacity((next_parts + 2) * pitch)
    for j in range(0, pitch, LANES):
        for c in range(parts):
            entries = load(values, c * sums.pitch + start + j)
            store(child.jets, c * pitch + j, where_above(size - j - iota(), 0, entries))
        for c in range(parts, next_parts):
            store(child.jets, c * pitch + j, splat(0.0))


@inline
def _variance(child: Filtered) -> float:
    total = squares = splat(0.0)
    for i in range(0, child.pitch, LANES):
        x, value = child.least - child.mode + i + iota(), load(child.jets, i)
        total, squares = total + value, squares + value * x * x
    return max(reduce_sum(squares) / reduce_sum(total), 1e-9)
