"""A node: what the counts so far say of D, and of the next count."""

from engine.compiled.jit import inline
from engine.compiled.simd import PACK, pack, store
from engine.information.pure_birth.filtering.jets import Buffer

# A tail that is cut at a chance of c holds less than this many times c of a node's worth:
# it is long, and its scores are large.
TAIL_COST = 2000.0
TAIL_SHARE = 0.1


class Belief:
    """The jets of P(D = least + i * stride | the counts so far), for i below `size`.

    A wide belief is smooth, so it is kept only at a stride; each entry then stands for that many.
    """

    least: int
    stride: int
    size: int
    pitch: int
    mode: float
    variance: float  # roughly
    jets: Buffer


class Prediction:
    """The jets of the chance of each of `counts`, or of all the counts that it stands for.

    Before the last count, two lanes follow them, from which `means` works.
    """

    size: int
    pitch: int
    cut: float  # a chance below this is left out
    rounding: float  # the relative error of what is summed over the counts
    counts: Buffer
    jets: Buffer


class Scratch:
    """Room for one step's work."""

    plain: Buffer
    flowed: Buffer
    mixed: Buffer
    old: Buffer
    new: Buffer


@inline
def found(belief: Belief, x0: int, lanes: int) -> None:
    """The belief at time 0."""
    belief.least, belief.stride, belief.size, belief.pitch = x0, 1, 1, PACK
    belief.mode, belief.variance = x0, 1e-9
    for c in range(lanes):
        store(belief.jets, c * PACK, pack(0.0))
    belief.jets[0] = 1.0


@inline
def tail_cut(tolerance: float, worth: float) -> float:
    """The chance at which a node's tails cost their share of its tolerance."""
    return min(TAIL_SHARE / TAIL_COST * tolerance / (1 + worth), 1e-4)
