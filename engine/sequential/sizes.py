"""The sizes of all a fit's populations, at the time of the last count of any."""

from collections import Counter

import numpy as np

from engine.errors import InputError, warn_inaccurate
from engine.inference.fitting import Fit
from engine.inference.uncertainty.present import present_size
from engine.observation import FixedSize, SizeDistribution
from engine.observation.filtered import Populations

# A limit of policy on the series that are followed one by one.
_MOST_SERIES = 300


def present_sizes(result: Fit, now: float) -> Populations:
    """Populations that have certainly died out are left out, as they can tell no more."""
    data = sorted(result.data, key=lambda one: one.counts[-1])
    weight = max(len(data) / _MOST_SERIES, 1.0)
    if weight > 1:
        data = [data[int((i + 0.5) * weight)] for i in range(_MOST_SERIES)]
        warn_inaccurate(
            f"{_MOST_SERIES} of the series stand for all, so the standard errors are approximate."
        )
    sizes: Counter[SizeDistribution] = Counter(present_size(result, one, now) for one in data)
    if result.model.is_stuck_at(0):
        del sizes[FixedSize(0)]
    if not sizes:
        raise InputError("every population has died out. Plan for new ones, as from a pilot study.")
    ordered = sorted(sizes, key=lambda size: size.moments[0])
    weights = weight * np.array([sizes[size] for size in ordered])
    return Populations(tuple(ordered), weights, result.internals.start.parameters)
