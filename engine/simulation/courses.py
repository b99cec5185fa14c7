"""Paths through a timeline, with its changes of rates, its releases and its noise."""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.errors import TooCostlyError
from popdesign.engine.models.base import Model
from popdesign.engine.simulation.tau_leaping import LARGEST
from popdesign.engine.study.noise import Noise, period_ends
from popdesign.engine.study.segments import Timeline

# From a model, a size for each path and some times, it gives the sizes by path and time.
Simulator = Callable[[Model, Integers, Floats, np.random.Generator], Integers]

_MOST_PERIODS = 10_000_000  # a limit on the memory of the common deviations
_MOST_RETURN = 0.7  # In a step, crowding takes back at most this share of a deviation, in logs,
_MOST_STEPS = 8  # but what came before so many steps is all but forgotten, and is taken in one.
_SLOWEST = 1e-100  # rate of that, which stands for none


class CommonPeriods:
    """The standard normal deviations that all populations have in each period between two times."""

    def __init__(self, begin: float, end: float, random: np.random.Generator) -> None:
        if end - begin > _MOST_PERIODS:
            raise TooCostlyError(
                f"the study has over {_MOST_PERIODS:,} periods of noise. Use a longer unit of time."
            )
        self._ends = np.arange(math.floor(begin), math.ceil(end) + 1.0)
        self._sums = random.normal(size=len(self._ends)).cumsum()

    def mean(self, begin: float, end: float) -> float:
        """Their mean between two times."""
        return float(np.diff(np.interp([begin, end], self._ends, self._sums))[0] / (end - begin))


def sizes_along(
    simulator: Simulator,
    timeline: Timeline,
    sizes: Integers,
    times: Floats,
    random: np.random.Generator,
    added: Floats | None = None,
    common: CommonPeriods | None = None,
    u: Floats | None = None,
) -> Integers:
    """Sizes by path and time, from those at the timeline's origin.

    `added` are the releases just before each time. Without `common`, each path has periods of its
    own. `u` holds each path's steady deviation, in units of the heterogeneity, if that is known.
    """
    noise = timeline.parameters.noise
    if noise is None and added is None:
        return _through_segments(simulator, timeline, sizes, times, random)
    heterogeneity, own, shared = (noise or Noise()).deviations
    own, shared = (own, shared) if common else (math.hypot(own, shared), 0.0)
    steady = heterogeneity * (random.normal(size=len(sizes)) if u is None else u)
    edges = period_ends(np.append(timeline.origin, times)) if noise else np.empty(0)
    found, now, until = np.empty((len(sizes), len(times)), np.int64), timeline.origin, -math.inf
    cuts, passing = np.union1d(edges, timeline.changes), 0 * steady
    for i, time in enumerate(times.tolist()):
        for begin, end in pairwise(np.unique([now, *cuts[(now < cuts) & (cuts < time)], time])):
            model = timeline.segments[timeline.indices(begin)].model
            returning = _returning(model, sizes) if noise else _SLOWEST
            for first, last in pairwise(_steps(begin, end, returning)):
                if noise and (middle := (first + last) / 2) > until:
                    until = max(math.ceil(middle), math.floor(last))
                    passing = random.normal(0, own / max(last - first, 1) ** 0.5, len(sizes))
                rates = steady + passing + (shared * common.mean(first, last) if common else 0)
                # Half of the deviation acts on each side, less what crowding would take back.
                logs = rates * math.tanh(returning * (last - first) / 2) / returning
                sizes = _deviated(model, sizes, logs, random)
                sizes = simulator(model, sizes, np.array([last - first]), random)[:, 0].copy()
                sizes = _deviated(model, sizes, logs, random)
        if added is not None:
            sizes = (sizes + added[i]).clip(0, timeline.parameters.model.largest).astype(np.int64)
        found[:, i], now = sizes, time
    return found


def _through_segments(
    simulator: Simulator,
    timeline: Timeline,
    sizes: Integers,
    times: Floats,
    random: np.random.Generator,
) -> Integers:
    """Waiting times have no memory, so a path can stop at a change and go on from its size."""
    begins, parts = [timeline.origin, *(x for x in timeline.changes if x <= times[-1])], []
    visits = pairwise([*times.searchsorted(begins).tolist(), None])
    for i, own in enumerate(times[first:stop] for first, stop in visits):
        stops = np.append(own, begins[i + 1]) if i + 1 < len(begins) else own
        drawn = simulator(timeline.segments[i].model, sizes, stops - begins[i], random)
        sizes = drawn[:, -1].copy()
        parts.append(drawn[:, : len(own)])
    return np.hstack(parts) if len(parts) > 1 else parts[0]  # A copy may take 400 MB.


def _returning(model: Model, sizes: Integers) -> float:
    """The rate at which a deviation of the log size fades."""
    if model.is_branching:
        return _SLOWEST
    near = min(sizes.mean() + 1, 0.9 * model.largest) * np.array([1, 1.01])
    slope = np.diff(np.subtract(*model.rates_at(near)) / near)[0] / 0.01
    return max(abs(float(np.nan_to_num(slope))), _SLOWEST)


def _steps(begin: float, end: float, returning: float) -> Floats:
    steps = (end - begin) * returning / _MOST_RETURN + 1
    if steps < _MOST_STEPS + 1:
        ends = np.linspace(begin, end, int(steps) + 1)
    else:
        ends = np.append(begin, end - np.arange(_MOST_STEPS)[::-1] * _MOST_RETURN / returning)
    if ends[-1] - ends[-2] < 1:  # No such step may lie in two periods.
        return np.union1d(ends, np.arange(math.ceil(ends[-min(len(ends), _MOST_STEPS)]), end))
    return ends


def _deviated(model: Model, sizes: Integers, logs: Floats, random: np.random.Generator) -> Integers:
    """Further births or deaths, which multiply the mean by exp(logs)."""
    if not logs.any():
        return sizes
    if not (sizes * np.exp(logs.clip(max=50))).max() < LARGEST:
        raise TooCostlyError(f"{model!r} grows beyond {LARGEST:.0e}. Simulate a shorter time.")
    born = random.poisson(random.gamma(sizes, np.expm1(logs.clip(0, 50))))
    later = random.binomial(sizes, np.exp(logs.clip(max=0))) + born
    return np.asarray(np.minimum(later, min(model.largest, LARGEST)), np.int64)
