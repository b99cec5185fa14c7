"""scipy's optimisers, within a space's bounds and constraints."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from engine.arrays import Floats
from engine.errors import InputError
from engine.inference.parameters.space import ParameterSpace

Objective = Callable[[Floats], tuple[float, Floats]]

_WITH_GRADIENT = {
    "L-BFGS-B": {"ftol": 1e-11, "gtol": 1e-6, "maxfun": 200, "maxcor": 20},
    "SLSQP": {"ftol": 1e-11, "maxiter": 500},
    "TNC": {"maxfun": 3000},
    "trust-constr": {"maxiter": 1000},
}
_WITHOUT_GRADIENT = {
    "Nelder-Mead": {"xatol": 1e-6, "fatol": 1e-9, "maxfev": 10_000},
    "Powell": {"xtol": 1e-7, "ftol": 1e-12},
    "COBYLA": {"tol": 1e-7, "maxiter": 3000},
    "COBYQA": {"maxfev": 2000},
}
EVOLUTION = "differential-evolution"
OPTIMIZERS = ["auto", *_WITH_GRADIENT, *_WITHOUT_GRADIENT, EVOLUTION]
_CONSTRAINED = ("SLSQP", "trust-constr", "COBYLA", "COBYQA", EVOLUTION)


def optimizer_for(name: str, space: ParameterSpace) -> str:
    """'auto' is L-BFGS-B, or SLSQP under constraints."""
    if name == "auto":
        return "SLSQP" if space.constraints else "L-BFGS-B"
    if space.constraints and name not in _CONSTRAINED:
        raise InputError(
            f"optimizer {name} cannot keep constraints. Choose from {', '.join(_CONSTRAINED)}."
        )
    return name


def maximise(
    objective: Objective,
    space: ParameterSpace,
    start: Floats,
    optimizer: str = "auto",
    seed: int = 0,
) -> tuple[float, Floats]:
    """The highest value found, and where; minus infinity if that breaks a constraint."""
    from scipy import optimize

    optimizer, start = optimizer_for(optimizer, space), start.clip(space.low, space.high)
    base, slope = objective(start)
    if not math.isfinite(base) and optimizer != EVOLUTION:
        return -math.inf, start
    # Within bounds, the first step of these two is the gradient itself.
    scale = 1 / max(2 * np.abs(slope).max(), 1) if optimizer in ("SLSQP", "L-BFGS-B") else 1.0
    base = base if math.isfinite(base) else -1e6

    def descent(theta: Floats) -> tuple[float, Floats]:
        value, gradient = objective(theta.clip(space.low, space.high))
        if not (math.isfinite(value) and np.isfinite(gradient).all()):
            # A wall that a line search can back away from, as it cannot from infinity.
            return scale * (abs(base) + 100) * (1 + np.abs(theta - start).sum()), np.sign(
                theta - start
            )
        return scale * (base - value), -scale * gradient

    bounds = optimize.Bounds(space.low, space.high)
    constraints = [
        optimize.NonlinearConstraint(
            lambda theta, c=c: c.slack(space.values(theta)), 0, 0 if c.is_equality else np.inf
        )
        for c in space.constraints
    ]
    with warnings.catch_warnings(action="ignore"):  # the outcome is judged afterwards, in one place
        if optimizer == EVOLUTION:
            near = optimize.Bounds(
                np.maximum(space.low, start - 5), np.minimum(space.high, start + 5)
            )
            inequalities = [c for c in constraints if c.ub]
            found = optimize.differential_evolution(
                lambda theta: descent(theta)[0],
                near,
                constraints=inequalities,
                rng=seed,
                tol=0,
                atol=1e-2,
                popsize=10,
                polish=False,
            )
            return maximise(objective, space, found.theta)
        smooth = optimizer in _WITH_GRADIENT
        options: Any = (_WITH_GRADIENT if smooth else _WITHOUT_GRADIENT)[optimizer]
        options = {key: value * scale if "tol" in key else value for key, value in options.items()}
        if "ftol" in options:  # rounding grows with the amount of data
            options["ftol"] *= min(max(abs(base) / 10, 1), 1e3)
        function: Any = descent if smooth else lambda theta: descent(theta)[0]
        found = optimize.minimize(
            function,
            start,
            jac=smooth or None,
            method=optimizer,
            bounds=bounds,
            constraints=constraints,
            options=options,
        )
    theta = found.theta.clip(space.low, space.high)
    return objective(theta)[0] if space.allows(theta) else -math.inf, theta


def maximise_afloat(
    objective: Objective,
    space: ParameterSpace,
    start: Floats,
    optimizer: str = "auto",
    seed: int = 0,
) -> tuple[float, Floats]:
    """`maximise`, and again for an unknown that has sunk to 0, where its logarithm has no slope."""
    value, theta = maximise(objective, space, start, optimizer, seed)
    if math.isfinite(value) and (sunk := (theta < start - 6) & (objective(theta)[1] > 0)).any():
        again = maximise(objective, space, np.where(sunk, start - 2, theta))
        return max((value, theta), again, key=lambda pair: pair[0])
    return value, theta


def maximise_straight(
    objective: Objective, space: ParameterSpace, start: Floats, typical: Floats
) -> tuple[float, Floats]:
    """`maximise` in the unknowns themselves, in units of exp(typical). Needs an exact gradient.

    There the ridge along which lam - mu is constant is straight, and 0 is a finite step away.
    """
    units = np.exp(typical)

    def in_logs(scaled: Floats) -> Floats:
        return np.log(scaled * units).clip(space.low, space.high)

    def straightened(scaled: Floats) -> tuple[float, Floats]:
        value, gradient = objective(in_logs(scaled))
        return value, gradient / scaled

    box = replace(space, low=np.exp(space.low) / units, high=np.exp(space.high) / units)
    value, scaled = maximise(straightened, box, np.exp(start) / units)
    return value, in_logs(scaled)


def nearest_allowed(space: ParameterSpace, point: Floats) -> Floats:
    """The point itself if it keeps the constraints."""
    return maximise(
        lambda theta: (float((point - theta) @ (theta - point)), 2 * (point - theta)), space, point
    )[1]
