"""The set-up of scipy's optimisers, for fits and for maximin designs."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from engine.arrays import Floats

# A point -> the value there, and its gradient.
Objective = Callable[[Floats], tuple[float, Floats]]


class Optimizer(NamedTuple):
    """One of scipy's optimisers, with the options that suit a log-likelihood."""

    uses_gradient: bool
    keeps_constraints: bool
    options: Mapping[str, float]


EVOLUTION = "differential-evolution"
# The tolerances were set by trial, against the number of evaluations, so that a search ends well
# within the 1e-5 by which a fit's convergence is judged. tests/engine/test_fit.py checks that.
OPTIMIZERS = {
    "L-BFGS-B": Optimizer(True, False, {"ftol": 1e-11, "gtol": 1e-6, "maxfun": 200, "maxcor": 20}),
    "SLSQP": Optimizer(True, True, {"ftol": 1e-11, "maxiter": 500}),
    "TNC": Optimizer(True, False, {"maxfun": 3000}),
    "trust-constr": Optimizer(True, True, {"maxiter": 1000}),
    "Nelder-Mead": Optimizer(False, False, {"xatol": 1e-6, "fatol": 1e-9, "maxfev": 10_000}),
    "Powell": Optimizer(False, False, {"xtol": 1e-7, "ftol": 1e-12}),
    "COBYLA": Optimizer(False, True, {"tol": 1e-7, "maxiter": 3000}),
    "COBYQA": Optimizer(False, True, {"maxfev": 2000}),
    EVOLUTION: Optimizer(False, True, {"tol": 0, "atol": 1e-2, "popsize": 10, "polish": False}),
}
# Differential evolution needs a finite box, which reaches this far each side of the start.
_EVOLUTION_REACH = 5


class Constraint(NamedTuple):
    """`slack` must be 0 for an equality, and otherwise 0 or more."""

    slack: Callable[[Floats], Any]
    jacobian: Callable[[Floats], Floats] | None = None
    is_equality: bool = False


def in_order(count: int, size: int) -> list[Constraint]:
    """The constraints that keep the first `count` of `size` coordinates sorted."""
    steps = np.diff(np.eye(count, size), axis=0)
    return [Constraint(lambda x: steps @ x, lambda _: steps)] if count > 1 else []


def maximize(
    objective: Objective,
    start: Floats,
    bounds: tuple[ArrayLike, ArrayLike],
    constraints: Sequence[Constraint],
    *,
    scale: float,
    options: Mapping[str, float],
    optimizer: str = "SLSQP",
    seed: int = 0,
) -> Floats:
    """Run an optimiser, and return its last point.

    A quasi-Newton method's first step is the gradient itself, so the objective is multiplied by
    `scale` to set the length of that step. `options` are scipy's, and apply after the scaling.
    Differential evolution ignores equalities and the start, and is alone in using the seed.
    """
    from scipy import optimize

    uses_gradient, box = OPTIMIZERS[optimizer].uses_gradient, optimize.Bounds(*bounds)

    def negated(x: Floats) -> Any:
        value, gradient = objective(x)
        return (-scale * value, -scale * gradient) if uses_gradient else -scale * value

    if optimizer == EVOLUTION:
        kept = [
            optimize.NonlinearConstraint(c.slack, 0, np.inf)
            for c in constraints
            if not c.is_equality
        ]
        found = optimize.differential_evolution(negated, box, constraints=kept, rng=seed, **options)
    elif optimizer == "trust-constr":
        found = _trust_region(negated, start, box, constraints, options)
    else:
        kept = [
            {"type": "eq" if is_equality else "ineq", "fun": slack}
            | ({"jac": jacobian} if jacobian else {})
            for slack, jacobian, is_equality in constraints
        ]
        found = optimize.minimize(
            negated,
            start,
            method=optimizer,
            jac=uses_gradient,
            bounds=box,
            constraints=kept,
            options=dict(options),
        )
    return np.asarray(found.x)


def _trust_region(
    function: Callable[[Floats], Any],
    start: Floats,
    box: Any,
    constraints: Sequence[Constraint],
    options: Mapping[str, float],
) -> Any:
    """Minimise by trust-constr, set up so that scipy has nothing to warn of.

    Its warnings could only be hidden by changing filters that all threads share.
    """
    from scipy import optimize

    class Curvature(optimize.BFGS):  # type: ignore[misc]
        def update(self, delta_x: Floats, delta_grad: Floats) -> None:
            if delta_grad.any():
                super().update(delta_x, delta_grad)

    kept = [
        optimize.NonlinearConstraint(
            slack, 0, 0 if is_equality else np.inf, jacobian or "2-point", Curvature()
        )
        for slack, jacobian, is_equality in constraints
    ]
    dense = {"sparse_jacobian": False, "factorization_method": "SVDFactorization"}
    return optimize.minimize(
        function,
        start,
        method="trust-constr",
        jac=True,
        hess=Curvature(),
        bounds=box,
        constraints=kept,
        options={**options, **dense},
    )


def maximize_likelihood(
    objective: Objective,
    start: Floats,
    bounds: tuple[Floats, Floats],
    constraints: Sequence[Constraint],
    optimizer: str,
    seed: int,
) -> Floats | None:
    """`maximize` for an objective like a log-likelihood, which may be minus infinity in places.

    Returns None if a local search cannot begin, because the start is such a place. A search
    may fail in silence, so the caller must check the result.
    """
    base, gradient = objective(start)
    if not math.isfinite(base):
        if optimizer != EVOLUTION:
            return None
        base = -1e6
    # Within bounds, the first step of these two is the gradient itself.
    scale = 1 / max(2 * np.abs(gradient).max(), 1) if optimizer in ("SLSQP", "L-BFGS-B") else 1.0
    options = {k: v * scale if "tol" in k else v for k, v in OPTIMIZERS[optimizer].options.items()}
    if "ftol" in options:  # rounding grows with the amount of data
        options["ftol"] *= min(max(abs(base) / 10, 1), 1e3)
    # After a value far below this, a line search takes so short a step that it seems to have ended.
    lowest = -math.inf if optimizer == EVOLUTION else base - 1e4 * (abs(base) + 100)

    def gain(x: Floats) -> tuple[float, Floats]:
        value, gradient = objective(x.clip(*bounds))
        if lowest < value < math.inf and np.isfinite(gradient).all():
            return scale * (value - base), scale * gradient
        # A line search can back away from a finite penalty, as it cannot from infinity.
        return -scale * (abs(base) + 100) * (1 + np.abs(x - start).sum()), -np.sign(x - start)

    reach = _EVOLUTION_REACH if optimizer == EVOLUTION else np.inf
    box = np.maximum(bounds[0], start - reach), np.minimum(bounds[1], start + reach)
    with np.errstate(all="ignore"):
        found = maximize(
            gain, start, box, constraints, scale=1, options=options, optimizer=optimizer, seed=seed
        )
    return found.clip(*bounds)
