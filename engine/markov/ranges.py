"""The magnitudes within which the methods' squares and products stay in the range of a float."""

from collections.abc import Collection

import numpy as np

from popdesign.engine.errors import InputError
from popdesign.engine.observation import SizeDistribution
from popdesign.engine.study.segments import Segment

SMALLEST = 1e-30
LARGEST = 1e30
MOST_EVENTS = 1e12  # each adds a relative rounding error of 1e-15 to a transition matrix


def check_magnitudes(segment: Segment, end: float, unknowns: Collection[str] = ()) -> None:
    """Refuse values too large to compute with. The information on any `unknowns` needs more."""
    model, start = segment.model, segment.start
    for name, value in {**model.values, "the last time": end}.items():
        if abs(value) > LARGEST:
            raise InputError(
                f"{name} is {value:g}, too large to compute with. Give at most {LARGEST:g}, if "
                "need be in another unit of time."
            )
    if not unknowns:
        return
    own = {name: x for name, x in model.values.items() if name in unknowns}
    small = segment.counts.parameters | start.parameters | {"the last time": end} | own
    for name, value in small.items():
        if 0 < abs(value) < SMALLEST:
            raise InputError(
                f"{name} is {value:g}, too small to compute with. Give {SMALLEST:g} or more."
            )
    size = max(float(start.moments[0]), 1.0) if isinstance(start, SizeDistribution) else 1.0
    if (events := float(np.add(*model.rates_at(size))) / size * end) > MOST_EVENTS:
        raise InputError(
            f"{model!r} has {events:.1g} events for each individual by time {end:g}, and the limit "
            f"is {MOST_EVENTS:g}. Check that the rates and the times use the same unit."
        )
