"""The update step in reverse, for a backward pass.

An adjoint is the gradient of the information in a distribution's two parts, alpha and alpha'. It
is laid out as those parts are. The times enter a step only through `Step.score_before` and
`Step.score_after`, which tilt its parent and its child. So the gradient in each of these is a
moment of a distribution with its adjoint.
"""

from typing import NamedTuple

from engine.arrays import Floats
from engine.compiled.jit import in_place, inline
from engine.compiled.simd import LANES, iota, load, reduce_sum, splat, store, where_above
from engine.information.pure_birth.filtering import convolution, transitions
from engine.information.pure_birth.filtering.nodes import Filtered, Observed, Scratch, Step
from engine.information.pure_birth.filtering.transitions import Transitions


class Update(NamedTuple):
    """The arguments of an `update` that has just been made."""

    step: Step
    next_step: Step
    parent: Filtered
    y: Observed
    table: Transitions
    scratch: Scratch
    child: Filtered


@in_place
def update_adjoint(
    made: Update, adjoint: Floats, in_mass: float, in_score: float, out: Floats, gradient: Floats
) -> None:
    """Add to `out` the adjoint of the prepared parent, and to `gradient` that of `score_after`.

    `adjoint` is the child's, and is overwritten. The information also changes by `in_mass` with the
    logarithm of the count's probability, and by `in_score` with the count's score.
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
