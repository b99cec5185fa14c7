"""Binomial and negative binomial laws, built by ratios outward from the mode.

Nothing overflows, and no factorial costs digits.
"""

import numpy as np

from engine.arrays import Floats
from engine.jit import kernel


@kernel
def binomial(trials: int, odds: float, cut: float) -> tuple[int, Floats]:
    """The first value kept, and the weights from there on, the largest being 1."""
    chance = odds / (1 + odds)
    mode = min(int((trials + 1) * chance), trials)
    reach = _reach(trials * chance / (1 + odds), 1.0, cut)
    low, high = max(mode - reach, 0), min(mode + reach, trials)
    return unimodal(low, mode, high, -odds, -trials, 1, cut)


@kernel
def negative_binomial(shape: int, odds: float, cut: float) -> tuple[int, Floats]:
    """As `binomial`, for the law of mean shape * odds."""
    theta = odds / (1 + odds)
    mode = int((shape - 1) * odds)
    reach = _reach(shape * odds * (1 + odds), 1 + odds, cut)
    return unimodal(max(mode - reach, 0), mode, mode + reach, theta, shape, 1, cut)


@kernel
def unimodal(
    low: int, mode: int, high: int, factor: float, above: int, below: int, cut: float
) -> tuple[int, Floats]:
    """Weights on low..high with w(k + 1) / w(k) = factor (k + above) / (k + below).

    They are 1 at `mode`, and end on each side where they fall below `cut`.
    """
    weights = np.empty(high - low + 1)
    weights[mode - low] = weight = 1.0
    last = mode
    while last < high and weight > cut:
        weight *= factor * (last + above) / (last + below)
        last += 1
        weights[last - low] = weight
    first, weight = mode, 1.0
    while first > low and weight > cut:
        first -= 1
        weight *= (first + below) / (factor * (first + above))
        weights[first - low] = weight
    return first, weights[first - low : last - low + 1]


@kernel
def _reach(variance: float, scale: float, cut: float) -> int:
    """Bernstein's bound on how far from the mode the weights can exceed `cut`."""
    depth = 2 - np.log(cut)
    return int(np.sqrt(2 * variance * depth) + scale * depth) + 2
