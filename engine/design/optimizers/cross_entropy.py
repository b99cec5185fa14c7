"""The cross-entropy optimiser of Pagendam and Pollett, with a beta proposal for each time."""

from collections.abc import Callable

import numpy as np

from engine.arrays import Floats

# The elite share and the smoothing are the usual ones for the method. The rest are set by trial.
SAMPLES_PER_COUNT = 100
_ELITE, _SMOOTHING, _SETTLED_VARIANCE, _MOST_ROUNDS = 0.1, 0.7, 1e-8, 300
# A beta proposal can draw times too near 0 to compute with.
_EARLIEST = 1e-12


def cross_entropy(
    values: Callable[[Floats], Floats], n: int, random: np.random.Generator
) -> Floats:
    """Each round draws scaled times, and moves the proposals' moments towards the best tenth."""
    mean, variance, size = np.full(n, 0.5), np.full(n, 1 / 12), SAMPLES_PER_COUNT * n
    for _ in range(_MOST_ROUNDS):
        weight = np.maximum(mean * (1 - mean) / variance - 1, 1e-3)
        scaled = np.sort(random.beta(mean * weight, (1 - mean) * weight, (size, n)), axis=1)
        scaled = scaled.clip(_EARLIEST)
        elite = scaled[np.argsort(-values(scaled))[: int(_ELITE * size)]]
        # Spread about the old mean keeps a proposal from freezing while it is still moving.
        variance += _SMOOTHING * (((elite - mean) ** 2).mean(axis=0) + 1e-20 - variance)
        mean = (mean + _SMOOTHING * (elite.mean(axis=0) - mean)).clip(1e-9, 1 - 1e-9)
        if variance.max() < _SETTLED_VARIANCE:
            break
    best: Floats = elite[0]
    return best
