"""Derivatives in the times by finite differences, which never change the order of the times."""

from collections.abc import Callable

import numpy as np

from engine.arrays import Floats
from engine.information.merging.levels import FINEST_RTOL

# A central difference is most accurate at a relative step near the cube root of the function's
# error. For rounding error that is _STEP. The factor by which merged values beat rtol was set by
# trial.
_STEP, _RTOL_MARGIN = 1e-5, 50
# These are the offsets and weights of the second-order formulas. The first weight is for offset 0.
_CENTRAL, _FORWARD = ((1, -1), (0, 0.5, -0.5)), ((1, 2), (-1.5, 2, -0.5))


def finite_differences(
    function: Callable[[Floats], Floats], times: Floats, directions: Floats, rtol: float
) -> tuple[Floats, Floats]:
    """Return a function of schedules at `times`, and its derivative along each direction.

    The function is called once, with all the schedules. One that is known only to a loose `rtol`
    may be rough, and gets a longer step.
    """
    length = _STEP if rtol < FINEST_RTOL else (rtol / _RTOL_MARGIN) ** (1 / 3)
    schedules, weights = [times], np.zeros((directions.shape[1], 1 + 2 * directions.shape[1]))
    for j, direction in enumerate(directions.T):
        step = length * (times[-1] or 1.0) / (np.abs(direction).max() or 1.0)
        ahead, behind = (_in_order(times + sign * 2 * step * direction) for sign in (1, -1))
        step = -step if behind and not ahead else step
        offsets, factors = _CENTRAL if ahead and behind else _FORWARD
        schedules += [np.sort(times + offset * step * direction) for offset in offsets]
        weights[j, [0, 1 + 2 * j, 2 + 2 * j]] = np.divide(factors, step)
    values = function(np.array(schedules))
    with np.errstate(invalid="ignore"):
        return values[0], np.tensordot(weights, values, 1)


def _in_order(times: Floats) -> bool:
    return bool(times[0] >= 0 and (times[1:] >= times[:-1]).all())
