"""Sequential quadratic programming over sorted coordinates from 0 to 1, with damped BFGS updates.

This is the method of scipy's SLSQP, for the one kind of constraint that a schedule has. It is here
because scipy's set-up costs more than a small design's evaluations, and because it can start from
the curvature that schedules usually have. It uses `dot`, which on short vectors is quicker than
`@`.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.optimize import Objective, bfgs_correction, powell_damped

# Short steps do not leap over a narrow valley into another pattern's basin.
FIRST_STEP = 0.05
_MOST_GROWTH = 5  # of a step over the last
_NOISE = 10  # a change in value below this many times `ftol` may be noise


def ascent(
    objective: Objective,
    x: Floats,
    value: float,
    gradient: Floats,
    ftol: float,
    radius: float,
    is_futile: Callable[[Floats, Floats, float], bool],
) -> None:
    """Climb from x, where the objective is known, until a step would gain less than `ftol`.

    The first step has the length `radius`. The climb also ends before any further step that
    `is_futile`, given the current point, the next and the most that it can be expected to gain.
    The objective should remember its best point.
    """
    inverse = _bridge(len(x))
    inverse = inverse * (radius / max(max_norm(inverse.dot(gradient)), 1e-14))
    for iteration in range(30 + 10 * len(x)):
        step, pull = _feasible_step(x, gradient, inverse)
        if (length := max_norm(step)) > radius:
            step, pull, length = step * (radius / length), pull * (radius / length), radius
        if not (slope := float(gradient.dot(step))) > (ftol if iteration else 1e-3 * ftol):
            return
        trial = x + step
        if iteration and is_futile(x, trial, slope):
            return
        new_value, new_gradient = objective(trial)
        gain, change = new_value - value, gradient - new_gradient
        if gain <= 0 and slope < _NOISE * ftol and iteration:
            return
        if math.isfinite(new_value):
            inverse = _updated(inverse, step, pull, change, iteration == 0)
        if gain > 0:
            x, value, gradient, radius = trial, new_value, new_gradient, _MOST_GROWTH * length
        else:
            radius = length / 2


def max_norm(step: Floats) -> float:
    """The largest absolute entry, or 0 if there is none. For a few entries it beats numpy."""
    return float(max(map(abs, step.tolist()), default=0.0))


def solved(matrix: Floats, right: Floats) -> Floats:
    """`np.linalg.solve`, whose checks cost far more than a single equation does."""
    if len(right) == 1 and (pivot := matrix.item()):
        return right / pivot
    return np.asarray(np.linalg.solve(matrix, right), float)


@functools.cache
def _bridge(size: int) -> Floats:
    """The inverse Hessian of a sum of squared gaps: the covariance of a Brownian bridge."""
    ranks = np.arange(1, size + 1) / (size + 1)
    return np.minimum.outer(ranks, ranks) - np.outer(ranks, ranks)


@functools.cache
def _gap_matrix(size: int) -> tuple[Floats, Floats]:
    """Return A and b such that A x + b holds the gaps."""
    return np.eye(size + 1, size) - np.eye(size + 1, size, -1), np.eye(size + 1)[-1]


def _feasible_step(x: Floats, gradient: Floats, inverse: Floats) -> tuple[Floats, Floats]:
    """Maximise the quadratic model while no gap is negative, by a primal-dual active set method.

    Returns the step, and the model's Hessian times it.
    """
    if len(x) == 1:
        at, free = x.item(), inverse.item() * gradient.item()
        length = min(max(free, -at), 1 - at)
        return np.array([length]), gradient * (length / free if free else 1.0)
    (rows, ends), step = _gap_matrix(len(x)), inverse.dot(gradient)
    free_gaps = rows.dot(x + step) + ends
    if min(free_gaps.tolist()) >= 0:
        return step, gradient
    coupling, gaps = rows.dot(inverse).dot(rows.T), free_gaps
    multipliers = np.zeros(len(gaps))
    for _ in range(3 * len(gaps)):
        is_closed = (multipliers > 0) | (gaps < -1e-12)
        is_closed[gaps.argmax()] = False  # The gaps add up to 1.
        closed, multipliers = is_closed.nonzero()[0], np.zeros(len(gaps))
        among_closed = coupling.take(closed, 0).take(closed, 1)
        try:
            multipliers[closed] = solved(among_closed, -free_gaps[closed])
        except np.linalg.LinAlgError:
            break
        gaps = free_gaps + coupling.dot(multipliers)
        if min(gaps.tolist()) > -1e-12 and min(multipliers.tolist()) >= 0:
            break
    edges = np.maximum(gaps, 0).cumsum()
    if not edges[-1] > 0:  # The gaps were lost to rounding, so the search stays where it is.
        return np.zeros_like(x), gradient
    return edges[:-1] / edges[-1] - x, gradient + multipliers.dot(rows)


def _updated(inverse: Floats, step: Floats, pull: Floats, change: Floats, is_first: bool) -> Floats:
    """Make a BFGS update for a step that lowered the gradient by `change`, and not by `pull`."""
    if not (expected := step.dot(pull)) > 0:
        return inverse
    change = powell_damped(step, change, pull)
    if len(step) == 1:  # The update is then a secant.
        return (step / change)[None]
    if is_first:
        inverse = inverse * (expected / step.dot(change))
    return inverse + bfgs_correction(step, change, inverse.dot(change), inverse=True)
