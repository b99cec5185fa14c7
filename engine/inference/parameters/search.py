"""Searches for a maximum within a parameter space."""

import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from popdesign.engine import progress
from popdesign.engine.arrays import Floats
from popdesign.engine.errors import InputError
from popdesign.engine.inference.parameters.space import ParameterSpace
from popdesign.engine.optimize import (
    EVOLUTION,
    OPTIMIZERS,
    Constraint,
    Objective,
    bfgs_correction,
    maximize_likelihood,
    powell_damped,
)

Found = TypeVar("Found")

_NEAR = 0.1  # A search is about to find a maximum if it is so near, in value and in theta,
_PARABOLIC = 0.2  # and its slope is within this of a parabola's.
_LEAST_FACTOR = 0.05  # A step of scoring multiplies an unknown by at least this,
_MOST_FACTOR = 4.0  # and by at most this, unless that leaves it below its typical value.
_SMALL_GAIN = 0.3  # Once a step promises less, or changes no unknown
_SMALL_STEP = 0.1  # by this share, the information is corrected by BFGS and not renewed.
_MOST_FAILURES = 6  # shortenings of one step, and refusals in all by a limit of cost
_ROUNDING = 1e-6  # A smaller gain may be lost in it.


class Optimum(NamedTuple):
    """Where a search ended. The value is minus infinity if that breaks a constraint.

    Only scoring says whether it has `converged`.
    """

    value: float
    theta: Floats
    converged: bool = False


class _KnownOptimumError(Exception):
    """Its argument is the optimum that a climb was about to find again."""


def best(optima: Iterable[Optimum]) -> Optimum:
    """The first with the highest value."""
    return max(optima, key=lambda optimum: optimum.value)


def search(
    objective: Objective,
    space: ParameterSpace,
    guess: Floats,
    optimizer: str = "auto",
    seed: int = 0,
) -> Optimum:
    """Maximise from one guess. Optimizer 'auto' is L-BFGS-B, or SLSQP under constraints."""
    if optimizer == "auto":
        optimizer = "SLSQP" if space.constraints else "L-BFGS-B"
    if space.constraints and not OPTIMIZERS[optimizer].keeps_constraints:
        able = ", ".join(name for name, entry in OPTIMIZERS.items() if entry.keeps_constraints)
        raise InputError(f"optimizer {optimizer} cannot keep constraints. Choose from {able}.")
    constraints = [
        Constraint(lambda theta, c=c: c.slack(space.values(theta)), None, c.is_equality)  # type: ignore[misc]
        for c in space.constraints
    ]
    guess, bounds = space.clip(guess), (space.low, space.high)
    objective = remembering(objective)  # The first point is asked for twice, and so is the last.
    theta = maximize_likelihood(objective, guess, bounds, constraints, optimizer, seed)
    if theta is None:
        return Optimum(-math.inf, guess)
    if optimizer == EVOLUTION:  # it only comes near the maximum
        return search(objective, space, theta)
    return Optimum(objective(theta)[0] if space.allows(theta) else -math.inf, theta)


def remembering(function: Callable[[Floats], Found]) -> Callable[[Floats], Found]:
    """A function of theta that keeps its last few results."""
    at = functools.lru_cache(4)(lambda key: function(np.frombuffer(key).copy()))
    return lambda theta: at(np.asarray(theta, float).tobytes())


def multistart(
    climb: Callable[[Objective, Floats], Optimum],
    objective: Objective,
    guesses: list[Floats],
    is_strict: Callable[[Floats], bool] = lambda _: False,
) -> list[Optimum]:
    """Climb from each guess, and return the optima with the best first.

    A climb is left off once it is about to find a strict maximum again.
    """
    optima: list[Optimum] = []

    def watched(theta: Floats) -> tuple[float, Floats]:
        value, gradient = objective(theta)
        for optimum in optima:
            gain, step = optimum.value - value, optimum.theta - theta
            is_near = 0 < gain < _NEAR and np.abs(step).max() < _NEAR
            # On the way up a parabola, the slope promises twice what is gained.
            leads_there = is_near and abs(gradient @ step / gain - 2) < _PARABOLIC
            if leads_there and is_strict(optimum.theta):
                raise _KnownOptimumError(optimum)
        return value, gradient

    for guess in guesses:
        # If the others all lead to one strict maximum, the least promising guess is not needed.
        if 1 < len(optima) == len(guesses) - 1 and all(one is optima[0] for one in optima):
            break
        try:
            optima.append(climb(watched, guess))
        except _KnownOptimumError as reached:
            optima.append(reached.args[0])
    return sorted(optima, key=lambda optimum: -optimum.value)


