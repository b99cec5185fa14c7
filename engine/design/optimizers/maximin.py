"""Maximin designs: the least of several values has a kink wherever two of them cross."""

import functools
from collections.abc import Callable

import numpy as np

from engine.arrays import Floats
from engine.design.optimizers.local import FIRST_STEP
from engine.optimize import Constraint, in_order, maximize

# Set by trial: finer than the change at which the refinement of scenarios stops.
_RTOL = 1e-7


def maximize_minimum(
    by_scenario: Callable[[Floats, Floats, float], tuple[Floats, Floats]], start: Floats
) -> Floats:
    """Use the epigraph form, which is smooth: maximise s, where every value is at least s."""
    n = len(start)

    @functools.lru_cache(maxsize=1)
    def slack(*x: float) -> tuple[Floats, Floats]:
        scaled = np.maximum.accumulate(np.clip(x[:-1], 0, 1))
        values, gradient = by_scenario(scaled, np.eye(n), _RTOL)
        return values.clip(-1e3) - x[-1], np.column_stack([gradient.T, -np.ones(len(values))])

    bound = np.eye(n + 1)[-1]
    x = maximize(
        lambda x: (x[-1], bound),
        np.append(start, slack(*start, 0)[0].min()),
        ([0] * n + [-np.inf], [1] * n + [np.inf]),
        [Constraint(lambda x: slack(*x)[0], lambda x: slack(*x)[1]), *in_order(n, n + 1)],
        scale=FIRST_STEP,
        options={"ftol": 1e-10, "maxiter": 100},
    )
    scaled: Floats = np.maximum.accumulate(x[:-1].round(10).clip(0, 1))
    return scaled
