"""What is known of the number seen once a count has been read.

With E = D + k and a count y, the new belief is a convolution between two diagonal scalings,

    a(E) = f(E) sum over k of h(k) g(E - k) alpha(E - k)
    f(E) = (E - 1)! q^(E - y) / (E - y)!,   g(D) = D (1 - theta)^D,
    h(k) = theta^k p^(y - k) / (k! (y - k)!)

Scaling f, g and h by tau^-E, tau^D and tau^k changes nothing. With tau at the saddle point,
all three factors peak where their product does, and each can be cut on its own.
"""

import numpy as np

from engine.arrays import Floats
from engine.information.exact import jets
from engine.information.exact.chain import Chain
from engine.information.exact.laws import binomial, unimodal
from engine.information.exact.vectors import add_scaled, span_above
from engine.jit import kernel


@kernel
def prepare(chain: Chain, level: int, belief: Floats) -> None:
    """Give `belief` the derivatives of g, which are the same for every count."""
    jets.tilt(belief, chain.before[level])


@kernel
def update(
    chain: Chain,
    level: int,
    least: int,
    belief: Floats,
    count: int,
    earlier_mean: float,
    cut: float,
) -> tuple[int, Floats]:
    """The least D and the belief after `count`, from a prepared one and E[D | count]."""
    p, odds, width = chain.p, chain.odds[level], belief.shape[1]
    new_to_old = odds / ((1 + odds) * p)
    tau = _saddle(earlier_mean, count, 1 - p, new_to_old)
    least, earlier = _reweigh(least, belief, tau / (1 + odds), cut)
    size = len(earlier) // width
    least_new, new = binomial(count, tau * new_to_old, cut)
    low, high = max(least + least_new, count), least + least_new + size + len(new) - 2
    high = max(low, high)
    mode = min(max(int(earlier_mean + count - count / (1 + tau * new_to_old)), low), high)
    first, later = unimodal(low, mode, high, (1 - p) / tau, 0, 1 - count, cut)

    flat = np.zeros(len(later) * width)
    for k in range(len(new)):
        lag = least + least_new + k - first
        begin, end = max(0, -lag), min(size, len(later) - lag)
        add_scaled(
            flat, (begin + lag) * width, new[k], earlier, begin * width, (end - begin) * width
        )
    updated = flat.reshape(len(later), width)
    for i in range(len(later)):
        for c in range(width):
            updated[i, c] *= later[i]

    start, stop = span_above(updated[:, 0], cut)
    updated = updated[start:stop]
    jets.tilt(updated, chain.after[level])
    jets.normalise(updated)
    return first + start, updated


@kernel
def _saddle(seen: float, count: int, q: float, new_to_old: float) -> float:
    """The tau at which those seen again and those missed add up, on average, to `seen`."""
    square = seen * new_to_old
    linear = seen * (1 - q * new_to_old) - count * (1 + q * new_to_old)
    root = np.sqrt(linear**2 + 4 * square * seen * q)
    return float(2 * seen * q / (linear + root) if linear > 0 else (root - linear) / (2 * square))


@kernel
def _reweigh(least: int, belief: Floats, ratio: float, cut: float) -> tuple[int, Floats]:
    """D ratio^D times the belief, flattened, without the ends that fall below `cut`."""
    size, width = belief.shape
    factors, products = np.empty(size), np.empty(size)
    power = ratio ** -(size / 2)
    for i in range(size):
        factors[i] = (least + i) * power
        products[i] = factors[i] * belief[i, 0]
        power *= ratio
    start, stop = span_above(products, cut)
    flat = np.empty((stop - start) * width)
    for i in range(start, stop):
        for c in range(width):
            flat[(i - start) * width + c] = factors[i] * belief[i, c]
    return least + start, flat
