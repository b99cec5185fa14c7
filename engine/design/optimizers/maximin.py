"""Raising the lowest of several heights, which has a ridge wherever two of them cross."""

import functools
from collections.abc import Callable

import numpy as np

from engine.arrays import Floats

_RTOL = 1e-7


def raise_lowest(
    by_scenario: Callable[[Floats, Floats, float], tuple[Floats, Floats]], start: Floats
) -> Floats:
    """Maximise a floor s, subject to every height being at least s. That problem is smooth."""
    from scipy.optimize import minimize

    n = len(start)
    steps = np.diff(np.eye(n, n + 1), axis=0)

    @functools.lru_cache(maxsize=1)
    def clearance(*x: float) -> tuple[Floats, Floats]:
        heights, slopes = by_scenario(
            np.maximum.accumulate(np.clip(x[:-1], 0, 1)), np.eye(n), _RTOL
        )
        return heights.clip(-1e3) - x[-1], np.column_stack([slopes.T, -np.ones(len(heights))])

    # The small scale makes the first step short.
    scale = 0.05 * np.eye(n + 1)[-1]
    found = minimize(
        lambda x: (-scale @ x, -scale),
        [*start, clearance(*start, 0)[0].min()],
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * n + [(None, None)],
        constraints=[
            {
                "type": "ineq",
                "fun": lambda x: np.append(clearance(*x)[0], steps @ x),
                "jac": lambda x: np.vstack([clearance(*x)[1], steps]),
            }
        ],
        options={"ftol": 1e-10, "maxiter": 100},
    )
    places: Floats = np.maximum.accumulate(found.x[:-1].round(10).clip(0, 1))
    return places
