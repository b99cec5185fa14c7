"""The update step: the filtering distribution of D once a count has been read, and its reverse.

By Bayes' rule, the new distribution is proportional to the sum over D of alpha(D) J(D, E), where J
is the probability of the count together with the next state E. The derivatives of log J are linear
in D and in E, so they are added by tilting the parent and the child.

An adjoint is the gradient of the information in a distribution's two parts, alpha and alpha'. It
is laid out as those parts are. The times enter a step only through `Step.score_before` and
`Step.score_after`, which tilt its parent and its child. So the gradient in each of these is a
moment of a distribution with its adjoint.
"""

from typing import NamedTuple

from popdesign.engine.arrays import Floats
from popdesign.engine.compiled.jit import in_place, inline, shared
from popdesign.engine.compiled.simd import LANES, iota, load, reduce_sum, splat, store, where_above
from popdesign.engine.information.pure_birth.filtering import convolution, jets, nodes, transitions
from popdesign.engine.information.pure_birth.filtering.nodes import Filtered, Observed, Step
from popdesign.engine.information.pure_birth.filtering.transitions import Transitions


class Update(NamedTuple):
    """The arguments of an `update`."""

    step: Step
    next_step: Step
    parent: Filtered
    y: Observed
    table: Transitions
    scratch: nodes.Scratch
    child: Filtered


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
    scratch: nodes.Scratch,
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
    sums: nodes.Segment, values: Floats, parts: int, next_parts: int, cutoff: float, child: Filtered
) -> None:
    """Copy what is above `cutoff` to the child. Its further parts are 0."""
    start, stop = jets.support(values, jets.padded(sums.size), cutoff)
    child.least, child.stride = sums.least + sums.stride * start, sums.stride
    child.size = size = stop - start
    child.pitch = pitch = jets.padded(size + 2)
    jets.check_capacity((next_parts + 2) * pitch)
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


@in_place
def update_adjoint(
    made: Update, adjoint: Floats, in_mass: float, in_score: float, out: Floats, gradient: Floats
) -> None:
    """Add to `out` the adjoint of the prepared parent, and to `gradient` that of `score_after`.

    The update must have just been `made`. `adjoint` is the child's, and is overwritten. The
    information also changes by `in_mass` with the count's log probability, and by `in_score` with
    its score.
    """
    child, pitch, slope = made.child, made.child.pitch, made.step.score_after[1]
    masses = scores = moment = score_moment = splat(0.0)
    for i in range(0, pitch, LANES):
        value, derivative = load(child.jets, i), load(child.jets, pitch + i)
        masses += load(adjoint, i) * value + load(adjoint, pitch + i) * derivative
        scores += load(adjoint, pitch + i) * value
    in_mass, in_score = in_mass - reduce_sum(masses), in_score - reduce_sum(scores)
    for i in range(0, pitch, LANES):
        seen, inside = child.least + child.stride * (i + iota()), child.size - i - iota()
        first, second = load(adjoint, i) + in_mass, load(adjoint, pitch + i) + in_score
        moment += seen * (first * load(child.jets, i) + second * load(child.jets, pitch + i))
        score_moment += seen * second * load(child.jets, i)
        first += second * ((seen - child.mode) * slope - child.score)
        store(adjoint, i, where_above(inside, 0, child.scale * first))
        store(adjoint, pitch + i, where_above(inside, 0, child.scale * second))
    gradient[0] += reduce_sum(moment)
    gradient[1] += reduce_sum(score_moment)
    if transitions.are_tabulated(made.parent, made.y.value):
        _multiply_adjoint(made, adjoint, out)
    else:
        _convolve_adjoint(made, adjoint, out)


@inline
def prepare_adjoint(step: Step, prepared: Filtered, adjoint: Floats, gradient: Floats) -> None:
    """Undo `prepare` in an adjoint, and add to `gradient` that of `score_before`."""
    pitch, moment, score_moment = prepared.pitch, splat(0.0), splat(0.0)
    for i in range(0, pitch, LANES):
        seen = prepared.least + prepared.stride * (i + iota())
        first, second = load(adjoint, i), load(adjoint, pitch + i)
        moment += seen * (first * load(prepared.jets, i) + second * load(prepared.jets, pitch + i))
        score_moment += seen * second * load(prepared.jets, i)
        store(adjoint, i, first + second * (seen - prepared.mode) * step.score_before[1])
    gradient[0] += reduce_sum(moment)
    gradient[1] += reduce_sum(score_moment)


@inline
def _multiply_adjoint(made: Update, adjoint: Floats, out: Floats) -> None:
    parent, child, count = made.parent, made.child, made.y.value
    for j in range(0, child.size, LANES):
        first, stop = transitions.sources(parent, count, child.least + j)
        for i in range(first, stop):
            entries = transitions.joint(made.table, parent.least + i, count, child.least + j)
            out[i] += reduce_sum(entries * load(adjoint, j))
            out[parent.pitch + i] += reduce_sum(entries * load(adjoint, child.pitch + j))


@inline
def _convolve_adjoint(made: Update, adjoint: Floats, out: Floats) -> None:
    step, next_step, parent, y, _, scratch, child = made
    factors = convolution.factorise(step, next_step, parent, y, scratch, child)
    offset = (child.least - factors.f.least) // child.stride
    for phase in range(factors.phases):
        prior, h, skip = convolution.phase_of(factors, phase, y.cutoff, scratch)
        for j in range(0, child.size, LANES):
            first, stop, at, shift = convolution.sources(prior, h, factors.f, offset + j)
            f = load(scratch.f_weights, factors.f.start + offset + j)
            f = where_above(child.size - j - iota(), 0, f)
            values, derivatives = f * load(adjoint, j), f * load(adjoint, child.pitch + j)
            for i in range(first, stop):
                source = prior.start + i * skip
                entries = scratch.g_weights[source] * load(scratch.h_weights, at - i * shift)
                out[source] += reduce_sum(entries * values)
                out[parent.pitch + source] += reduce_sum(entries * derivatives)
