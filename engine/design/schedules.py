"""Schedules that need no search."""

import math
from collections.abc import Callable

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.errors import InputError
from popdesign.engine.models import PureBirth
from popdesign.engine.quantities import T_MAX, N

_ROUNDING = 1e-15


def equal_spacing(n: int, t_max: float = 1.0) -> Floats:
    """The times of n counts at equal steps, the last at t_max."""
    n = int(N.check(n))
    return np.arange(1, n + 1) / n * T_MAX.check(t_max)


def becker_kersting(lam: float, n: int, t_max: float = 1.0, *, approximate: bool = False) -> Floats:
    """Compute the best times for a pure birth process in which every individual is seen.

    They solve Becker and Kersting's equations, phi_1(lam gap_i) = phi_2(lam gap_(i+1)).

    Args:
        lam: The birth rate.
        n: The number of counts.
        t_max: The time of the last count.
        approximate: Use their formula for large n instead, which is
            t_i = (3 / lam) log(1 + (i / n) (exp(lam t_max / 3) - 1)).

    Returns:
        The n times, in order.

    Examples:
        >>> import popdesign
        >>> popdesign.becker_kersting(lam=2, n=3).round(3).tolist()
        [0.413, 0.735, 1.0]
    """
    fractions, growth = equal_spacing(n), PureBirth.quantities[0].check(lam) * T_MAX.check(t_max)
    if not 1e-300 < growth <= 300:
        raise InputError(f"lam × t_max is {growth:g}, but it must be above 0 and at most 300.")
    # For slow growth the formula is right to 1e-9, and the equations cancel badly.
    if approximate or growth < 1e-4 or n == 1:
        return spread_for_growth(fractions, growth) * t_max
    times = np.cumsum(_solve_gaps(len(fractions), growth))
    scaled: Floats = times / times[-1] * t_max
    return scaled


def spread_for_growth(fractions: Floats, growth: float) -> Floats:
    """Becker and Kersting's formula for large n, from fractions of the counts that end at 1."""
    times = np.log1p(fractions * math.expm1(growth / 3))
    return np.asarray(times / times[..., -1:])


def _solve_gaps(n: int, growth: float) -> list[float]:
    """Each gap fixes the next, so shoot from the first until they add up to `growth`.

    With h(x) = x / expm1(x), phi_1 is 1 - (1 - h)^2. So the gap y after x has h(-y) = 2 - h(x).
    """

    def next_gap(gap: float) -> float:
        target = 2 - _h(gap)[0]
        return -_newton(lambda x: ((found := _h(x))[0] - target, found[1]), -min(gap, 2))

    def excess(first: float) -> tuple[float, float]:
        gaps[:], slopes = [first], [1.0]
        while len(gaps) < n:
            gaps.append(next_gap(gaps[-1]))
            slopes.append(slopes[-1] * _h(gaps[-2])[1] / _h(-gaps[-1])[1])
        return math.fsum(gaps) - growth, sum(slopes)

    gaps: list[float] = []
    _newton(excess, growth / n)
    return gaps


def _h(x: float) -> tuple[float, float]:
    """Return x / expm1(x), and its derivative."""
    value = x / math.expm1(x)
    return value, value * (1 - value - x) / x


def _newton(function: Callable[[float], tuple[float, float]], x: float) -> float:
    """Newton's method, from below a root that it cannot overshoot.

    Importing one of scipy's root finders would take longer than a whole design.
    """
    while True:
        value, slope = function(x)
        if not (later := x - value / slope) > x + _ROUNDING * abs(x):
            return x
        x = later
