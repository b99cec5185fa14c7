"""The models whose moment equations have a closed form: pure birth, linear and SIS."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from engine.errors import InputError
from engine.models.base import CEILING, LAM, MU, Model
from engine.quantities import Quantity

ALPHA = Quantity("alpha", "the growth rate lam − mu", -np.inf)
RHO = Quantity("rho", "the ratio mu/lam")


class Logistic(Model):
    """Births at rate lam z (1 - z / ceiling) and deaths at rate mu z; either part may be absent."""

    @staticmethod
    def rates(z: Any, lam: Any, mu: Any = 0.0, ceiling: float = np.inf) -> tuple[Any, Any]:
        """See the class."""
        return lam * z * (1 - z / ceiling), mu * z

    def __init__(self, *ordered: float, **named: float) -> None:
        super().__init__(*ordered, **named)
        if "alpha" in self.values and not self.alpha * (1 - self.rho) > 0:
            raise InputError(
                f"alpha is {self.alpha:g} and rho is {self.rho:g}, which no rates give. alpha must "
                "be above 0 if rho is below 1, and below 0 if rho is above 1."
            )

    @classmethod
    def natural(cls, values: Mapping[str, Any]) -> Mapping[str, Any]:
        """lam and mu, also from alpha and rho."""
        if "alpha" not in values:
            return values
        rest = dict(values)
        alpha, rho = rest.pop("alpha"), rest.pop("rho")
        return {"lam": alpha / (1 - rho), "mu": alpha * rho / (1 - rho), **rest}

    @property
    def growth_rate(self) -> float:
        """lam - mu."""
        natural = self.natural(self.values)
        return float(natural["lam"] - natural.get("mu", 0.0))


class PureBirth(Logistic):
    """PureBirth(lam): each individual gives birth at rate lam, and none dies."""

    name = "pure-birth"
    quantities = (Quantity(LAM.name, LAM.meaning, above_low=True),)


class Linear(Logistic):
    """Linear(lam, mu) or Linear(alpha=, rho=): births at rate lam z, deaths at rate mu z."""

    name = "linear"
    quantities = (LAM, MU)
    other_quantities = (ALPHA, RHO)


class SIS(Logistic):
    """SIS(lam, mu, ceiling), or with alpha and rho: births at rate lam z (1 - z / ceiling)."""

    name = "sis"
    quantities = (LAM, MU, CEILING)
    other_quantities = (ALPHA, RHO, CEILING)
