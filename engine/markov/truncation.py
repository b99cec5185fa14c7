"""Where to cut off a chain whose sizes have no bound."""

import functools
import math

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.errors import TooCostlyError
from popdesign.engine.markov.generator import transition_matrix
from popdesign.engine.models import Model
from popdesign.engine.observation import SizeDistribution
from popdesign.engine.observation.series import CountPairs
from popdesign.engine.study.segments import Timeline

MOST_STATES = 1500  # a product of dense matrices of this size takes about a second
MOST_SIZE = 300_000  # arrays over every size up to this one take some tens of megabytes
_STATES = (1000, 400, 120)  # the search for a range takes the first of these that is quick
_MOST_STEPS = 2e7  # states × steps in about 20 ms; a stiffer chain takes dense matrices


def truncated_rates(model: Model, cap: float, *, reflecting: bool = False) -> tuple[Floats, Floats]:
    """The rates at the sizes up to a cap. A birth there ends the path, or else is prevented."""
    (birth,), (death,) = model.rate_table(np.arange(min(cap, model.largest) + 1.0))
    birth[-1] *= not reflecting
    return birth, death


def size_range(timeline: Timeline, horizon: float, probability: float) -> tuple[int, int] | None:
    """The sizes outside which the population lies with less than this probability, at any time.

    Returns None if it may pass `MOST_SIZE`, or its events are too many to follow.
    """
    stages = tuple((segment.model, time) for segment, time in timeline.stages(horizon))
    initial, largest = timeline.initial, stages[0][0].largest
    x0, (least, most) = initial.moments[0], initial.plausible_range(1.3, largest)
    margin = 10 + int(3 * math.sqrt(x0))
    top = 4 * (int(most) + margin)
    while top < 8 * MOST_SIZE:
        with np.errstate(all="ignore"):
            sizes, probabilities = _marginals(stages, initial, int(min(top, largest)))
        if not (np.abs(probabilities.sum(axis=1) - 1) < 0.5).all():  # lost to rounding
            return None
        above = np.cumsum(probabilities[:, ::-1], axis=1).max(axis=0)[::-1]
        high = max(sizes[above >= probability].max(), most + margin)
        if high < 0.8 * top or top >= largest:
            below = np.cumsum(probabilities, axis=1).max(axis=0)
            low = min(sizes[below >= probability].min(), least - margin)
            high = int(min(high + 2, largest))
            return (max(int(low) - 2, 0), high) if high <= MOST_SIZE else None
        top *= 2 if above[-1] < 1e-3 else 6
    return None


@functools.lru_cache(maxsize=16)
def _marginals(
    stages: tuple[tuple[Model, float], ...], initial: SizeDistribution, top: int
) -> tuple[Integers, Floats]:
    """Sizes up to `top`, and their probabilities at times that cover each stage of the study."""
    from popdesign.engine.markov.uniformisation import propagate

    for states in _STATES:
        sizes = np.unique(np.rint(np.linspace(0, top ** (1 / 3), states) ** 3)).astype(np.int64)
        if top < states:
            sizes = np.arange(top + 1)
        chains = [(*_jump_rates(model, sizes), time) for model, time in stages]
        events = [(up + down).max() * time for up, down, time in chains]
        if is_quick := sum(events) * len(sizes) <= _MOST_STEPS:
            break
    least, most = initial.plausible_range(1.3, top)
    start = np.arange(least, most + 1)
    found = [np.bincount(sizes.searchsorted(start), initial.pmf(start), len(sizes)).astype(float)]
    for (up, down, time), count in zip(chains, events, strict=True):
        halvings = int(min(math.log2(1 + count / 32), 60))
        times = time / 8 * np.append(0.5 ** np.arange(halvings, 0, -1), np.arange(1, 9))
        for gap in np.diff(times, prepend=0):
            if is_quick:
                found.append(propagate(found[-1][None, None], up[None], down[None], gap, 10)[0, 0])
            else:
                found.append(found[-1] @ transition_matrix(up, down, gap))
    return sizes, np.array(found)


def _jump_rates(model: Model, sizes: Integers) -> tuple[Floats, Floats]:
    """The rates up and down of a chain that jumps between these sizes.

    They keep the mean of the change, and the variance too or else raise it, as in Kushner's Markov
    chain approximation.
    """
    (birth,), (death,) = model.rate_table(sizes.astype(float))
    gaps = np.diff(sizes, prepend=-1, append=sizes[-1] + 1)
    below, above, drift = gaps[:-1], gaps[1:], birth - death
    variance = np.maximum(birth + death, np.maximum(drift * above, -drift * below))
    up = (variance + drift * below).clip(0) / (above * (above + below)) * (sizes < sizes[-1])
    return up, (variance - drift * above).clip(0) / (below * (above + below)) * (sizes > 0)


def expected_events(model: Model, pairs: CountPairs, p: float = 1.0) -> Floats:
    """Roughly how many births and deaths lie between the counts of each pair."""
    rates = model.rates_at(np.maximum(pairs.starts, pairs.ends) / p)
    return np.asarray(np.abs(np.add(*rates)) * pairs.gaps)


def rates_between(model: Model, pairs: CountPairs) -> tuple[Floats, Floats]:
    """The rates from size 0 to well above any that a path between the counts would visit."""
    # A path that is tied at both ends has a standard deviation of half the root of its events.
    reach = 5 * math.sqrt(min(expected_events(model, pairs).max(), 1e12))
    top = min(pairs.largest + 15 + reach, model.largest)
    if top > MOST_STATES:
        raise TooCostlyError(
            f"this method would need {top:,.0f} states, and its limit is {MOST_STATES:,}. Use the "
            "default estimator and transition method."
        )
    return truncated_rates(model, int(top))


def largest_reached(model: Model, pairs: CountPairs) -> float:
    """A size that paths from the counts hardly pass, at any rates that could fit those counts."""
    return min(2 * pairs.largest + 30, model.largest)
