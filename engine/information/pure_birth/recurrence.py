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

from popdesign.engine.arrays import Floats
from popdesign.engine.information.base import Estimate, Experiment
from popdesign.engine.information.pure_birth.method import PureBirthMethod
from popdesign.engine.information.pure_birth.scaling import ScaledProblem, scale, unscale

_MOST_COUNTS = 12  # beyond this, the work is refused without sizing its box
_MOST_GROWTH = 20  # as it is beyond this lam × t
_LARGEST_SLAB = 30_000_000  # two slabs of so many dual numbers take about 1 GB
_TERM_SECONDS = 2e-9


def _polynomials(times: Floats, p: float) -> tuple[Floats, Floats]:
    """Return N and Q_n, over [value or derivative in log(lam), power of u_0, power of u_1, ...]."""
    numerator = q_n = np.array([1.0, 0.0])
    for i, gap in enumerate(np.diff(times, prepend=0.0, append=times[-1])):
        v = math.exp(-gap)
        times_v = np.array([[v, 0.0], [-gap * v, v]])
        w = [1 - p, p] if i else [0.0, 1.0]
        numerator = np.multiply.outer(np.tensordot(times_v, numerator, 1), w)
        q_n = np.multiply.outer(np.tensordot(times_v, q_n, 1), w)
        q_n.reshape(2, -1)[:, 0] += [-math.expm1(-gap), gap * v]
    return numerator, q_n


def _largest_count(time: float, p: float, x0: int, tail: float) -> int:
    """Return a count that is exceeded with a probability below `tail`, by Chernoff's bound."""
    odds = p * math.expm1(time)
    excess = np.geomspace(1e-6, 0.999, 200) / max(odds, 1e-12)
    log_generating = x0 * (np.log1p(p * excess) - np.log1p(-odds * excess))
    return math.ceil(float(np.min((log_generating - math.log(tail)) / np.log1p(excess))))


def _box(problem: ScaledProblem, rtol: float) -> tuple[list[int], float]:
    """Return x0 and the largest counts to visit, and a bound on the information beyond them."""
    (times, p, x0, _), error = problem, problem.tolerance(rtol) / 2
    largest_score = (1 + times[-1]) * _largest_count(times[-1], 1.0, x0, min(error, 1e-3) ** 2)
    tail = min(error / (len(times) * largest_score**2), 1e-6)
    return [x0, *(_largest_count(time, p, x0, tail) for time in times)], error


class Recurrence(PureBirthMethod):
    """Visits every vector of counts in a box."""

    name = "recurrence"

    def seconds(self, experiment: Experiment, times: Floats, rtol: float) -> float:
        if (problem := scale(experiment, times)).sees_nothing:
            return 0.0
        if len(times) > _MOST_COUNTS or problem.times[-1] > _MOST_GROWTH:
            return math.inf
        *box, last = _box(problem, rtol)[0]
        slab = math.prod(size + 2.0 for size in box)
        return _TERM_SECONDS * 2 ** len(box) * slab * last if slab <= _LARGEST_SLAB else math.inf

    def evaluate(self, experiment: Experiment, times: Floats, rtol: float) -> Estimate:
        from popdesign.engine.information.pure_birth.recurrence_kernel import sum_over_box

        if (problem := scale(experiment, times)).sees_nothing:
            return unscale(experiment, 0.0, 0.0)
        box, outside = _box(problem, rtol)
        numerator, q_n = _polynomials(problem.times, problem.p)
        value = sum_over_box(numerator.reshape(2, -1), q_n.reshape(2, -1), np.array(box))
        rounding = 1e-15 * sum(box) * value / (1 - q_n.flat[0])
        return unscale(experiment, value, outside + rounding)
