"""The growth rate in the fits of a simulation study."""

import numpy as np
from numpy.typing import NDArray

from engine.arrays import Floats
from engine.inference.studies.refits import Outcome
from engine.inference.studies.summaries import predicted_covariance
from engine.information.base import Experiment
from engine.models.growth import growth_rate


def growth_estimates(truth: Experiment, estimates: Floats) -> Floats:
    """The growth rate at estimates of the unknowns, which lie along the last axis. NaN stays."""

    def rate(values: Floats) -> float:
        if np.isnan(values).any():
            return np.nan
        return growth_rate(truth.at(dict(zip(truth.unknowns, values.tolist(), strict=True))).model)

    return np.apply_along_axis(rate, -1, estimates)


def settles_growth(
    outcomes: Floats, counts: Floats, information: Floats, predicted: Floats
) -> NDArray[np.bool_]:
    """Say for each replicate of some designs whether its estimate of the growth rate is of use.

    `predicted` is the standard error of the growth rate, for each design.
    A flat fit is usually a mishap, and its estimate is arbitrary. But where the unknowns are
    confounded every fit lies on a ridge, along which an identified growth rate stays the same.
    There the mishap to leave out is that nobody was ever counted.
    """
    designs = information.reshape(-1, *information.shape[-2:])
    is_confounded = np.array([np.isinf(predicted_covariance(one)).any() for one in designs])
    has_ridge = is_confounded.reshape(predicted.shape) & np.isfinite(predicted)
    is_seen = (counts > 0).any(axis=(-1, -2))
    is_on_ridge = (outcomes == Outcome.FLAT) & is_seen & has_ridge[..., None]
    return np.asarray((outcomes <= Outcome.BOUNDARY) | is_on_ridge)
