"""Maximin designs: the least of several values has a kink wherever two of them cross."""

import functools
from collections.abc import Callable

import numpy as np

from engine.arrays import Floats
from engine.design.optimizers.quasi_newton import FIRST_STEP
from engine.optimize import Constraint, in_order, maximize

# Set by trial: finer than the change at which the refinement of scenarios stops.
_RTOL = 1e-7
# When to stop, for smooth values and for those whose error jumps about. Both were set by trial.
_SMOOTH, _ROUGH = {"ftol": 1e-10, "maxiter": 100}, {"ftol": 2e-5, "maxiter": 15}


def maximize_minimum(
    by_scenario: Callable[[Floats, Floats, float], tuple[Floats, Floats]],
    start: Floats,
    rtol: float = _RTOL,
) -> Floats:
    """Use the epigraph form, which is smooth: maximise s, where every value is at least s."""
    n, is_rough, tried = len(start), rtol > _RTOL, dict[float, Floats]()

    @functools.lru_cache(maxsize=1)
    def evaluate(*x: float) -> tuple[Floats, Floats]:
        scaled = np.maximum.accumulate(np.clip(x, 0, 1))
        values, gradient = by_scenario(scaled, np.eye(n), max(rtol, _RTOL))
        tried[values.min()] = scaled
        return values.clip(-1e3), np.column_stack([gradient.T, -np.ones(len(values))])

    slack = Constraint(lambda x: evaluate(*x[:-1])[0] - x[-1], lambda x: evaluate(*x[:-1])[1])
    bound = np.eye(n + 1)[-1]
    x = maximize(
        lambda x: (x[-1], bound),
        np.append(start, evaluate(*start)[0].min()),
        ([0] * n + [-np.inf], [1] * n + [np.inf]),
        [slack, *in_order(n, n + 1)],
        scale=FIRST_STEP,
        options=_ROUGH if is_rough else _SMOOTH,
    )
    best = tried[max(tried)] if is_rough else x[:-1]
    scaled: Floats = np.maximum.accumulate(best.round(10).clip(0, 1))
    return scaled
