"""Stepwise search for many counts of pure birth: n patterns of ties in place of 2^(n - 1).

In nearly every optimum the early times are distinct and the rest are tied at the end, so a pattern
is just the number of early times. A local search may still tie some of those.
"""

import numpy as np

from engine.arrays import Floats
from engine.design.optimizers.local import LocalOptimum, ValueAndGradient, local_search
from engine.design.schedules import becker_kersting
from engine.design.space import early_counts

# Set by trial, and checked against the exhaustive search for up to six counts.
_SCREEN_RTOL, _STEP_RTOL = 3e-3, 1e-4
_SCREENED = 4
_CONTENDING = 1e-4


def stepwise_search(
    objective: ValueAndGradient, growth: float, n: int
) -> tuple[list[Floats], list[LocalOptimum]]:
    """Return the scaled times that may be best, known roughly, and the optima that are not.

    A few patterns are screened. From the best, the number of early times then moves one at a time,
    in each direction, for as long as that helps.
    """

    def spaced(early: int) -> Floats:
        distinct = becker_kersting(growth, early + 1, approximate=True)
        return np.append(distinct, np.ones(n - 1 - early))

    screened = {min(1, n - 1), *(round(i * (n - 1) / _SCREENED) for i in range(_SCREENED + 1))}
    optima = [local_search(objective, spaced(early), _SCREEN_RTOL) for early in sorted(screened)]
    # With every count at the end there is nothing to space anew, so the steps start from another.
    movable = max(
        optima[1:] or optima, key=lambda optimum: (early_counts(optimum.scaled) > 0, optimum.value)
    )
    first = local_search(objective, movable.scaled, _STEP_RTOL)
    optima.append(first)
    for step in (1, -1):
        here = first
        while (early := early_counts(here.scaled)) > 0 and 0 < early + step < n:
            there = local_search(objective, _respaced(here.scaled, early + step), _STEP_RTOL)
            optima.append(there)
            if not (there.value > here.value and step * (early_counts(there.scaled) - early) > 0):
                break
            here = there
    optima.sort(key=lambda optimum: -optimum.value)
    contenders = 2 if optima[1].value > optima[0].value - _CONTENDING else 1
    return [optimum.scaled for optimum in optima[:contenders]], optima[contenders:]


def _respaced(scaled: Floats, early: int) -> Floats:
    """A schedule with another number of early times, spread as these are and all distinct."""
    old = scaled[: early_counts(scaled)]
    ranks, margin = np.linspace(0, 1, len(old) + 2), np.diff(old).mean() if len(old) > 1 else 0.2
    outline = [max(old[0] - margin, 0), *old, min(old[-1] + margin, 1)]
    new = np.linspace(0, 1, early + 2)[1:-1]
    untied = 0.99 * np.interp(new, ranks, outline) + 0.01 * new
    return np.append(untied, np.ones(len(scaled) - early))
