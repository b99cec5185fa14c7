"""Bean and others' approximation for two counts: Eq. (10) of Eshragh and others."""

import math

import numpy as np

from engine.arrays import Floats
from engine.errors import InputError
from engine.information.base import Estimate, Experiment, Method, one_by_one
from engine.information.pure_birth.exact import EXACT
from engine.information.pure_birth.perfect import gap_information
from engine.information.pure_birth.scaling import growth_times


def approximate_information(first: float, second: float, p: float) -> float:
    """The information in log(lam), for times in units of 1/lam.

    The printed formula is 0/0 at first = 0 and at first = second; these are its limits there.
    """
    if p == 0:
        return 0.0
    q, gap = 1 - p, second - first
    early, between, late = math.exp(-first), math.exp(-gap), math.exp(-second)
    mixed, unmixed = p * between + q * late, -p * math.expm1(-gap) - q * math.expm1(-second)

    def single_count(time: float) -> float:
        v = math.exp(-time)
        return p * float(gap_information(np.array(time))) * (p + q * (1 - v) * v) / (p + q * v) ** 2

    lever = (p * gap + q * second * early) / ((p + q * early) * (p + q * mixed))
    joint = p * (p + q * mixed * unmixed) * lever**2 / unmixed if unmixed else 0.0
    return (1 + p / early) * joint - p / (p + q * early) * single_count(gap) + single_count(first)


def _seconds(experiment: Experiment, times: Floats, _rtol: float) -> float:
    growth_times(experiment, times)
    if len(times) != 2 or experiment.x0 != 1:
        raise InputError(
            f"method 'approximation' is for n = 2 and x0 = 1, but n is {len(times)} and x0 is "
            f"{experiment.x0}. Use method 'exact'."
        )
    return 5e-4


def _matrix(experiment: Experiment, times: Floats, _rtol: float) -> Floats:
    lam, (first, second) = growth_times(experiment, times)
    return np.array([[approximate_information(first, second, experiment.p) / lam**2]])


def _evaluate(experiment: Experiment, times: Floats, rtol: float) -> Estimate:
    """The error is the distance from the exact value."""
    matrix = _matrix(experiment, times, rtol)
    if EXACT.seconds(experiment, times, 1e-5) > 1:
        return Estimate(matrix, math.nan)
    exact = EXACT.evaluate(experiment, times, 1e-5)
    return Estimate(matrix, abs(matrix - exact.matrix).item() + 2 * exact.error)


APPROXIMATION = Method("approximation", _seconds, _evaluate, one_by_one(_matrix), meets_rtol=False)
