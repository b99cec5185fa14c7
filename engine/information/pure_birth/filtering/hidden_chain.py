"""The hidden chain: D, the founders plus the distinct newborns seen so far.

Given W ~ Gamma(x0, 1), births are a Poisson process of cumulative intensity W (e^t - 1), with
time in units of 1/lam. With q = 1 - p, u_0 = 0 and A_0 = 1,

    u_i = q u_(i-1) + e^(t_i) - e^(t_(i-1))      intensity of those not yet seen
    A_i = A_(i-1) + p u_i,      theta_i = p u_i / A_i

count i finds k ~ NegativeBinomial(D, theta_i) newcomers and reads Binomial(D, p) + k.
"""

import math
from collections.abc import Sequence
from typing import Annotated, TypeAlias

import numpy as np

from engine.arrays import Floats
from engine.compiled.jit import as_written, entry_point, in_place
from engine.information.pure_birth.filtering.jets import MOST_LANES

Jet: TypeAlias = Annotated[Floats, MOST_LANES]
# The share that is still unseen after many recounts must not underflow.
_FEWEST = 1e-60
# A slope of log(odds), over the length of the study, up to which no rare event matters.
_GENTLE = 50.0


class Count:
    """One step of the chain. The count's moments are for each individual seen before it."""

    p: float
    odds: float  # theta / (1 - theta)
    expected: float
    variance: float
    grain: float  # the variance in D over which this count's terms vary
    worth: float  # a generous guess of the information still to come
    rarity: float  # events as rare as this can still rule the slopes
    lanes: int  # those of a jet that the times so far have reached
    is_last: int
    log_yield: Jet  # of `expected`
    before: Jet  # the log-likelihood gains D_(i-1) * before + D_i * after
    after: Jet


Chain: TypeAlias = Sequence[Count]


@entry_point
def build_chain(chain: Chain, times: Floats, directions: Floats, p: float) -> None:
    """Fill in the chain for positive sorted `times`; each column of `directions` moves them."""
    lanes = 2 + 2 * directions.shape[1]
    size, unseen, seen, log_seen = np.zeros((4, lanes))
    seen[0] = 1.0
    complete_information, steepest, reached = 0.0, _GENTLE, 2
    for i in range(len(times)):
        count = chain[i]
        _mean_size(size, times[i], directions[i])
        _advance_unseen(unseen, 1 - p, times, directions, i)
        for c in range(2, lanes, 2):
            reached = max(reached, c + 2) if size[c] else reached
        count.worth, count.lanes, count.is_last = 1 / seen[0], reached, i == len(times) - 1
        _set_moments(count, p, p * unseen[0] / seen[0])
        _log(count.log_yield, size)
        _log(count.after, unseen)
        for c in range(lanes):
            count.log_yield[c] -= log_seen[c]
            count.before[c] = log_seen[c] - count.after[c]
            seen[c] += p * unseen[c]
        _log(log_seen, seen)
        for c in range(lanes):
            count.after[c] -= log_seen[c]
        complete_information += count.after[1] ** 2 * p * unseen[0] * (1 + count.odds)
        for c in range(2, lanes, 2):
            steepest = max(steepest, abs(count.before[c]) * times[-1])
    for i in range(len(times)):
        chain[i].worth *= complete_information
        chain[i].rarity = _GENTLE / steepest


@in_place
def _set_moments(count: Count, p: float, odds: float) -> None:
    count.p, count.odds = p, odds
    count.expected, count.variance = p + odds, odds * (1 + odds) + p * (1 - p)
    count.grain = count.variance / count.expected**2
    if not count.is_last:
        count.grain = min(count.grain, p * odds / count.expected)


@as_written
def _advance_unseen(unseen: Floats, q: float, times: Floats, directions: Floats, i: int) -> None:
    """The jet of u_i from that of u_(i-1). A tie adds exactly nothing to it."""
    time, earlier = times[i], times[i - 1] if i else 0.0
    gap, size = time - earlier, math.exp(earlier)
    births = size * math.expm1(gap)
    unseen[0] = max(q * unseen[0] + births, _FEWEST * size)
    unseen[1] = q * unseen[1] + (time * births + gap * size)
    for j in range(directions.shape[1]):
        move, c = directions[i, j], 2 + 2 * j
        parting = size * (move - (directions[i - 1, j] if i else 0.0))
        unseen[c] = q * unseen[c] + (move * births + parting)
        gain = move * ((1 + time) * births + gap * size) + (1 + earlier) * parting
        unseen[c + 1] = q * unseen[c + 1] + gain


@in_place
def _mean_size(size: Floats, time: float, moves: Floats) -> None:
    """The jet of e^t."""
    size[0] = math.exp(time)
    size[1] = time * size[0]
    for j in range(len(moves)):
        size[2 + 2 * j] = moves[j] * size[0]
        size[3 + 2 * j] = moves[j] * (1 + time) * size[0]


@in_place
def _log(out: Floats, jet: Floats) -> None:
    """The derivatives of log(x). Its value is never needed."""
    for c in range(1, len(jet)):
        out[c] = jet[c] / jet[0]
    for c in range(2, len(jet), 2):
        out[c + 1] -= out[1] * out[c]
