"""Pure birth depends on lam and the times only through their products."""

import math

from engine.arrays import Floats
from engine.errors import InputError
from engine.information.base import Experiment

_LEAST_SCALE, _MOST_GROWTH = 1e-30, 300.0


def growth_times(experiment: Experiment, times: Floats) -> tuple[float, Floats]:
    """lam, and the times in units of 1/lam."""
    if not experiment.is_pure_birth:
        raise InputError("this method is for pure birth with p known. Use 'exact' or 'diffusion'.")
    lam = experiment.model.lam
    growth = lam * float(times[-1])
    if 0 < experiment.p < _LEAST_SCALE:
        raise InputError(
            f"p is {experiment.p:g}, too small to compute with. Give 0, or 1e-30 or more."
        )
    if times[-1] > 0 and not _LEAST_SCALE <= growth <= _MOST_GROWTH:
        raise InputError(
            f"lam is {lam:g} and the last time is {times[-1]:g}, but their product must be from "
            "1e-30 to 300. Check that they use the same unit of time."
        )
    if not 1e-70 <= lam <= 1e70:
        raise InputError(f"lam is {lam:g}. Choose a unit of time that brings it nearer to 1.")
    return lam, lam * times


def least_information(last_time: float, p: float, x0: int) -> float:
    """A lower bound in log(lam): the last count's squared sensitivity over its variance."""
    return last_time**2 * p * x0 * math.exp(last_time) / (1 - p + p * math.expm1(last_time))
