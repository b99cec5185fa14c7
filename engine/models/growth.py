"""What a biologist reads from the rates: the growth rate, the lifetime and the capacity.

The growth rate is births less deaths, for each individual of a very small population. It is a
derivative in the size, so immigration does not count.
"""

from collections.abc import Iterable

import numpy as np

from engine.arrays import Floats
from engine.models.base import COMPLEX_STEP, Model

GROWTH_RATE = "growth_rate"
# The derivative is taken at this size, because a term such as (a z)^c may have none at 0. Crowding
# then changes it by a relative amount of about this order, so a smaller growth rate counts as 0.
_TINY_SIZE = 1e-9


def growth_rate(model: Model) -> float:
    """The model's growth rate. It is exactly 0 if births and deaths balance."""
    stepped = model.rates_at(np.array(_TINY_SIZE + 1j * COMPLEX_STEP))
    birth, death = (float(rate.imag) / COMPLEX_STEP for rate in stepped)
    is_zero = abs(birth - death) < 10 * _TINY_SIZE * (abs(birth) + abs(death))
    return 0.0 if is_zero else birth - death


def growth_gradient(model: Model, names: Iterable[str]) -> Floats:
    """The growth rate's derivative in each name. It is 0 if the model lacks the name, as for p."""

    def derivative(name: str) -> float:
        if name not in model.values:
            return 0.0
        stepped = {name: model.values[name] + 1j * COMPLEX_STEP}
        drift = np.subtract(*model.rates_at(np.array([_TINY_SIZE, 2 * _TINY_SIZE]), stepped)).imag
        return float(drift[1] - drift[0]) / COMPLEX_STEP / _TINY_SIZE

    return np.array([derivative(name) for name in names])


def lifetime(model: Model) -> float | None:
    """The mean life of an individual of a very small population, if each dies at some rate."""
    death = model.rates_at(np.array(_TINY_SIZE + 1j * COMPLEX_STEP))[1]
    return COMPLEX_STEP / float(death.imag) if death.imag > 0 else None


def capacity(model: Model) -> float | None:
    """The largest size at which deaths overtake births, if there is one."""
    from scipy.optimize import brentq

    def drift(size: Floats | float) -> Floats:
        return np.asarray(np.subtract(*model.rates_at(size)))

    sizes = np.geomspace(1e-6, min(model.largest, 1e12), 2000)
    crossings = np.flatnonzero((drift(sizes[:-1]) > 0) & (drift(sizes[1:]) < 0))
    return float(brentq(drift, *sizes[crossings[-1] :][:2])) if len(crossings) else None
