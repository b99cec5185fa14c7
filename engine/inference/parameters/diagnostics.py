"""Diagnostics of an estimate: whether it is a maximum, and how well it is determined."""

from typing import NamedTuple

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.inference.parameters.space import ParameterSpace
from popdesign.engine.models.base import COMPLEX_STEP
from popdesign.engine.optimize import Objective

# These trade false alarms against standard errors that mislead.
_STEP = 1e-4  # of the Hessian's differences,
_SHARP = 1e5  # which is shortened above this curvature
GAIN = 1e-5  # The objective may be this far below its maximum,
FLAT_GAIN = 1e-3  # or this far if it is flat,
_RIPPLE = 0.03  # or this far on the ripples that the Gaussian filter's steps leave on a plateau.
_FLAT = 0.02  # With less curvature, theta has a standard error above 7.
_CLEAR_FALL = 4.0  # An estimate is bounded above if the objective falls so far
_FAR_UP = (50.0, 250.0, 1000.0)  # at one of these multiples.
NEAR_ZERO = 14.0  # So near its lower bound in theta, an unknown may in effect be 0.


class Diagnostics(NamedTuple):
    """The covariance of theta is NaN for each unknown without a standard error. Notes say why."""

    covariance: Floats
    converged: bool
    notes: list[str]
    on_ridge: bool = False


def hessian(objective: Objective, theta: Floats) -> Floats:
    """The Hessian, by central differences of the gradient. They are shorter on a sharp ridge."""
    for step in (_STEP, _STEP / 10):
        steps = step * np.eye(len(theta))
        rows = np.array([objective(theta + h)[1] - objective(theta - h)[1] for h in steps])
        matrix: Floats = np.nan_to_num((rows + rows.T) / (4 * step))
        if np.abs(matrix).max() < _SHARP:
            break
    return matrix


def diagnose(
    objective: Objective,
    space: ParameterSpace,
    theta: Floats,
    score_covariance: Floats | None = None,
    information: Floats | None = None,
) -> Diagnostics:
    """Diagnose a maximum of a likelihood, or of any objective given its gradient's covariance.

    The Gaussian filter's expected `information`, if it is given, replaces the observed.
    """
    value, gradient = objective(theta)
    no_error, normals, notes = _active_constraints(objective, space, theta, value, gradient)
    _, singular_values, axes = np.linalg.svd(np.array([*normals, 0 * theta]))
    free = axes[int((singular_values > 1e-9).sum()) :].T
    inside = np.minimum(theta, space.high - _STEP)
    flat_gain = FLAT_GAIN if information is None else _RIPPLE
    information = -hessian(objective, inside) if information is None else information
    curvatures, eigenvectors = np.linalg.eigh(free.T @ information @ free)
    directions, curved = free @ eigenvectors, curvatures > _FLAT
    # This is what a Newton step would gain, but along a flat direction the step is at most 1.
    derivatives = np.abs(gradient @ directions)
    gains = derivatives**2 / np.maximum(2 * curvatures, derivatives + 1e-300)
    most_gains = np.where(curved, GAIN if curved.all() else FLAT_GAIN, flat_gain)
    is_level = (gains / most_gains).sum() < 1
    converged = bool(is_level and (curvatures > -0.1).all() and np.isfinite(value))

    flat = directions[:, ~curved]
    on_ridge = np.abs(flat).max(axis=1, initial=0) > 0.05
    is_flat = bool((on_ridge & ~no_error).any())
    if is_flat and _leads_to_zero(objective, space, theta, value, flat @ (~no_error @ flat)):
        is_flat = False
        notes.append(
            f"{', '.join(np.array(space.names)[on_ridge & ~no_error])} cannot be told from the "
            "boundary at 0, where a standard error has no meaning. See the profile interval."
        )
    if is_flat:
        names = ", ".join(np.array(space.names)[on_ridge])
        notes.append(
            f"the fit is flat along a ridge in {names}: these counts do not settle them. Make a "
            f"parameter known{', or see the profile intervals' if converged else ''}."
        )
    if not converged:
        notes.append(
            "the search did not converge, so these estimates are not the best fit. Try starting "
            "values, another optimizer or estimator, or making a parameter known."
        )
    covariance = directions[:, curved] / curvatures[curved] @ directions[:, curved].T
    if score_covariance is not None:
        covariance = covariance @ score_covariance @ covariance
    no_error |= on_ridge | (not converged)
    covariance[no_error] = covariance[:, no_error] = np.nan
    return Diagnostics(covariance, converged, notes, is_flat)


def _leads_to_zero(
    objective: Objective, space: ParameterSpace, theta: Floats, value: float, shares: Floats
) -> bool:
    """Whether a direction is flat only because logarithms stretch the way to 0."""
    if shares.max() < 0.5 or shares.min() < -0.05:
        return False

    def fall(factor: float) -> float:
        moved = np.maximum(1 + (factor - 1) * shares / shares.max(), 1e-3)
        return value - objective(space.clip(theta + np.log(moved)))[0]

    return fall(0) < _FLAT and any(_CLEAR_FALL < fall(up) < np.inf for up in _FAR_UP)


def _active_constraints(
    objective: Objective, space: ParameterSpace, theta: Floats, value: float, gradient: Floats
) -> tuple[np.ndarray, list[Floats], list[str]]:
    """Which unknowns are at a boundary, the normals of the active constraints, and their notes."""
    at_boundary, normals, notes = np.zeros(len(theta), bool), [], []
    for i, unit in enumerate(identity := np.eye(len(theta))):
        for side, bound in (("lower", space.low[i]), ("upper", space.high[i])):
            distance = theta[i] - bound
            moved = theta - distance * unit
            # In logarithms, a rate only ever approaches 0.
            is_near_zero = 0 <= distance < NEAR_ZERO and side == "lower" and space.allows(moved)
            if abs(distance) < 1e-4 or (is_near_zero and objective(moved)[0] > value - GAIN):
                at_boundary[i] = True
                # If the gradient vanishes, the bound is only the end of a ridge.
                normals += [unit] if abs(gradient[i]) > FLAT_GAIN else []
                shown = space.reported_one(i, -np.inf if np.exp(bound) < 1e-7 else bound)
                notes.append(
                    f"{space.names[i]} is at its {side} boundary ({shown:.4g}), where a standard "
                    "error has no meaning. See its profile interval."
                )
                break
    for constraint in space.constraints:
        if constraint.is_equality or constraint.slack(space.values(theta)) < 1e-5:
            slack = constraint.slack(space.values(theta + 1j * COMPLEX_STEP * identity))
            normals.append(normal := np.broadcast_to(np.imag(slack) / COMPLEX_STEP, len(theta)))
            if not constraint.is_equality:
                at_boundary |= normal != 0
                notes.append(
                    f"the estimate is on the boundary of {constraint.text!r}, where standard "
                    "errors have no meaning."
                )
    return at_boundary, normals, notes
