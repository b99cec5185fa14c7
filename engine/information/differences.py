"""Slopes in the times, for any method."""

from dataclasses import replace

import numpy as np

from engine.arrays import Floats
from engine.information.base import Estimate, Experiment, Method

_STEP = 1e-5


def with_slopes(
    method: Method, experiment: Experiment, times: Floats, rtol: float, directions: Floats
) -> Estimate:
    """The method's own slopes if it has them, or else differences that cross no tie."""
    estimate = method.evaluate(experiment, times, rtol, directions)
    if estimate.slopes is not None:
        return estimate

    def matrix_at(moved: Floats) -> Floats:
        return method.evaluate(experiment, np.sort(moved), rtol, directions[:, :0]).matrix

    slopes = np.empty((directions.shape[1], *estimate.matrix.shape))
    for j, direction in enumerate(directions.T):
        step = _STEP * (times[-1] or 1.0) / (np.abs(direction).max() or 1.0)
        ahead, behind = times + step * direction, times - step * direction
        if _in_order(ahead) and _in_order(behind):
            slopes[j] = (matrix_at(ahead) - matrix_at(behind)) / (2 * step)
        else:
            step = -step if _in_order(behind) else step
            near, far = (matrix_at(times + k * step * direction) for k in (1, 2))
            slopes[j] = (4 * near - far - 3 * estimate.matrix) / (2 * step)
    return replace(estimate, slopes=slopes)


def _in_order(times: Floats) -> bool:
    return bool(times[0] >= 0 and (times[1:] >= times[:-1]).all())
