"""The growth rate: births less deaths, for each individual of a very small population.

It is a slope in the size, so immigration does not count.
"""

from collections.abc import Iterable

import numpy as np

from engine.arrays import Floats
from engine.models.base import COMPLEX_STEP, Model

_FEW = 1e-9


def growth_rate(model: Model) -> float:
    """Exactly 0 if births and deaths balance."""
    stepped = model.rates_at(np.array(_FEW + 1j * COMPLEX_STEP))
    birth, death = (float(rate.imag) / COMPLEX_STEP for rate in stepped)
    is_zero = abs(birth - death) < 10 * _FEW * (abs(birth) + abs(death))
    return 0.0 if is_zero else birth - death


def growth_gradient(model: Model, names: Iterable[str]) -> Floats:
    """Its derivative in each name; 0 for one that is not the model's, such as p."""

    def slope_in(name: str) -> float:
        if name not in model.values:
            return 0.0
        stepped = {name: model.values[name] + 1j * COMPLEX_STEP}
        drift = np.subtract(*model.rates_at(np.array([_FEW, 2 * _FEW]), stepped)).imag
        return float(drift[1] - drift[0]) / COMPLEX_STEP / _FEW

    return np.array([slope_in(name) for name in names])
