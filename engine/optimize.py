"""The set-up of scipy's optimisers, for designs and for fits alike."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from engine.arrays import Floats

# A point -> the value there, and its gradient.
Objective = Callable[[Floats], tuple[float, Floats]]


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
) -> Floats:
    """Run a local optimiser, and return its last point.

    A quasi-Newton method's first step is the gradient itself, so the objective is multiplied by
    `scale` to set the length of that step. `options` are scipy's, and apply after the scaling.
    """
    from scipy import optimize

    def negated(x: Floats) -> tuple[float, Floats]:
        value, gradient = objective(x)
        return -scale * value, -scale * gradient

    found = optimize.minimize(
        negated,
        start,
        jac=True,
        method=optimizer,
        bounds=optimize.Bounds(*bounds),
        constraints=[
            {"type": "eq" if is_equality else "ineq", "fun": slack, "jac": jacobian}
            for slack, jacobian, is_equality in constraints
        ],
        options=dict(options),
    )
    return np.asarray(found.x)
