"""Searches for a maximum within a parameter space."""

import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from engine.arrays import Floats
from engine.errors import InputError
from engine.inference.parameters.space import ParameterSpace
from engine.optimize import EVOLUTION, OPTIMIZERS, Constraint, Objective, maximize_likelihood

Found = TypeVar("Found")

# A search is about to find a maximum if it is within the first of these, in value and in theta, and
# its slope is within the second of a parabola's. tests/engine/test_multistart.py checks them.
_NEAR, _PARABOLIC = 0.1, 0.2


class Optimum(NamedTuple):
    """Where a search ended. The value is minus infinity if that breaks a constraint."""

    value: float
    theta: Floats


class _KnownOptimumError(Exception):
    def __init__(self, optimum: Optimum) -> None:
        self.optimum = optimum


def best(optima: Iterable[Optimum]) -> Optimum:
    """The first with the highest value."""
    return max(optima, key=lambda optimum: optimum.value)


def search(
    objective: Objective,
    space: ParameterSpace,
    start: Floats,
    optimizer: str = "auto",
    seed: int = 0,
) -> Optimum:
    """Maximise from one start. Optimizer 'auto' is L-BFGS-B, or SLSQP under constraints."""
    if optimizer == "auto":
        optimizer = "SLSQP" if space.constraints else "L-BFGS-B"
    if space.constraints and not OPTIMIZERS[optimizer].keeps_constraints:
        able = ", ".join(name for name, entry in OPTIMIZERS.items() if entry.keeps_constraints)
        raise InputError(f"optimizer {optimizer} cannot keep constraints. Choose from {able}.")
    constraints = [
        Constraint(lambda theta, c=c: c.slack(space.values(theta)), None, c.is_equality)  # type: ignore[misc]
        for c in space.constraints
    ]
    start, bounds = space.clip(start), (space.low, space.high)
    objective = remembering(objective)  # The first point is asked for twice, and so is the last.
    theta = maximize_likelihood(objective, start, bounds, constraints, optimizer, seed)
    if theta is None:
        return Optimum(-math.inf, start)
    if optimizer == EVOLUTION:  # it only comes near the maximum
        return search(objective, space, theta)
    return Optimum(objective(theta)[0] if space.allows(theta) else -math.inf, theta)


def remembering(function: Callable[[Floats], Found]) -> Callable[[Floats], Found]:
    """A function of theta that keeps its last few results."""
    at = functools.lru_cache(4)(lambda key: function(np.frombuffer(key).copy()))
    return lambda theta: at(np.asarray(theta, float).tobytes())


def search_elsewhere(
    objective: Objective,
    known: list[Optimum],
    is_strict: Callable[[Floats], bool],
    searching: Callable[[Objective], Optimum],
) -> Optimum:
    """Run a search, but return a known, strict maximum once it is about to find that again.

    It then returns that very entry of `known`, so that a caller can tell what happened.
    """

    def watched(theta: Floats) -> tuple[float, Floats]:
        value, gradient = objective(theta)
        for optimum in known:
            gain, step = optimum.value - value, optimum.theta - theta
            is_near = 0 < gain < _NEAR and np.abs(step).max() < _NEAR
            # On the way up a parabola, the slope promises twice what is gained.
            leads_there = is_near and abs(gradient @ step / gain - 2) < _PARABOLIC
            if leads_there and is_strict(optimum.theta):
                raise _KnownOptimumError(optimum)
        return value, gradient

    try:
        return searching(watched)
    except _KnownOptimumError as reached:
        return reached.optimum


def restart_near_zero(
    objective: Objective, space: ParameterSpace, found: Optimum, is_near_zero: Any, restart: Any
) -> Optimum:
    """Search again, from `restart`, in each unknown that is near 0 but should be larger.

    The gradient in a logarithm vanishes at 0, so a search that comes too near cannot return.
    """
    if is_near_zero.any() and (stalled := is_near_zero & (objective(found.theta)[1] > 0)).any():
        return best([found, search(objective, space, np.where(stalled, restart, found.theta))])
    return found


def search_untransformed(
    objective: Objective, space: ParameterSpace, start: Floats, typical: Floats
) -> Optimum:
    """`search` in the unknowns themselves, in units of exp(typical). It needs an exact gradient.

    There the ridge along which lam - mu is constant is straight, and 0 is a finite step away.
    """
    units = np.exp(typical)

    def untransformed(scaled: Floats) -> tuple[float, Floats]:
        value, gradient = objective(space.clip(np.log(scaled * units)))
        return value, gradient / scaled

    box = replace(space, low=np.exp(space.low) / units, high=np.exp(space.high) / units)
    value, scaled = search(untransformed, box, np.exp(start) / units)
    return Optimum(value, space.clip(np.log(scaled * units)))


def nearest_allowed(space: ParameterSpace, point: Floats) -> Floats:
    """The nearest theta that keeps the constraints."""
    return search(lambda y: (float((point - y) @ (y - point)), 2 * (point - y)), space, point).theta
