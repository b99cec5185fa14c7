"""Simulating each count from the one before it, for many sets of rates."""

import numpy as np

from engine.arrays import Floats, Integers
from engine.compiled.jit import entry_point


@entry_point
def simulate_pairs(
    random: np.random.Generator,
    birth: Floats,
    death: Floats,
    starts: Integers,
    gaps: Floats,
    most_events: int,
) -> Integers:
    """The ends, over [set of rates, pair]. A set that outruns its table or its events gets -1."""
    ends = np.empty((len(birth), len(starts)), np.int64)
    for row in range(len(birth)):
        events = 0
        for i in range(len(starts)):
            size, left = starts[i], gaps[i]
            while events < most_events:
                total = birth[row, size] + death[row, size]
                left -= random.standard_exponential() / total if total > 0 else np.inf
                if left <= 0:
                    break
                size += 2 * (random.random() * total < birth[row, size]) - 1
                events = events + 1 if 0 <= size < birth.shape[1] else most_events
            ends[row, i] = size if events < most_events else -1
    return ends
