"""The exact information of the partly observed pure birth process. See docs/method.md."""

from dataclasses import replace

import numpy as np

from engine.arrays import Floats
from engine.costs.pure_birth import ALWAYS_PRUNED, choose_walk
from engine.errors import TooCostlyError
from engine.information.base import Estimate, Experiment, Method, one_by_one
from engine.information.pure_birth.perfect import perfect_information
from engine.information.pure_birth.scaling import growth_times

# Counts earlier than this fraction of the last add less than rounding does.
_EARLIEST = 1e-16
_CLOSE, _NEARLY_PERFECT = 1e-3, 1 - 1e-5
_ROUGH_SLOPES = (
    "with so many counts, or p so near 1, the slopes in times that are tied or 0 are only rough. "
    "Their sum over a tie is sound."
)


def informative(times: Floats) -> Floats:
    """Those of the sorted times at which a count adds anything."""
    return times.compress(times > _EARLIEST * times[-1])


def _seconds(experiment: Experiment, times: Floats, rtol: float) -> float:
    _, scaled = growth_times(experiment, times)
    if experiment.p in (0, 1) or scaled[-1] == 0:
        return 5e-5
    return choose_walk(informative(scaled), experiment.p, experiment.x0, rtol)[0]


def _evaluate(
    experiment: Experiment, times: Floats, rtol: float, directions: Floats | None = None
) -> Estimate:
    lam, scaled = growth_times(experiment, times)
    p, x0 = experiment.p, experiment.x0
    moves = np.zeros((len(times), 0)) if directions is None else directions
    if p == 1:
        value, gradient = perfect_information(scaled)
        rounding = 1e-15 * (len(times) + scaled[-1])
        error, value, slopes = rounding * x0 * value, x0 * value, x0 * gradient @ moves
    elif p == 0 or (scaled[-1] == 0 and directions is None):
        error, value, slopes = 0.0, 0.0, np.zeros(moves.shape[1])
    else:
        error, value, slopes = _walk(scaled, moves, p, x0, rtol)
    estimate = Estimate.scalar(value / lam**2, error / lam**2, slopes / lam)
    if moves.size and 0 < p < 1 and _has_rough_slopes(scaled, p, x0, rtol):
        return replace(estimate, cautions=(_ROUGH_SLOPES,))
    return estimate


def _has_rough_slopes(times: Floats, p: float, x0: int, rtol: float) -> bool:
    if len(times) <= ALWAYS_PRUNED and p < _NEARLY_PERFECT:
        return False
    is_tied = np.diff(times, prepend=0.0).min() < _CLOSE * times[-1]
    return bool(is_tied) and (p >= _NEARLY_PERFECT or _merges(informative(times), p, x0, rtol))


def _merges(times: Floats, p: float, x0: int, rtol: float) -> bool:
    return len(times) > ALWAYS_PRUNED and choose_walk(times, p, x0, rtol)[1]


def _walk(
    times: Floats, moves: Floats, p: float, x0: int, rtol: float
) -> tuple[float, float, Floats]:
    from engine.information.pure_birth.filtering.jets import MOST_DIRECTIONS
    from engine.information.pure_birth.tree import traversals as walks

    earliest = _EARLIEST * (times[-1] or 1.0)
    if times[0] <= earliest and moves.size:
        # A count at time 0 adds nothing, but moving it does.
        times = np.maximum(times, earliest)
    elif times[0] <= earliest:
        times, moves = times[times > earliest], moves[times > earliest]
    walk = walks.merged if _merges(times, p, x0, rtol) else walks.pruned
    some = np.ascontiguousarray(moves[:, :MOST_DIRECTIONS], dtype=float)
    try:
        jet, error = walk(walks.Study(times, some, p, x0), rtol)
    except MemoryError:
        raise TooCostlyError(
            f"with p = {p:g} and x0 = {x0}, these {len(times)} counts would need more memory than "
            "the limit allows. Use fewer repeated times, or method 'diffusion'."
        ) from None
    if moves.shape[1] > MOST_DIRECTIONS:
        jet = np.append(jet, _walk(times, moves[:, MOST_DIRECTIONS:], p, x0, rtol)[2])
    return error, jet[0], jet[1:]


EXACT = Method("exact", _seconds, _evaluate, one_by_one(lambda *a: _evaluate(*a).matrix), _evaluate)
