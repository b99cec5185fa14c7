"""Exact paths by Gillespie's algorithm, within limits on their size and their events."""

from collections.abc import Iterator

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.errors import TooCostlyError
from popdesign.engine.markov.truncation import truncated_rates
from popdesign.engine.models.base import Model

LARGEST_EXACT = 10_000_000  # a limit on the memory of the tables of rates
MOST_EVENTS = 1_000_000_000  # a limit on the wait
MOST_LOGGED = 10_000_000  # a limit on the memory of a record of every event
# The kernel returns to Python after this many events, which take some milliseconds.
_SLICE = 1_000_000


def exact_paths(
    model: Model, starts: Integers, times: Floats, random: np.random.Generator
) -> Integers:
    """Sizes by path and time."""
    sizes = np.empty((len(starts), len(times)), np.int64)
    for _ in run_events(model, starts, times, sizes, random, logged=False):
        pass
    return sizes


def run_events(
    model: Model,
    starts: Integers,
    times: Floats,
    sizes: Integers,
    random: np.random.Generator,
    logged: bool,
) -> Iterator[Floats]:
    """Fill `sizes` in slices, between which the tables grow and Ctrl-C is heard."""
    from popdesign.engine.simulation.gillespie import advance_paths

    state, all_events, birth, total = (0, 0, int(starts[0]), 0.0), 0, np.empty(0), np.empty(0)
    log, most = np.empty((_SLICE if logged else 0, 2)), MOST_LOGGED if logged else MOST_EVENTS
    while state[0] < len(sizes):
        _, _, size, now = state
        if size > LARGEST_EXACT or all_events > most:
            passes = f"passes {LARGEST_EXACT:,} at time {now:.3g}"
            reason = passes if size > LARGEST_EXACT else f"needs over {most:,} events"
            raise TooCostlyError(
                f"{model!r} {reason}. Simulate a shorter time or fewer paths, or use method "
                "'tau-leaping'."
            )
        if size >= len(birth):
            birth, death = truncated_rates(model, min(2 * size + 63, LARGEST_EXACT))
            total = birth + death
        state, events = advance_paths(
            random, birth, total, starts, times, sizes, state, _SLICE, log
        )
        all_events += events
        yield log[:events]
