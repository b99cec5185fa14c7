"""The generating-function recurrence: Theorem 4.3 of Eshragh, Skerritt, Salvy and McCallum.

With v_i = exp(-lam (t_(i+1) - t_i)), v_n = 1, w_0 = u_0 and w_i = p u_i + q, the likelihood
L(x0, y_1, ..., y_n) has the generating function N / (1 - Q_n), where

    N = product of v_i w_i,      Q_i = 1 - v_i + v_i w_i Q_(i-1),      Q_(-1) = 1.

Both are of degree 1 in each u_i, so L at a point follows from L at the other corners of the unit
cube below it. The divisor is 1 - Q_n(0), not Q_n(0) as printed. This is slow and plain on
purpose: it shares no step with the exact method, which it checks.
"""

import math

import numpy as np

from engine.arrays import Floats
from engine.information.base import Estimate, Experiment, Method, one_by_one
from engine.information.pure_birth.scaling import growth_times, least_information

_LARGEST_SLAB = 30_000_000


def _polynomials(times: Floats, p: float) -> tuple[Floats, Floats]:
    """N and Q_n. Axis 0 is [value, derivative in log(lam)]; the others are the powers of u_i."""
    numerator = q_n = np.array([1.0, 0.0])
    for i, gap in enumerate(np.diff(times, prepend=0.0, append=times[-1])):
        v = math.exp(-gap)
        times_v = np.array([[v, 0.0], [-gap * v, v]])
        w = [1 - p, p] if i else [0.0, 1.0]
        numerator = np.multiply.outer(np.tensordot(times_v, numerator, 1), w)
        q_n = np.multiply.outer(np.tensordot(times_v, q_n, 1), w)
        q_n.reshape(2, -1)[:, 0] += [-math.expm1(-gap), gap * v]
    return numerator, q_n


def _largest_count(time: float, p: float, x0: int, chance: float) -> int:
    """A count that is exceeded with less than this chance, by Chernoff's bound."""
    odds = p * math.expm1(time)
    excess = np.geomspace(1e-6, 0.999, 200) / max(odds, 1e-12)
    log_generating = x0 * (np.log1p(p * excess) - np.log1p(-odds * excess))
    return math.ceil(float(np.min((log_generating - math.log(chance)) / np.log1p(excess))))


def _box(times: Floats, p: float, x0: int, rtol: float) -> tuple[list[int], float]:
    """The largest x0 and counts to visit, and a bound on the information outside them."""
    error = rtol * least_information(times[-1], p, x0) / 2
    largest_score = (1 + times[-1]) * _largest_count(times[-1], 1.0, x0, min(error, 1e-3) ** 2)
    chance = min(error / (len(times) * largest_score**2), 1e-6)
    return [x0, *(_largest_count(time, p, x0, chance) for time in times)], error


def _seconds(experiment: Experiment, times: Floats, rtol: float) -> float:
    _, scaled = growth_times(experiment, times)
    if experiment.p == 0 or scaled[-1] == 0:
        return 0.0
    if len(times) > 12 or scaled[-1] > 20:
        return math.inf
    box, _ = _box(scaled, experiment.p, experiment.x0, rtol)
    slab = math.prod(size + 2.0 for size in box[:-1])
    return 2e-9 * 2 ** len(times) * slab * box[-1] if slab <= _LARGEST_SLAB else math.inf


def _evaluate(experiment: Experiment, times: Floats, rtol: float) -> Estimate:
    from engine.information.pure_birth.recurrence_kernel import sum_over_box

    lam, scaled = growth_times(experiment, times)
    if experiment.p == 0 or scaled[-1] == 0:
        return Estimate.scalar(0.0, 0.0)
    box, outside = _box(scaled, experiment.p, experiment.x0, rtol)
    numerator, q_n = _polynomials(scaled, experiment.p)
    value = sum_over_box(numerator.reshape(2, -1), q_n.reshape(2, -1), np.array(box))
    rounding = 1e-15 * sum(box) * value / (1 - q_n.flat[0])
    return Estimate.scalar(value / lam**2, (outside + rounding) / lam**2)


RECURRENCE = Method("recurrence", _seconds, _evaluate, one_by_one(lambda *a: _evaluate(*a).matrix))