def restarted(
    objective: Objective, space: ParameterSpace, found: Optimum, is_near_zero: Any, restart: Any
) -> Optimum:
    """Search again, from `restart`, in each unknown that is near 0 but should be larger.

    The gradient in a logarithm vanishes at 0, so a search that comes too near cannot return.
    """
    if is_near_zero.any() and (stalled := is_near_zero & (objective(found.theta)[1] > 0)).any():
        return best([found, search(objective, space, np.where(stalled, restart, found.theta))])
    return found


def search_untransformed(
    objective: Objective, space: ParameterSpace, guess: Floats, typical: Floats
) -> Optimum:
    """`search` in the unknowns themselves, in units of exp(typical). It needs an exact gradient.

    There the ridge along which lam - mu is constant is straight, and 0 is a finite step away.
    """
    units = np.exp(typical)

    def untransformed(scaled: Floats) -> tuple[float, Floats]:
        value, gradient = objective(space.clip(np.log(scaled * units)))
        return value, gradient / scaled

    box = replace(space, low=np.exp(space.low) / units, high=np.exp(space.high) / units)
    value, scaled, _ = search(untransformed, box, np.exp(guess) / units)
    return Optimum(value, space.clip(np.log(scaled * units)))


def score_search(
    objective: Objective,
    information: Callable[[Floats], Floats],
    space: ParameterSpace,
    guess: Floats,
    typical: Floats,
    tolerance: float = 1e-10,
    most_steps: int = 60,
) -> Optimum:
    """Fisher scoring within the bounds, until no step promises more than the tolerance.

    Steps are taken in exp(theta), like those of `search_untransformed`. `information` is that on
    theta, and may be approximate. The space must have no constraints.
    """
    theta, is_far, matrix = space.clip(guess), True, np.empty(0)
    (value, gradient), refusals = objective(theta), 0
    for _ in range(most_steps):
        progress.report("log-likelihood %.3f", value)
        if not (math.isfinite(value) and np.isfinite(gradient).all()):
            return Optimum(-math.inf, theta)
        if is_far:
            matrix = information(theta)
        low = np.maximum(np.exp(space.low - theta), _LEAST_FACTOR)
        high = np.minimum(np.exp(space.high - theta), np.exp(typical - theta).clip(_MOST_FACTOR))
        step = _bounded_step(matrix, gradient, low - 1, high - 1)
        if (promised := float(gradient @ step - step @ matrix @ step / 2)) < tolerance:
            return Optimum(value, theta, True)
        for _ in range(_MOST_FAILURES if promised > _ROUNDING else 1):
            later, later_gradient = objective(moved := space.clip(theta + np.log1p(step)))
            if later > value:
                break
            if (refusals := refusals + (later == -math.inf)) > _MOST_FAILURES:
                return Optimum(value, theta)
            step = step / 3
        else:  # Rounding hides so small a gain, or else the information misleads.
            return Optimum(value, theta, promised < _ROUNDING)
        matrix = _updated(matrix, step, gradient - later_gradient / (1 + step))
        matrix *= np.outer(1 + step, 1 + step)
        is_far = promised > _SMALL_GAIN and np.abs(step).max() > _SMALL_STEP
        theta, value, gradient = moved, later, later_gradient
    return Optimum(value, theta)


def scored(
    likelihood: Any,
    space: ParameterSpace,
    guess: Floats,
    typical: Floats,
    tolerance: float,
    most_steps: int | None = None,
) -> Optimum:
    """`score_search` of a likelihood. Unless the steps are limited, `search` takes over from it."""
    if not space.constraints:
        for _ in range(1 if most_steps else 2):
            information, steps = likelihood.gaussian.information, most_steps or 60
            found = score_search(likelihood, information, space, guess, typical, tolerance, steps)
            if found.converged or most_steps or found.value == -math.inf:
                return found
            guess = found.theta
    return search(likelihood, space, guess)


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
            with np.errstate(all="ignore"):  # Far from the maximum, the squares may overflow.
                scaled = lsq_linear(roots[:, None] * vectors.T, target, box, "bvls", tol=1e-14).x
        step[free] = scaled / scales
    return step.clip(np.minimum(low, 0), np.maximum(high, 0))


def _updated(matrix: Floats, step: Floats, change: Floats) -> Floats:
    """The BFGS update, with Powell's damping, which keeps the matrix positive."""
    expected = matrix @ step
    if not step @ expected > 0 or not np.isfinite(change).all():
        return matrix.copy()
    change = powell_damped(step, change, expected)
    return matrix + bfgs_correction(step, change, expected, inverse=False)
