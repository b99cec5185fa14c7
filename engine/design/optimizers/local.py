"""Local search: from a schedule to the nearest optimum of an objective with a tolerance."""

import math
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from engine.arrays import Floats
from engine.design.optimizers.quasi_newton import FIRST_STEP, ascent, max_norm, solved
from engine.design.space import TiePattern, gaps, ties

# (scaled times, directions in which they move, rtol) -> the objective, and its derivatives.
ValueAndGradient = Callable[[Floats, Floats, float], tuple[float, Floats]]

# True errors are far below the tolerances that bound them, so a search asks for less than it needs.
# That factor and the steps below are set by trial, and checked against the published optima.
_RTOL_FACTOR = 5
_DIFFERENCE_STEP = 2e-3
# A search has no hope once a step would make up less than this share of its lag.
_LAG_SHARE = 0.1
# After a Newton step of the first length, rough gradients can do no more. One of the second leaves
# an error of about a fiftieth of itself.
_ROUGHLY_CONVERGED, _CONVERGED = 1e-3, 3e-5
# With this many counts of pure birth, rough gradients are merged and fine ones are pruned, at far
# more cost. One more gradient, so many times finer than the rough ones, then saves a fine one.
_HALFWAY_COUNTS, _HALFWAY_GAIN = 6, 5


class LocalOptimum(NamedTuple):
    """Where a local search began and ended, its value, and how much it gained."""

    start: Floats
    scaled: Floats
    value: float
    improvement: float


class Rivals(NamedTuple):
    """The least value that contends with the searches so far, and the ties they started from."""

    best: float = -math.inf
    ties: Collection[tuple[bool, ...]] = ()


_ALONE = Rivals()


def local_search(
    objective: ValueAndGradient,
    start: Floats,
    rtol: float,
    first_step: float = FIRST_STEP,
    rivals: Rivals = _ALONE,
) -> LocalOptimum:
    """Climb to the nearest optimum. The start's ties are kept, and more may be made.

    The search ends early if it lags far behind its rivals, or if it is no contender and settles
    among ties that they have searched. A contender left there would need a finer search of its own.
    """
    pattern = TiePattern.of(start)
    scaled = pattern.scaled(x0 := pattern.position(start))
    base, gradient = objective(scaled, pattern.directions, _RTOL_FACTOR * rtol)
    best = LocalOptimum(start, scaled, base, 0.0)
    steepness = max_norm(gradient)
    if not (math.isfinite(base) and steepness):
        return best

    def remembered(x: Floats) -> tuple[float, Floats]:
        nonlocal best
        scaled = pattern.scaled(x)
        value, gradient = objective(scaled, pattern.directions, _RTOL_FACTOR * rtol)
        if value > best.value:
            best = LocalOptimum(start, scaled, value, value - base)
        return value, gradient

    # Even a flat objective is followed until its slope has fallen.
    ftol = min(0.01 * rtol, 2e-3 * steepness)
    for here, there, gain in ascent(remembered, x0, base, gradient, ftol, first_step):
        if gain < _LAG_SHARE * (rivals.best - best.value):
            break
        # Ties among the free coordinates are new, and only those can lead into a rival's pattern.
        is_settled = any(new_ties := ties(here)) and new_ties == ties(there)
        if is_settled and best.value < rivals.best and ties(pattern.scaled(here)) in rivals.ties:
            break
    return best


def polish(
    objective: ValueAndGradient, start: Floats, rtol: float, rough_rtol: float
) -> Floats | None:
    """Newton's method on the gradient alone. Returns None if the start is not near an optimum.

    Near an optimum, values differ by less than their error long before gradients do. The Hessian
    and the first steps need only `rough_rtol`.
    """
    pattern, accuracy = TiePattern.of(start), rough_rtol
    x = pattern.position(start)
    if not pattern.size:
        return pattern.scaled(x)

    def gradient_at(x: Floats) -> Floats:
        return objective(pattern.scaled(x), pattern.directions, accuracy)[1]

    gradient, width = gradient_at(x), min(_DIFFERENCE_STEP, gaps(x).min() / 2)
    hessian = np.array([gradient - gradient_at(x + width * e) for e in np.eye(len(x))]) / width
    if not np.isfinite(hessian).all() or np.linalg.eigvalsh(hessian + hessian.T)[0] <= 0:
        return None
    for _ in range(12):
        try:
            step = solved(hessian.T, gradient)
        except np.linalg.LinAlgError:  # the last step left the gradient just as it was
            return None
        x, length = x + step, max_norm(step)
        if not min(gaps(x).tolist()) > 0 or length > 2 * FIRST_STEP:
            return None
        if length < _CONVERGED and accuracy == rtol:
            return pattern.scaled(x)
        if length < _ROUGHLY_CONVERGED and accuracy != rtol:
            is_halfway = accuracy == rough_rtol and len(start) == _HALFWAY_COUNTS
            accuracy = max(rough_rtol / _HALFWAY_GAIN, rtol) if is_halfway else rtol
            gradient = gradient_at(x)
        else:
            gradient = gradient_at(x)
            hessian -= step[:, None] * gradient / (step @ step)  # Broyden's update
    return None
