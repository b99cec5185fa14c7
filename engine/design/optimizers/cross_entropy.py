"""The cross-entropy optimiser of Pagendam and Pollett, with a beta proposal for each time."""

from collections.abc import Callable

import numpy as np

from engine.arrays import Floats

SAMPLES_PER_COUNT, USUAL_ROUNDS = 100, 40
_ELITE, _SMOOTHING, _SETTLED_VARIANCE, _MOST_ROUNDS = 0.1, 0.7, 1e-8, 300


def cross_entropy(
    heights: Callable[[Floats], Floats], n: int, random: np.random.Generator
) -> Floats:
    """Each round draws places, and moves the proposals' moments towards the best tenth's."""
    mean, variance, size = np.full(n, 0.5), np.full(n, 1 / 12), SAMPLES_PER_COUNT * n
    for _ in range(_MOST_ROUNDS):
        weight = np.maximum(mean * (1 - mean) / variance - 1, 1e-3)
        places = np.sort(random.beta(mean * weight, (1 - mean) * weight, (size, n)), axis=1)
        elite = places[np.argsort(-heights(places))[: int(_ELITE * size)]]
        # Spread about the old mean keeps a proposal from freezing while it is still moving.
        variance += _SMOOTHING * (((elite - mean) ** 2).mean(axis=0) + 1e-20 - variance)
        mean = (mean + _SMOOTHING * (elite.mean(axis=0) - mean)).clip(1e-9, 1 - 1e-9)
        if variance.max() < _SETTLED_VARIANCE:
            break
    best: Floats = elite[0]
    return best
