"""A count sees each individual with chance p."""

from collections.abc import Sequence

import numpy as np

from engine.arrays import Floats, Integers


def log_detection(sizes: Integers, counts: Integers | int, p: float) -> Floats:
    """log Binomial(count | size, p)."""
    from scipy.special import gammaln, xlog1py, xlogy

    missed = np.maximum(sizes - counts, 0)
    ways = gammaln(sizes + 1) - gammaln(counts + 1) - gammaln(missed + 1)
    return np.where(counts <= sizes, ways + xlogy(counts, p) + xlog1py(missed, -p), -np.inf)


def detection_score(sizes: Integers, counts: Integers | int, p: float) -> Floats:
    """The derivative of `log_detection` in p."""
    return (counts - p * sizes) / (p * (1 - p))


def detection_table(sizes: Integers, counts: Integers, p: float, unknowns: Sequence[str]) -> Floats:
    """The chance of each count, and after it its derivative in each unknown."""
    chance = np.exp(log_detection(sizes, counts, p))
    slopes = (
        chance * (detection_score(sizes, counts, p) if name == "p" else 0) for name in unknowns
    )
    return np.array([chance, *slopes])
