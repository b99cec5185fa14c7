"""Fisher scoring, which needs few evaluations if an approximate information matrix is at hand.

Steps are taken in the unknowns themselves, not their logarithms. There the ridge along which
lam - mu is constant is straight, and an unknown that has come near 0 can leave again.
"""

import math
from collections.abc import Callable

import numpy as np

from engine import progress
from engine.arrays import Floats
from engine.inference.parameters.search import Optimum
from engine.inference.parameters.space import ParameterSpace
from engine.optimize import Objective

# These were set by trial, against the number of evaluations.
# A step multiplies an unknown by no less than the first, and by no more than the second unless that
# leaves it below its typical value.
_LEAST_FACTOR, _MOST_FACTOR = 0.05, 4.0
# Once a step promises less than this gain, or changes no unknown by this share, the information is
# corrected by BFGS and not renewed.
_NEAR, _SMALL_STEP = 0.3, 0.1
_MOST_HALVINGS, _ROUNDING = 6, 1e-6
# A search that so often meets values that cannot be computed is pressing against a limit of cost.
_MOST_REFUSALS = 6


def score_search(
    objective: Objective,
    information: Callable[[Floats], Floats],
    space: ParameterSpace,
    start: Floats,
    typical: Floats,
    tolerance: float = 1e-10,
    most_steps: int = 60,
) -> tuple[Optimum, bool]:
    """Maximise within the bounds, and say whether no step promises more than the tolerance.

    `information` is that on theta. The space must have no constraints.
    """
    theta, is_far, matrix = space.clip(start), True, np.empty(0)
    (value, gradient), refusals = objective(theta), 0
    for _ in range(most_steps):
        progress.report("log-likelihood %.3f", value)
        if not (math.isfinite(value) and np.isfinite(gradient).all()):
            return Optimum(-math.inf, theta), False
        if is_far:
            matrix = information(theta)
        low = np.maximum(np.exp(space.low - theta), _LEAST_FACTOR)
        high = np.minimum(np.exp(space.high - theta), np.exp(typical - theta).clip(_MOST_FACTOR))
        step = _bounded_step(matrix, gradient, low - 1, high - 1)
        if (promised := float(gradient @ step - step @ matrix @ step / 2)) < tolerance:
            return Optimum(value, theta), True
        for _ in range(_MOST_HALVINGS if promised > _ROUNDING else 1):
            later, later_gradient = objective(moved := space.clip(theta + np.log1p(step)))
            if later > value:
                break
            if (refusals := refusals + (later == -math.inf)) > _MOST_REFUSALS:
                return Optimum(value, theta), False
            step = step / 3
        else:  # Rounding hides so small a gain, or else the information misleads.
            return Optimum(value, theta), promised < _ROUNDING
        matrix = _updated(matrix, step, gradient - later_gradient / (1 + step))
        matrix *= np.outer(1 + step, 1 + step)
        is_far = promised > _NEAR and np.abs(step).max() > _SMALL_STEP
        theta, value, gradient = moved, later, later_gradient
    return Optimum(value, theta), False


def _bounded_step(matrix: Floats, gradient: Floats, low: Floats, high: Floats) -> Floats:
    """Maximise the quadratic model within a box, as a bounded least-squares problem."""
    from scipy.optimize import lsq_linear

    step, free = np.zeros(len(gradient)), (high > low) & (matrix.diagonal() > 1e-280)
    if free.any():
        scales = np.sqrt(matrix.diagonal()[free])
        values, vectors = np.linalg.eigh(matrix[np.ix_(free, free)] / np.outer(scales, scales))
        roots, box = np.sqrt(values.clip(1e-12)), (low[free] * scales, high[free] * scales)
        target = gradient[free] / scales @ vectors / roots
        scaled = vectors @ (target / roots)
        if (scaled.clip(*box) != scaled).any():
            scaled = lsq_linear(roots[:, None] * vectors.T, target, box, "bvls", tol=1e-14).x
        step[free] = scaled / scales
    return step.clip(np.minimum(low, 0), np.maximum(high, 0))


def _updated(matrix: Floats, step: Floats, change: Floats) -> Floats:
    """The BFGS update, with Powell's damping, which keeps the matrix positive."""
    expected = matrix @ step
    if not (curvature := step @ expected) > 0 or not np.isfinite(change).all():
        return matrix.copy()
    if (found := step @ change) < 0.2 * curvature:
        change = expected + (change - expected) * 0.8 * curvature / (curvature - found)
    added = np.outer(change, change) / (step @ change)
    return np.asarray(matrix + added - np.outer(expected, expected) / curvature)
