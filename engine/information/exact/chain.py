"""The hidden chain: D, the founders plus the distinct newborns seen so far.

Given W ~ Gamma(x0, 1), births are a Poisson process of cumulative intensity W (e^t - 1), with
time in units of 1/lam. With q = 1 - p, u_0 = 0 and A_0 = 1,

    u_i = q u_(i-1) + e^(t_i) - e^(t_(i-1))      intensity of those not yet seen
    A_i = A_(i-1) + p u_i,      theta_i = p u_i / A_i

count i finds k ~ NegativeBinomial(D, theta_i) newcomers and reads Binomial(D, p) + k.
"""

from typing import NamedTuple

import numpy as np

from engine.arrays import Floats
from engine.information.exact import jets
from engine.jit import kernel


class Chain(NamedTuple):
    """One entry, or one jet, for each count."""

    p: float
    odds: Floats  # theta / (1 - theta)
    log_yield: Floats  # of p + odds, the mean count for each individual already seen
    before: Floats  # the log-likelihood gains D_(i-1) * before + D_i * after
    after: Floats
    worth: Floats  # a generous guess of the information for each individual seen before the count


@kernel
def build_chain(times: Floats, directions: Floats, p: float) -> Chain:
    """The chain for positive sorted `times`; each column of `directions` moves them."""
    n, width = len(times), 2 + 2 * directions.shape[1]
    odds, worth = np.empty(n), np.empty(n)
    log_yield, before, after = np.empty((n, width)), np.empty((n, width)), np.empty((n, width))
    unseen, seen, last_size = np.zeros(width), np.zeros(width), np.zeros(width)
    seen[0] = last_size[0] = 1.0
    complete_information = 0.0
    for i in range(n):
        size, log_seen = _mean_size(times[i], directions[i]), jets.log(seen)
        worth[i] = 1 / seen[0]
        gap = times[i] - times[i - 1] if i else times[i]
        unseen[0] = (1 - p) * unseen[0] + last_size[0] * np.expm1(gap)
        for c in range(1, width):
            unseen[c] = (1 - p) * unseen[c] + (size[c] - last_size[c])
        odds[i] = p * unseen[0] / seen[0]
        for c in range(width):
            seen[c] += p * unseen[c]
        log_unseen, log_now, log_size = jets.log(unseen), jets.log(seen), jets.log(size)
        for c in range(width):
            log_yield[i, c] = log_size[c] - log_seen[c]
            before[i, c] = log_seen[c] - log_unseen[c]
            after[i, c] = log_unseen[c] - log_now[c]
        complete_information += after[i, 1] ** 2 * p * unseen[0] * (1 + odds[i])
        last_size = size
    for i in range(n):
        worth[i] *= complete_information
    return Chain(p, odds, log_yield, before, after, worth)


@kernel
def _mean_size(time: float, moves: Floats) -> Floats:
    """The jet of e^t."""
    size = np.empty(2 + 2 * len(moves))
    size[0] = np.exp(time)
    size[1] = time * size[0]
    for j in range(len(moves)):
        size[2 + 2 * j] = moves[j] * size[0]
        size[3 + 2 * j] = moves[j] * (1 + time) * size[0]
    return size
