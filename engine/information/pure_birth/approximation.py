"""The approximation of Bean and others for two counts.

It is Eq. (10) of Eshragh, Skerritt, Salvy and McCallum, whose v_(i,j) is exp(-lam (t_j - t_i)).
"""

import math

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.errors import InputError
from popdesign.engine.information.base import Estimate, Experiment
from popdesign.engine.information.pure_birth.exact import gap_ratio
from popdesign.engine.information.pure_birth.method import PureBirthExact, PureBirthMethod
from popdesign.engine.information.pure_birth.scaling import scale
from popdesign.engine.limits import VALUE_SECONDS

_CHECK_RTOL = 1e-5  # of the exact value that the error is measured against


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
        v, if_perfect = math.exp(-time), time * float(gap_ratio(np.array(time)))
        return p * if_perfect * (p + q * (1 - v) * v) / (p + q * v) ** 2

    ratio = (p * gap + q * second * v1) / ((p + q * v1) * (p + q * s))
    joint = p * (p + q * s * one_minus_s) * ratio**2 / one_minus_s if one_minus_s else 0.0
    return (1 + p / v1) * joint - p / (p + q * v1) * single_count(gap) + single_count(first)


class Approximation(PureBirthMethod):
    """Its error is its distance from the exact value, if that is quick to find."""

    name = "approximation"
    meets_rtol = False

    def seconds(self, experiment: Experiment, times: Floats, rtol: float) -> float:
        if (x0 := scale(experiment, times).x0) != 1 or len(times) != 2:
            raise InputError(
                f"method 'approximation' is for n = 2 and x0 = 1, but n is {len(times)} and x0 is "
                f"{x0}. Use method 'exact'."
            )
        return 5e-4

    def evaluate(self, experiment: Experiment, times: Floats, rtol: float) -> Estimate:
        matrix, method = self.matrix(experiment, times, rtol), PureBirthExact()
        if method.seconds(experiment, times, _CHECK_RTOL) > VALUE_SECONDS:
            return Estimate(matrix, math.nan)
        exact = method.evaluate(experiment, times, _CHECK_RTOL)
        return Estimate(matrix, abs(matrix - exact.matrix).item() + 2 * exact.error)

    def matrix(self, experiment: Experiment, times: Floats, rtol: float) -> Floats:
        """If one of the two counts is missed, it is as if that were made at time 0."""
        scaled, p, _, _ = scale(experiment, times)
        first, second = [0.0, *scaled][-2:]
        return np.array([[approximate_information(first, second, p) / experiment.model.lam**2]])
