"""Scatter in the growth rate, from period to period and from population to population.

In period k, which runs from time k to k + 1, the growth rate of each individual of population i
deviates by

    heterogeneity u[i] + environment (√synchrony a[k] + √(1 - synchrony) b[i, k]),

where u, a and b are independent standard normal variables. A positive deviation adds to the births,
and a negative one to the deaths. At large sizes the growth rate is the drift of the log size.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.observation.sizes import Parametrised
from popdesign.engine.quantities import Quantity

ENVIRONMENT = Quantity("environment", "the standard deviation of growth between periods")
SYNCHRONY = Quantity("synchrony", "the share of that variance which is common to all", 0, 1)
HETEROGENEITY = Quantity("heterogeneity", "the standard deviation of growth between populations")
# No model can have these names, which are no identifiers.
OWN = Quantity("own environment", "the part of the environment that each population has alone")
COMMON = Quantity("common environment", "the part of the environment that is common to all")
SAME_TIME = 1e-9  # A count this near the end of a period is made there.
DEVIATIONS = (ENVIRONMENT.name, HETEROGENEITY.name, OWN.name, COMMON.name)


@dataclass(frozen=True)
class Noise(Parametrised):
    """The noise as users state it."""

    quantities = (ENVIRONMENT, SYNCHRONY, HETEROGENEITY)
    environment: Any = 0.0
    synchrony: Any = 1.0
    heterogeneity: Any = 0.0

    @property
    def deviations(self) -> tuple[Any, Any, Any]:
        """The factors of u, b and a."""
        own, common = (np.sqrt(share) for share in (1 - self.synchrony, self.synchrony))
        return self.heterogeneity, self.environment * own, self.environment * common


@dataclass(frozen=True)
class VarianceComponents(Noise):
    """The same by its independent parts. A search needs those, as no noise has no synchrony."""

    quantities = (OWN, COMMON, HETEROGENEITY)
    own: Any = 0.0
    common: Any = 0.0

    @property
    def parameters(self) -> dict[str, Any]:
        """Their values, by name."""
        return {
            OWN.name: self.own,
            COMMON.name: self.common,
            HETEROGENEITY.name: self.heterogeneity,
        }

    def with_values(self, values: dict[str, Any]) -> "VarianceComponents":
        """A copy with some of those changed."""
        own, common, heterogeneity = (self.parameters | values).values()
        return VarianceComponents(heterogeneity=heterogeneity, own=own, common=common)

    @property
    def deviations(self) -> tuple[Any, Any, Any]:
        """The factors of u, b and a."""
        return self.heterogeneity, self.own, self.common


def period_ends(times: Floats) -> Floats:
    """The beginnings and the ends of the periods in which these times lie."""
    return np.unique([np.floor(times + SAME_TIME), np.ceil(times - SAME_TIME)])
