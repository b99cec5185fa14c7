"""The approximation of Bean and others for two counts.

It is Eq. (10) of Eshragh, Skerritt, Salvy and McCallum, whose v_(i,j) is exp(-lam (t_j - t_i)).
"""

import math

import numpy as np

from engine.arrays import Floats
from engine.costs.pure_birth import APPROXIMATION_SECONDS
from engine.errors import InputError
from engine.information.base import Estimate, Experiment, Method, one_by_one
from engine.information.pure_birth.exact import EXACT
from engine.information.pure_birth.perfect import gap_information
from engine.information.pure_birth.scaling import scale

# As a matter of policy, the exact value is found to five digits if that takes under a second.
_CHECK_RTOL, _CHECK_SECONDS = 1e-5, 1


def approximate_information(first: float, second: float, p: float) -> float:
    """Return the information in log(lam), for times in units of 1/lam.

    The printed formula is 0/0 at first = 0 and at first = second. This form has its limits there.
    """
    if p == 0:
        return 0.0
    q, gap = 1 - p, second - first
    v1, v12, v2 = math.exp(-first), math.exp(-gap), math.exp(-second)
    s, one_minus_s = p * v12 + q * v2, -p * math.expm1(-gap) - q * math.expm1(-second)

    def single_count(time: float) -> float:
        v = math.exp(-time)
        return p * float(gap_information(np.array(time))) * (p + q * (1 - v) * v) / (p + q * v) ** 2

    ratio = (p * gap + q * second * v1) / ((p + q * v1) * (p + q * s))
    joint = p * (p + q * s * one_minus_s) * ratio**2 / one_minus_s if one_minus_s else 0.0
    return (1 + p / v1) * joint - p / (p + q * v1) * single_count(gap) + single_count(first)


def _seconds(experiment: Experiment, times: Floats, _rtol: float) -> float:
    if (x0 := scale(experiment, times).x0) != 1 or len(times) != 2:
        raise InputError(
            f"method 'approximation' is for n = 2 and x0 = 1, but n is {len(times)} and x0 is "
            f"{x0}. Use method 'exact'."
        )
    return APPROXIMATION_SECONDS


def _matrix(experiment: Experiment, times: Floats, _rtol: float) -> Floats:
    (first, second), p, _, _ = scale(experiment, times)
    return np.array([[approximate_information(first, second, p) / experiment.model.lam**2]])


def _evaluate(experiment: Experiment, times: Floats, rtol: float) -> Estimate:
    """The error is the distance from the exact value."""
    matrix = _matrix(experiment, times, rtol)
    if EXACT.seconds(experiment, times, _CHECK_RTOL) > _CHECK_SECONDS:
        return Estimate(matrix, math.nan)
    exact = EXACT.evaluate(experiment, times, _CHECK_RTOL)
    return Estimate(matrix, abs(matrix - exact.matrix).item() + 2 * exact.error)


APPROXIMATION = Method("approximation", _seconds, _evaluate, one_by_one(_matrix), meets_rtol=False)
