"""Local search: from a schedule to the nearest optimum of an objective with a tolerance."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from engine.arrays import Floats
from engine.design.space import TiePattern, gaps
from engine.optimize import in_order, maximize

# (scaled times, directions in which they move, rtol) -> the objective, and its derivatives.
ValueAndGradient = Callable[[Floats, Floats, float], tuple[float, Floats]]

# True errors are far below the tolerances that bound them, so a search asks for less than it needs.
# That factor and the steps below are set by trial, and checked against the published optima.
_RTOL_FACTOR = 5
FIRST_STEP = 0.05
_DIFFERENCE_STEP = 2e-3
_CONVERGED = 1e-5


class LocalOptimum(NamedTuple):
    """Where a local search began and ended, its value, and how much it gained."""

    start: Floats
    scaled: Floats
    value: float
    improvement: float


def local_search(objective: ValueAndGradient, start: Floats, rtol: float) -> LocalOptimum:
    """Sequential quadratic programming that keeps the start's ties, and may make more."""
    pattern = TiePattern.of(start)
    x0 = pattern.position(start)
    base, first_gradient = objective(pattern.scaled(x0), pattern.directions, _RTOL_FACTOR * rtol)
    best = LocalOptimum(start, pattern.scaled(x0), base, 0.0)
    if not np.isfinite(base) or not first_gradient.any():
        return best
    # A short first step does not leap over a narrow valley into another pattern's basin.
    scale = FIRST_STEP / max(np.abs(first_gradient).max(), 1e-14)

    def gain(x: Floats) -> tuple[float, Floats]:
        nonlocal best
        if (x == x0).all():
            return 0.0, first_gradient
        value, gradient = objective(pattern.scaled(x), pattern.directions, _RTOL_FACTOR * rtol)
        if value > best.value:
            best = LocalOptimum(start, pattern.scaled(x), value, value - base)
        return max(value, base - 100) - base, gradient

    options = {"ftol": min(0.01 * scale * rtol, 1e-4), "maxiter": 30 + 10 * pattern.size}
    maximize(gain, x0, (0, 1), in_order(pattern.size, pattern.size), scale=scale, options=options)
    return best


def polish(objective: ValueAndGradient, start: Floats, rtol: float) -> Floats | None:
    """Newton's method on the gradient alone. Returns None if the start is not near an optimum.

    Near an optimum, values differ by less than their error long before gradients do.
    """
    pattern = TiePattern.of(start)
    x = pattern.position(start)
    if not pattern.size:
        return pattern.scaled(x)

    def gradient_at(x: Floats) -> Floats:
        return objective(pattern.scaled(x), pattern.directions, rtol)[1]

    gradient, width = gradient_at(x), min(_DIFFERENCE_STEP, gaps(x).min() / 2)
    hessian = np.array([gradient - gradient_at(x + width * e) for e in np.eye(len(x))]) / width
    if not np.isfinite(hessian).all() or np.linalg.eigvalsh(hessian + hessian.T)[0] <= 0:
        return None
    for _ in range(12):
        try:
            step = np.linalg.solve(hessian.T, gradient)
        except np.linalg.LinAlgError:  # the last step left the gradient just as it was
            return None
        x = x + step
        if not gaps(x).min() > 0 or np.abs(step).max() > 2 * FIRST_STEP:
            return None
        if np.abs(step).max() < _CONVERGED:
            return pattern.scaled(x)
        gradient = gradient_at(x)
        hessian -= np.outer(step, gradient) / (step @ step)  # Broyden's update
    return None
