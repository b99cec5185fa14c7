"""What a biologist reads from the rates: the growth rate, the lifetime and the capacity.

The growth rate is births less deaths, for each individual of a very small population. It is a
derivative in the size, so immigration does not count.
"""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.models.base import COMPLEX_STEP, Model

GROWTH_RATE = "growth_rate"
# The derivative is taken at this size, because a term such as (a z)^c may have none at 0. Crowding
# then changes it by a relative amount of about this order, so a smaller growth rate counts as 0.
_TINY_SIZE = 1e-9
# A parameter that changes the growth rate by less than this share does so only through crowding.
_CROWDING = 1e-7


def growth_rate(model: Model) -> float:
    """The model's growth rate. It is exactly 0 if births and deaths balance."""
    stepped = model.rates_at(np.array(_TINY_SIZE + 1j * COMPLEX_STEP))
    birth, death = (float(rate.imag) / COMPLEX_STEP for rate in stepped)
    is_zero = abs(birth - death) < 10 * _TINY_SIZE * (abs(birth) + abs(death))
    return 0.0 if is_zero else birth - death


def growth_gradient(
    model: Model,
    names: Iterable[str],
    changed: Mapping[str, Any] | None = None,
    part: Callable[[Any, Any], Any] = np.subtract,
) -> Floats:
    """The growth rate's derivative in each name. It is 0 if the model lacks the name, as for p.

    `changed` may hold an array of values for each parameter. A name then gets a row. `part` may
    take something else of the births and the deaths than their difference.
    """
    values = model.values | dict(changed or {})
    shape = np.broadcast_shapes(*map(np.shape, values.values()))
    sizes = np.reshape([_TINY_SIZE, 2 * _TINY_SIZE], (2, *[1] * len(shape))) + np.zeros(shape)

    def derivative(name: str) -> Floats:
        if name not in values:
            return np.zeros(shape)
        stepped = values | {name: values[name] + 1j * COMPLEX_STEP}
        drift = part(*model.rates_at(sizes, stepped)).imag
        return np.asarray((drift[1] - drift[0]) / COMPLEX_STEP / _TINY_SIZE)

    return np.array([derivative(name) for name in names])


def growth_depends_on(
    model: Model,
    names: Collection[str],
    changed: Mapping[str, Any] | None = None,
    part: Callable[[Any, Any], Any] = np.subtract,
) -> Any:
    """Whether the growth rate depends on any of the names. The rest is as for the gradient."""
    values = {name: (changed or {}).get(name, value) for name, value in model.parameters.items()}
    slopes = dict(zip(values, np.abs(growth_gradient(model, values, changed, part)), strict=True))
    turnover = sum(slopes[name] * np.abs(value) for name, value in values.items())
    changes = [slopes[n] * np.maximum(np.abs(values[n]), 1) for n in names if n in values]
    return np.max(changes, axis=0, initial=0) > _CROWDING * turnover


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


def separate_rates(model: Model, unknowns: Iterable[str]) -> tuple[str, ...]:
    """The unknowns that only the turnover tells apart, as it does lam and mu. They may be none."""
    own = [name for name in unknowns if name in model.values]
    arrivals = dict(zip(own, model.rate_table(np.zeros(1), own)[0][1:, 0], strict=True))
    names = [x for x in own if arrivals[x] or growth_depends_on(model, [x], part=np.add)]
    growth = growth_rate(model) or math.inf
    others = tuple(x for x in names if not np.isclose(abs(model.values[x] / growth), 1, 0, 1e-9))
    return others if names[1:] and not all(arrivals[x] for x in others) else ()
