"""The structs that describe one step of the filter and its distributions.

D is the number of founders plus the number of distinct newborns seen so far. See `hidden_chain`.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from popdesign.engine.information.pure_birth.filtering.jets import Buffer, Jet


class Step:
    """The constants of one step of the hidden chain, which ends with a count."""

    p: float
    odds: float  # theta / (1 - theta)
    expected: float  # the count has the mean D * expected
    variance: float  # and the variance D * variance
    resolution: float  # the step's probabilities vary with D on a scale of sqrt(D * resolution)
    remaining: float  # D * remaining is a generous guess of the information still to come
    cutoff_factor: float  # below 1 if rare events can dominate the gradient
    parts: int  # how many parts of a jet can be nonzero by this step
    is_last: int
    log_mean: Jet  # of `expected`
    # The derivatives of the log-likelihood gain D_(i-1) * score_before + D_i * score_after.
    score_before: Jet
    score_after: Jet


Chain: TypeAlias = Sequence[Step]


class Filtered:
    """The filtering distribution: jets of P(D = least + i * stride | the counts so far).

    The index i is below `size`. A wide distribution is smooth, so it is kept only at a stride.
    Each entry then stands for that many values of D.
    """

    least: int
    stride: int
    size: int
    pitch: int
    mode: float
    variance: float  # an approximation
    scale: float  # what the update multiplied it by to normalise it
    score: float  # and the derivative of the logarithm of its total before that
    jets: Buffer


class Predictive:
    """The predictive distribution: jets of the probability that the next count is each of `counts`.

    Where counts are skipped, an entry stands for its neighbours too. Before the last count, two
    extra parts follow the jets, for `means_given`. The size is a whole number of SIMD vectors.
    """

    size: int
    pitch: int
    cutoff: float  # smaller probabilities are left out
    rounding: float  # the relative error of a sum over the counts
    counts: Buffer
    jets: Buffer


class Observed(NamedTuple):
    """A count y with its `means_given`, and the relative probability to truncate at."""

    value: int
    excess: float
    mean: float
    cutoff: float


class Segment(NamedTuple):
    """`size` entries for `least`, `least + stride`, ..., which begin at `start` in a buffer."""

    least: int
    stride: int
    start: int
    size: int
    pitch: int  # between the parts, if the entries are jets


class Scratch:
    """Temporary buffers, which the prediction and the update both use."""

    inputs: Buffer
    differences: Buffer
    combined: Buffer
    f_weights: Buffer
    g_weights: Buffer
    h_weights: Buffer
    times: Jet
    nodes_left: float  # that a pruned traversal may still visit
