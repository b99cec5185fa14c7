"""Judging an estimate: whether it is a maximum, and how well it is determined."""

from typing import NamedTuple

import numpy as np

from engine.arrays import Floats
from engine.inference.parameters.search import Objective
from engine.inference.parameters.space import ParameterSpace

_STEP, _SHARP = 1e-4, 1e5
# The objective may be this far below its maximum; further if it is flat.
_GAIN, _FLAT_GAIN = 1e-5, 1e-3
# A direction along which x has a standard error above 1 / sqrt(this) is flat.
_FLAT = 0.02
# How near its lower bound x must be to count as having run into it, not as merely flat.
SUNK = 14.0


class Diagnostics(NamedTuple):
    """The covariance of x, with NaN for each unknown whose error is not symmetric, and why not."""

    covariance: Floats
    converged: bool
    notes: list[str]
    on_ridge: bool = False


def hessian(objective: Objective, theta: Floats) -> Floats:
    """By central differences of the gradient; shorter ones across a sharp ridge."""
    for step in (_STEP, _STEP / 10):
        moves = step * np.eye(len(theta))
        rows = np.array([objective(theta + move)[1] - objective(theta - move)[1] for move in moves])
        matrix: Floats = np.nan_to_num((rows + rows.T) / (4 * step))
        if np.abs(matrix).max() < _SHARP:
            break
    return matrix


def diagnose(
    objective: Objective,
    space: ParameterSpace,
    theta: Floats,
    score_covariance: Floats | None = None,
) -> Diagnostics:
    """For a likelihood; or, given its gradient's covariance, for any other objective."""
    value, gradient = objective(theta)
    doubtful, held, notes = _boundaries(objective, space, theta)
    _, sizes, axes = np.linalg.svd(np.array([*held, 0 * theta]))
    free = axes[int((sizes > 1e-9).sum()) :].T
    curvatures, mixes = np.linalg.eigh(
        -free.T @ hessian(objective, np.minimum(theta, space.high - _STEP)) @ free
    )
    directions, firm = free @ mixes, curvatures > _FLAT
    # A unit step bounds what a flat direction could still gain.
    slopes = np.abs(gradient @ directions)
    gain = (slopes**2 / np.maximum(2 * curvatures, slopes + 1e-300)).sum()
    converged = bool(
        gain < (_GAIN if firm.all() else _FLAT_GAIN)
        and (curvatures > -0.1).all()
        and np.isfinite(value)
    )

    on_ridge = np.abs(directions[:, ~firm]).max(axis=1, initial=0) > 0.05
    if is_flat := bool((on_ridge & ~doubtful).any()):
        names = ", ".join(np.array(space.names)[on_ridge])
        notes.append(
            f"the fit is flat along a ridge in {names}: these counts do not settle them. Make a "
            "parameter known, or see the profile intervals."
        )
    if not converged:
        notes.append(
            "the search did not converge, so these estimates are not the best fit. Try the default "
            "estimator, another optimizer, or starting values."
        )
    covariance = directions[:, firm] / curvatures[firm] @ directions[:, firm].T
    if score_covariance is not None:
        covariance = covariance @ score_covariance @ covariance
    doubtful |= on_ridge | (not converged)
    covariance[doubtful] = covariance[:, doubtful] = np.nan
    return Diagnostics(covariance, converged, notes, is_flat)


def _boundaries(
    objective: Objective, space: ParameterSpace, theta: Floats
) -> tuple[np.ndarray, list[Floats], list[str]]:
    """Which unknowns are at a boundary, the normals of all that hold x, and a note on each."""
    value, gradient = objective(theta)
    doubtful, held, notes = np.zeros(len(theta), bool), [], []
    for i, (name, unit) in enumerate(zip(space.names, np.eye(len(theta)), strict=True)):
        for side, bound in (("lower", space.low[i]), ("upper", space.high[i])):
            moved = theta + (bound - theta[i]) * unit
            # In logarithms, a rate only ever approaches 0.
            has_sunk = 0 <= theta[i] - bound < SUNK and side == "lower" and space.allows(moved)
            is_as_good = has_sunk and objective(moved)[0] > value - _GAIN
            if abs(theta[i] - bound) < 1e-4 or is_as_good:
                doubtful[i] = True
                # Where nothing presses on the bound, it is only the end of a ridge.
                held += [unit] if abs(gradient[i]) > _FLAT_GAIN else []
                shown = 0 if np.exp(bound) < 1e-7 else np.exp(bound)
                notes.append(
                    f"{name} is at its {side} boundary ({shown:.4g}), where a standard error has "
                    "no meaning. See its profile interval."
                )
                break
    for constraint in space.constraints:
        if constraint.is_equality or constraint.slack(space.values(theta)) < 1e-5:
            slack = constraint.slack(space.values(theta + 1e-30j * np.eye(len(theta))))
            held.append(normal := np.broadcast_to(np.imag(slack) / 1e-30, len(theta)))
            if not constraint.is_equality:
                doubtful |= normal != 0
                notes.append(
                    f"the estimate is on the boundary of {constraint.text!r}, where standard "
                    "errors have no meaning."
                )
    return doubtful, held, notes
