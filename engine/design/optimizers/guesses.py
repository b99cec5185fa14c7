"""The guesses from which local searches begin."""

import functools
import itertools
from collections.abc import Callable

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.design.schedules import spread_for_growth

_SAMPLES_PER_COUNT = 40  # more find narrower peaks, and cost more
_APART = 0.1  # closer guesses would mostly lead to the same optimum
_SPREAD = 1e-4  # between sampled times, so that only the ties made on purpose are ties


def tie_guesses(growth: float, n: int) -> list[Floats]:
    """For pure birth: every pattern of ties, with each group where a perfect count would be.

    Those with ties only at the end come first, since one of them nearly always wins. Then, as
    among those, the fewer distinct times the earlier.
    """
    return list(spread_for_growth(_pattern_fractions(n), growth))


@functools.cache
def _pattern_fractions(n: int) -> Floats:
    """A row for each pattern of ties, with its distinct times equally spaced."""
    patterns = sorted(
        itertools.product((0, 1), repeat=n - 1),
        key=lambda steps: ((0, 1) in itertools.pairwise(steps), sum(steps)),
    )
    groups = np.cumsum([(1, *steps) for steps in patterns], axis=1)
    return np.asarray(groups / groups[:, -1:])


def screened_guesses(
    values: Callable[[Floats], Floats], n: int, ties: bool, size: int = 0, most: int = 5
) -> list[Floats]:
    """The best of a fixed random sample: a few guesses without ties, and fewer with, far apart.

    The sample crowds towards each end by varying amounts, since a population may change far
    faster than the study lasts. No guess is pinned to the end, so the last time is free.
    """
    random, size = np.random.default_rng(0), size or _SAMPLES_PER_COUNT * n
    scaled = np.sort(random.random((size, n)) ** np.exp(random.normal(0, 1, (size, 1))), axis=1)
    scaled[1::4] *= 10 ** random.uniform(-3, 0, (len(scaled[1::4]), 1))
    scaled[random.random(size) < 0.6, -1] = 1
    scaled[0] = np.arange(1, n + 1) / n
    scaled = (1 - _SPREAD) * (scaled + _SPREAD * np.arange(1, n + 1)) / (1 + _SPREAD * n)
    tied = ties & (np.arange(size) % 3 == 2)
    for i in range(n - 2, -1, -1):
        joined = tied & (random.random(size) < 0.5)
        scaled[joined, i] = scaled[joined, i + 1]
    order = np.argsort(-values(scaled), kind="stable")
    scaled, tied = scaled[order], tied[order]
    return _far_apart(scaled[~tied], most - most // 2) + _far_apart(scaled[tied], most // 2)


def early_guess(values: Callable[[Floats], Floats], n: int) -> list[Floats]:
    """Equal spacing over the best first part of the study, unless the whole of it is better."""
    scaled, found = np.arange(1, n + 1) / n, []
    [best] = values(scaled[None])
    while (value := values((scaled := scaled / 2)[None])[0]) > best:
        found, best = [scaled], value
    return found


def _far_apart(ranked: Floats, most: int) -> list[Floats]:
    kept: list[Floats] = []
    while len(ranked) and len(kept) < most:
        kept.append(ranked[0])
        ranked = ranked[np.abs(ranked - ranked[0]).max(axis=1) > _APART]
    return kept
