"""The hidden Markov chain D: the founders plus the distinct newborns seen so far.

The filter tracks D in place of the population, because given the counts D has a short range.
Given W ~ Gamma(x0, 1), births are a Poisson process of cumulative intensity W (e^t - 1), with
time in units of 1/lam. With q = 1 - p, u_0 = 0 and A_0 = 1, let

    u_i = q u_(i-1) + e^(t_i) - e^(t_(i-1)),      the intensity of those not yet seen,
    A_i = A_(i-1) + p u_i,      theta_i = p u_i / A_i.

Then count i finds k ~ NegativeBinomial(D, theta_i) newcomers, and reads Binomial(D, p) + k.
"""

import math
from collections.abc import Sequence

from popdesign.engine.arrays import Floats
from popdesign.engine.compiled.jit import as_written, in_place, inline, shared, simd_entry_point
from popdesign.engine.information.pure_birth.filtering.nodes import Chain, Scratch, Step

# Tails are long and their scores are large, so those that are cut off at a probability c are
# charged this many times c times the information that remains.
TAIL_COST = 2000.0
TAIL_SHARE = 0.1  # of a tolerance: more shortens the distributions, and leaves less for the rest
_LOOSEST_CUTOFF = 1e-4  # however little a node matters
_FEW_FOUNDERS = 100  # with more, a gradient needs lower cutoffs
# Where the derivative of log(odds) in a time, times the length of the study, exceeds this, rare
# events matter to the gradient and cutoffs are lowered in proportion.
_STEEP = 50.0
_LEAST_UNSEEN = 1e-60  # keeps the share that is still unseen after many recounts from underflowing


@simd_entry_point
def make_chain(
    chain: Chain,
    times: Floats,
    directions: Floats,
    p: float,
    is_open: bool,
    scratches: Sequence[Scratch],
) -> None:
    """`build_chain` for Python, with every direction."""
    build_chain(chain, times, directions, 1 + directions.shape[1], p, is_open, scratches[0])


@shared
def build_chain(
    chain: Chain,
    times: Floats,
    directions: Floats,
    width: int,
    p: float,
    is_open: bool,
    scratch: Scratch,
) -> None:
    """Fill in the steps for positive sorted times, which `width - 1` columns of directions shift.

    In an open chain, even the last count is followed by an update.
    """
    parts = 2 * width
    size, unseen = scratch.inputs[:parts], scratch.differences[:parts]
    seen, log_seen = scratch.combined[:parts], scratch.f_weights[:parts]
    for c in range(parts):
        unseen[c] = seen[c] = log_seen[c] = 0.0
    seen[0] = 1.0
    complete_information, steepest, nonzero_parts = 0.0, _STEEP, 2
    for i in range(len(times)):
        step = chain[i]
        _mean_size(size, times[i], directions[i])
        _advance_unseen(unseen, 1 - p, times, directions, i)
        for c in range(2, parts, 2):
            nonzero_parts = max(nonzero_parts, c + 2) if size[c] else nonzero_parts
        step.remaining, step.parts = 1 / seen[0], nonzero_parts
        step.is_last = i == len(times) - 1 and not is_open
        _set_moments(step, p, p * unseen[0] / seen[0])
        _log_derivatives(step.log_mean[:], size)
        _log_derivatives(step.score_after[:], unseen)
        for c in range(parts):
            step.log_mean[c] -= log_seen[c]
            step.score_before[c] = log_seen[c] - step.score_after[c]
            seen[c] += p * unseen[c]
        _log_derivatives(log_seen, seen)
        for c in range(parts):
            step.score_after[c] -= log_seen[c]
        complete_information += step.score_after[1] ** 2 * p * unseen[0] * (1 + step.odds)
        for c in range(2, parts, 2):
            steepest = max(steepest, abs(step.score_before[c]) * times[-1])
    for i in range(len(times)):
        chain[i].remaining *= complete_information
        chain[i].cutoff_factor = _STEEP / steepest


@inline
def tail_cutoff(step: Step, tolerance: float, seen: float) -> float:
    """Return the probability at which the tails of a node with D near `seen` use their share."""
    return min(TAIL_SHARE / TAIL_COST * tolerance / (1 + seen * step.remaining), _LOOSEST_CUTOFF)


def gradient_factor(x0: float) -> float:
    """Return the factor that lowers the cutoffs of a traversal with a gradient.

    The gradient is a covariance of R with scores that grow like the root of the population, and
    those magnify the noise that cut tails leave in R.
    """
    return 1 / math.sqrt(1 + x0 / _FEW_FOUNDERS)


@in_place
def _set_moments(step: Step, p: float, odds: float) -> None:
    step.p, step.odds = p, odds
    step.expected, step.variance = p + odds, odds * (1 + odds) + p * (1 - p)
    step.resolution = step.variance / step.expected**2
    if not step.is_last:
        step.resolution = min(step.resolution, p * odds / step.expected)


@as_written
def _advance_unseen(unseen: Floats, q: float, times: Floats, directions: Floats, i: int) -> None:
    """Turn the jet of u_(i-1) into that of u_i. A tie adds exactly nothing to it."""
    time, earlier = times[i], times[i - 1] if i else 0.0
    gap, size = time - earlier, math.exp(earlier)
    births = size * math.expm1(gap)
    unseen[0] = max(q * unseen[0] + births, _LEAST_UNSEEN * size)
    unseen[1] = q * unseen[1] + (time * births + gap * size)
    for j in range(len(unseen) // 2 - 1):
        shift, c = directions[i, j], 2 + 2 * j
        widening = size * (shift - (directions[i - 1, j] if i else 0.0))
        unseen[c] = q * unseen[c] + (shift * births + widening)
        mixed = shift * ((1 + time) * births + gap * size) + (1 + earlier) * widening
        unseen[c + 1] = q * unseen[c + 1] + mixed


@in_place
def _mean_size(size: Floats, time: float, shifts: Floats) -> None:
    """Set the jet of e^t."""
    size[0] = math.exp(time)
    size[1] = time * size[0]
    for j in range(len(size) // 2 - 1):
        size[2 + 2 * j] = shifts[j] * size[0]
        size[3 + 2 * j] = shifts[j] * (1 + time) * size[0]


@in_place
def _log_derivatives(out: Floats, jet: Floats) -> None:
    """Set the derivatives of log(x) from the jet of x. The value is never needed."""
    for c in range(1, len(jet)):
        out[c] = jet[c] / jet[0]
    for c in range(2, len(jet), 2):
        out[c + 1] -= out[1] * out[c]
