"""The complete-data log-likelihood: Σ U log(birth) + D log(death) - H (birth + death)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from engine.arrays import Floats
from engine.errors import InputError
from engine.models import Model
from engine.observation.series import CountPairs, Series


class SufficientStatistics(NamedTuple):
    """At each size: the births U, the deaths D, and the time H spent there."""

    sizes: Floats
    births: Floats
    deaths: Floats
    holding_times: Floats

    @classmethod
    def observed(cls, data: Sequence[Series]) -> "SufficientStatistics":
        """Count them in series with a row for each event. Other rows only mark time passing."""
        for series in data:
            if (jumps := np.abs(np.diff(series.counts)) > 1).any():
                i = int(jumps.argmax()) + 1
                raise InputError(
                    f"{series.places[i]}: the size goes from {series.counts[i - 1]} to "
                    f"{series.counts[i]}, but a continuous path has a row for every birth and "
                    "death. Fit these as ordinary counts."
                )
        starts, ends, gaps = CountPairs.of(data)
        sizes, which = np.unique(starts, return_inverse=True)
        parts = ends > starts, ends < starts, gaps
        sums = (np.bincount(which, part).astype(float) for part in parts)
        return cls(sizes.astype(float), *sums)


def complete_likelihood(
    model: Model, statistics: SufficientStatistics, unknowns: Sequence[str]
) -> tuple[float, Floats]:
    """The log-likelihood, and its gradient in the unknowns."""
    sizes, births, deaths, holding_times = statistics
    value, gradient = 0.0, np.zeros(len(unknowns))
    for rates, events in zip(model.rate_table(sizes, unknowns), (births, deaths), strict=True):
        rate = np.maximum(rates[0], 1e-200)
        value += events @ np.log(rate) - holding_times @ rate
        gradient += rates[1:] @ (events / rate - holding_times)
    return value, gradient
