"""The exact information of the partly observed pure birth process. See docs/method.md."""

import math

import numpy as np

from engine.arrays import Floats
from engine.information.base import Estimate, Experiment, Method, one_by_one
from engine.information.exact.cost import LONGEST_ROW, tree_cost
from engine.information.perfect import perfect_information
from engine.information.scaling import growth_times, least_information

# Counts earlier than this fraction of the last add less than rounding does.
_EARLIEST = 1e-16
_MOST_SLOTS, _POOL = 1 << 16, 1 << 21


def _seconds(experiment: Experiment, times: Floats, rtol: float) -> float:
    _, scaled = growth_times(experiment, times)
    if experiment.p in (0, 1) or scaled[-1] == 0:
        return 5e-5
    if scaled[-1] > 50:
        return math.inf
    cost = tree_cost(scaled[scaled > 0], experiment.p, experiment.x0, rtol)
    return cost.seconds if cost.longest_row <= LONGEST_ROW else math.inf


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
        error, value, slopes = _by_tree(scaled, moves, p, x0, rtol)
    return Estimate.scalar(value / lam**2, error / lam**2, slopes / lam)


def _by_tree(
    times: Floats, moves: Floats, p: float, x0: int, rtol: float
) -> tuple[float, float, Floats]:
    from engine.information.exact.tree import ERROR, GRADIENT, VALUE, tree_information

    earliest = _EARLIEST * (times[-1] or 1.0)
    if moves.size:
        # A count at time 0 adds nothing, but moving it does.
        times = np.maximum(times, earliest)
    else:
        times, moves = times[times > earliest], moves[times > earliest]
    cost = tree_cost(times, p, x0, rtol)
    slots = min(1 << (4 * cost.rows).bit_length(), _MOST_SLOTS)
    pool = np.empty(_POOL + 4 * cost.longest_row)
    moves = np.ascontiguousarray(moves, dtype=float)
    # The errors of the levels add up. In the rare case that this allows too little, try again.
    tolerance = rtol * least_information(times[-1], p, x0) * 0.8 ** (len(times) - 2)
    out = tree_information(times, moves, p, x0, tolerance, slots, pool)
    if out[ERROR] > rtol * out[VALUE]:
        tolerance *= max(0.3 * rtol * out[VALUE] / out[ERROR], 0.01)
        out = tree_information(times, moves, p, x0, tolerance, slots, pool)
    return out[ERROR], out[VALUE], out[GRADIENT:]


EXACT = Method("exact", _seconds, _evaluate, one_by_one(lambda *a: _evaluate(*a).matrix), _evaluate)
