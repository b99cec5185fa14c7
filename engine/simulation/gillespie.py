"""Gillespie's algorithm: exact simulation, event by event, from tables of the rates."""

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.compiled.jit import entry_point, inline

# The path, the next visit, the size and the time.
State = tuple[int, int, int, float]


@entry_point
def advance_paths(
    random: np.random.Generator,
    birth: Floats,
    total: Floats,
    starts: Integers,
    times: Floats,
    sizes: Integers,
    state: State,
    most_events: int,
    log: Floats,
) -> tuple[State, int]:
    """Fill `sizes[path, visit]` onward from a state, and count the events.

    Stops early after `most_events`, or at a size beyond the tables; waiting times have no
    memory, so going on from the state returned is exact. If `log` has rows, each event's time
    and new size go there.
    """
    return _advance(random, birth, total, starts, times, sizes, state, most_events, log)


@entry_point
def simulate_pairs(
    random: np.random.Generator,
    birth: Floats,
    total: Floats,
    starts: Integers,
    gaps: Floats,
    most_events: int,
) -> Integers:
    """The ends, over [set of rates, pair]. A set that outruns its table or its events gets -1."""
    ends, end = np.empty((len(birth), len(starts)), np.int64), np.empty((1, 1), np.int64)
    time, log = np.empty(1), np.empty((0, 2))
    for row in range(len(birth)):
        left, up, either = most_events, birth[row], total[row]
        for i in range(len(starts)):
            time[0], begun = gaps[i], (0, 0, starts[i], 0.0)
            state, events = _advance(random, up, either, starts, time, end, begun, left, log)
            ends[row, i], left = (end[0, 0], left - events) if state[0] else (-1, 0)
    return ends


@inline
def _advance(
    random: np.random.Generator,
    birth: Floats,
    total: Floats,
    starts: Integers,
    times: Floats,
    sizes: Integers,
    state: State,
    most_events: int,
    log: Floats,
) -> tuple[State, int]:
    path, visit, size, now = state
    events = 0
    while path < len(sizes) and size < len(total) and events < most_events:
        now += random.standard_exponential() / total[size] if total[size] > 0 else np.inf
        while visit < len(times) and times[visit] < now:
            sizes[path, visit] = size
            visit += 1
        if visit == len(times):
            path, visit, size, now = path + 1, 0, starts[min(path + 1, len(starts) - 1)], 0.0
            continue
        size += 2 * (random.random() * total[size] < birth[size]) - 1
        if len(log):
            log[events, 0], log[events, 1] = now, size
        events += 1
    return (path, visit, size, now), events
