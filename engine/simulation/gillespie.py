"""Exact simulation, one event at a time, from tables of the rates."""

import numpy as np

from engine.arrays import Floats, Integers
from engine.compiled.jit import entry_point


@entry_point
def advance_paths(
    random: np.random.Generator,
    birth: Floats,
    total: Floats,
    starts: Integers,
    times: Floats,
    sizes: Integers,
    state: tuple[int, int, int, float],
    most_events: int,
    log: Floats,
) -> tuple[tuple[int, int, int, float], int]:
    """Fill `sizes[path, visit]` onward from a state (path, visit, size, time).

    Stops early after `most_events`, or at a size beyond the tables; waiting times have no
    memory, so going on from the state returned is exact. If `log` has rows, each event's time
    and new size go there. Also returns the number of events.
    """
    path, visit, size, now = state
    events = 0
    while path < len(sizes) and size < len(total) and events < most_events:
        now += random.standard_exponential() / total[size] if total[size] > 0 else np.inf
        while visit < len(times) and times[visit] < now:
            sizes[path, visit] = size
            visit += 1
        if visit == len(times):
            path, visit, size, now = path + 1, 0, starts[(path + 1) % len(starts)], 0.0
            continue
        size += 2 * (random.random() * total[size] < birth[size]) - 1
        if len(log):
            log[events, 0], log[events, 1] = now, size
        events += 1
    return (path, visit, size, now), events
