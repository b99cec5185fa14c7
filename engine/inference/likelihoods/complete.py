"""The log-likelihood of a whole path: Σ U log(birth) + D log(death) - H (birth + death)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from engine.arrays import Floats
from engine.errors import InputError
from engine.models import Model
from engine.observation.series import Series, Steps


class Tally(NamedTuple):
    """At each size: the births U, the deaths D, and the time H spent there."""

    sizes: Floats
    births: Floats
    deaths: Floats
    waits: Floats

    @classmethod
    def observed(cls, data: Sequence[Series]) -> "Tally":
        """From series with a row for each event. A row that changes nothing marks time passing."""
        for series in data:
            if (jumps := np.abs(np.diff(series.counts)) > 1).any():
                i = int(jumps.argmax()) + 1
                raise InputError(
                    f"{series.places[i]}: the size goes from {series.counts[i - 1]} to "
                    f"{series.counts[i]}, but a continuous path has a row for every birth and "
                    "death. Fit these as ordinary counts."
                )
        starts, ends, gaps = Steps.of(data)
        sizes, which = np.unique(starts, return_inverse=True)
        sums = (
            np.bincount(which, weights).astype(float)
            for weights in (ends > starts, ends < starts, gaps)
        )
        return cls(sizes.astype(float), *sums)


def complete_likelihood(
    model: Model, tally: Tally, unknowns: Sequence[str]
) -> tuple[float, Floats]:
    """Its logarithm, and the derivatives of that."""
    value, gradient = 0.0, np.zeros(len(unknowns))
    for rates, events in zip(
        model.rate_table(tally.sizes, unknowns), (tally.births, tally.deaths), strict=True
    ):
        rate = np.maximum(rates[0], 1e-200)
        value += events @ np.log(rate) - tally.waits @ rate
        gradient += rates[1:] @ (events / rate - tally.waits)
    return value, gradient
