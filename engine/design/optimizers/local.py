"""From a schedule to the nearest peak of an objective that is known only to a tolerance."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from engine.arrays import Floats
from engine.design.space import Face, gaps

# (places, directions in which they move, rtol) -> the log of a score, and its slopes.
Objective = Callable[[Floats, Floats, float], tuple[float, Floats]]

# True errors are far below the tolerances that bound them.
_CAUTION = 5
_FIRST_STEP = 0.05
_PROBE = 2e-3
_SETTLED = 1e-5


class Peak(NamedTuple):
    """Where a climb began and ended, how high, and how far above its start."""

    start: Floats
    places: Floats
    height: float
    rise: float


def climb(objective: Objective, start: Floats, rtol: float) -> Peak:
    """Sequential quadratic programming that keeps the start's ties, and may make more."""
    from scipy.optimize import minimize

    face = Face.holding(start)
    x0 = face.position(start)
    base, first_slopes = objective(face.places(x0), face.moves, _CAUTION * rtol)
    if not np.isfinite(base) or not first_slopes.any():
        return Peak(start, face.places(x0), base, 0.0)
    # A short first step does not leap over a narrow valley into another pattern's basin.
    scale = _FIRST_STEP / max(np.abs(first_slopes).max(), 1e-14)
    best = Peak(start, face.places(x0), base, 0.0)

    def descent(x: Floats) -> tuple[float, Floats]:
        nonlocal best
        if (x == x0).all():
            return 0.0, -scale * first_slopes
        height, slopes = objective(face.places(x), face.moves, _CAUTION * rtol)
        if height > best.height:
            best = Peak(start, face.places(x), height, height - base)
        return scale * (base - max(height, base - 100)), -scale * slopes

    steps = np.diff(np.eye(face.size), axis=0)
    in_order = {"type": "ineq", "fun": lambda x: steps @ x, "jac": lambda _: steps}
    minimize(
        descent,
        x0,
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * face.size,
        constraints=[in_order] if len(steps) else [],
        options={"ftol": min(0.01 * scale * rtol, 1e-4), "maxiter": 30 + 10 * face.size},
    )
    return best


def polish(objective: Objective, start: Floats, rtol: float) -> Floats | None:
    """Newton's method on the slopes alone, or None if the start is not near a peak of its face.

    Near a peak, heights differ by less than their error long before slopes do.
    """
    face = Face.holding(start)
    x = face.position(start)
    if not face.size:
        return face.places(x)

    def slopes_at(x: Floats) -> Floats:
        return objective(face.places(x), face.moves, rtol)[1]

    slopes, probe = slopes_at(x), min(_PROBE, _room(x) / 2)
    curvature = np.array([(slopes - slopes_at(x + probe * e)) / probe for e in np.eye(face.size)])
    if not np.isfinite(curvature).all() or np.linalg.eigvalsh(curvature + curvature.T)[0] <= 0:
        return None
    for _ in range(12):
        try:
            step = np.linalg.solve(curvature.T, slopes)
        except np.linalg.LinAlgError:  # the last step left the slopes just as they were
            return None
        x = x + step
        if not _room(x) > 0 or np.abs(step).max() > 2 * _FIRST_STEP:
            return None
        if np.abs(step).max() < _SETTLED:
            return face.places(x)
        slopes = slopes_at(x)
        curvature -= np.outer(step, slopes) / (step @ step)  # Broyden's update
    return None


def _room(x: Floats) -> float:
    return float(gaps(x).min())
