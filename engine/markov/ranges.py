"""The magnitudes within which the methods' squares and products stay in the range of a float."""

from collections.abc import Collection

import numpy as np

from engine.errors import InputError
from engine.models import Model
from engine.observation import ObservationModel

SMALLEST, LARGEST = 1e-30, 1e30
# Each event adds a relative rounding error of 1e-15 to a transition matrix.
_MOST_EVENTS = 1e12


def check_magnitudes(
    model: Model, observation: ObservationModel, end: float, unknowns: Collection[str] = ()
) -> None:
    """Refuse values too large to compute with. The information on any `unknowns` needs more."""
    for name, value in {**model.values, "the last time": end}.items():
        if abs(value) > LARGEST:
            raise InputError(
                f"{name} is {value:g}, too large to compute with. Give at most {LARGEST:g}, if "
                "need be in another unit of time."
            )
    if not unknowns:
        return
    own = {name: x for name, x in model.values.items() if name in unknowns}
    for name, value in {**observation.parameters, "the last time": end, **own}.items():
        if 0 < abs(value) < SMALLEST:
            raise InputError(
                f"{name} is {value:g}, too small to compute with. Give {SMALLEST:g} or more."
            )
    size = max(float(observation.initial.moments[0]), 1.0)
    if (events := float(np.add(*model.rates_at(size))) / size * end) > _MOST_EVENTS:
        raise InputError(
            f"{model!r} has {events:.1g} events for each individual by time {end:g}, and the limit "
            f"is {_MOST_EVENTS:g}. Check that the rates and the times use the same unit."
        )
