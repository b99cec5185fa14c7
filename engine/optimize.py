"""What the searches of fits and designs share: scipy's optimisers, and the BFGS update."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from popdesign.engine.arrays import Floats

# A point -> the value there, and its gradient.
Objective = Callable[[Floats], tuple[float, Floats]]


class Optimizer(NamedTuple):
    """One of scipy's optimisers, with the options that suit a log-likelihood."""

    uses_gradient: bool
    keeps_constraints: bool
    options: Mapping[str, float]


EVOLUTION = "differential-evolution"
# With these tolerances, a search ends well within the 1e-5 by which a fit's convergence is judged.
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
_EVOLUTION_REACH = 5  # to each side of the guess, as differential evolution needs a finite box
_LEAST_CURVATURE = 0.2  # as a share of the expected: Powell's own constant


class Constraint(NamedTuple):
    """`slack` must be 0 for an equality, and otherwise 0 or more."""

    slack: Callable[[Floats], Any]
    jacobian: Callable[[Floats], Floats] | None = None
    is_equality: bool = False


def bfgs_correction(step: Floats, change: Floats, image: Floats, *, inverse: bool) -> Floats:
    """What BFGS adds to a Hessian B, or to its `inverse` H, once a step has changed the gradient.

    `image` is B step, or H change. Either matrix M is to map some u to some v. With r = v - M u,
    the correction is r c' + c r' - (r'u) c c', for a vector c with c'u = 1.
    """
    u, v = (change, step) if inverse else (step, change)
    c = v if inverse else v + np.sqrt(u.dot(v) / u.dot(image)) * image
    c, residual = c / c.dot(u), v - image
    half = c[:, None] * (residual - residual.dot(u) / 2 * c)
    return np.asarray(half + half.T)


def powell_damped(step: Floats, change: Floats, expected: Floats) -> Floats:
    """Move a gradient's change towards the `expected` B step, so that BFGS keeps B positive."""
    found, curvature = step.dot(change), step.dot(expected)
    if found >= _LEAST_CURVATURE * curvature:
        return change
    share = (1 - _LEAST_CURVATURE) * curvature / (curvature - found)
    return np.asarray(expected + share * (change - expected))


def minimize(
    loss: Objective,
    guess: Floats,
    bounds: tuple[ArrayLike, ArrayLike],
    constraints: Sequence[Constraint],
    options: Mapping[str, float],
    optimizer: str = "SLSQP",
    seed: int = 0,
) -> Floats:
    """Run one of scipy's optimisers with these options, and return its last point.

    Differential evolution ignores equalities and the guess, and is alone in using the seed.
    """
    from scipy import optimize

    uses_gradient, box = OPTIMIZERS[optimizer].uses_gradient, optimize.Bounds(*bounds)
    target: Any = loss if uses_gradient else lambda x: loss(x)[0]
    if optimizer == EVOLUTION:
        kept = [
            optimize.NonlinearConstraint(c.slack, 0, np.inf)
            for c in constraints
            if not c.is_equality
        ]
        found = optimize.differential_evolution(target, box, constraints=kept, rng=seed, **options)
    elif optimizer == "trust-constr":
        found = _trust_region(loss, guess, box, constraints, options)
    else:
        kept = [
            {"type": "eq" if is_equality else "ineq", "fun": slack}
            | ({"jac": jacobian} if jacobian else {})
            for slack, jacobian, is_equality in constraints
        ]
        found = optimize.minimize(
            target,
            guess,
            method=optimizer,
            jac=uses_gradient,
            bounds=box,
            constraints=kept,
            options=dict(options),
        )
    return np.asarray(found.x)


def _trust_region(
    loss: Objective,
    guess: Floats,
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
        loss,
        guess,
        method="trust-constr",
        jac=True,
        hess=Curvature(),
        bounds=box,
        constraints=kept,
        options={**options, **dense},
    )


def maximize_likelihood(
    objective: Objective,
    guess: Floats,
    bounds: tuple[Floats, Floats],
    constraints: Sequence[Constraint],
    optimizer: str,
    seed: int,
) -> Floats | None:
    """Maximise an objective like a log-likelihood, which may be minus infinity in places.

    Returns None if a local search cannot begin, because the guess is such a place. A search
    may fail in silence, so the caller must check the result.
    """
    base, gradient = objective(guess)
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

    def loss(x: Floats) -> tuple[float, Floats]:
        value, gradient = objective(x.clip(*bounds))
        if lowest < value < math.inf and np.isfinite(gradient).all():
            return scale * (base - value), -scale * gradient
        # A line search can back away from a finite penalty, as it cannot from infinity.
        return scale * (abs(base) + 100) * (1 + np.abs(x - guess).sum()), np.sign(x - guess)

    reach = _EVOLUTION_REACH if optimizer == EVOLUTION else np.inf
    box = np.maximum(bounds[0], guess - reach), np.minimum(bounds[1], guess + reach)
    with np.errstate(all="ignore"):
        return minimize(loss, guess, box, constraints, options, optimizer, seed).clip(*bounds)
