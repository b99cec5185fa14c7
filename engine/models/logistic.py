"""The models whose moment equations have a closed form: pure birth, linear and SIS."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from popdesign.engine.errors import InputError
from popdesign.engine.models.base import CEILING, LAM, MU, Model, Rates
from popdesign.engine.models.growth import growth_rate
from popdesign.engine.quantities import Quantity

ALPHA = Quantity("alpha", "the growth rate lam − mu", -np.inf)
RHO = Quantity("rho", "the ratio mu/lam")


class Logistic(Model):
    """What `PureBirth`, `Linear` and `SIS` share. The first two are special cases of the third."""

    @staticmethod
    def rates(z: Any, lam: Any, mu: Any = 0.0, ceiling: float = np.inf) -> Rates:
        """The birth rate `lam * z * (1 - z / ceiling)` and the death rate `mu * z`, at size z."""
        return lam * z * (1 - z / ceiling), mu * z

    def __init__(self, *ordered: ArrayLike, **named: ArrayLike) -> None:
        super().__init__(*ordered, **named)
        # Arrays are checked one pair of values at a time, when they are used.
        is_pair = "alpha" in self._given and not self._has_arrays
        if is_pair and not self.alpha * (1 - self.rho) > 0:
            raise InputError(
                f"alpha is {self.alpha:g} and rho is {self.rho:g}, which no rates give. alpha must "
                "be above 0 if rho is below 1, and below 0 if rho is above 1."
            )

    @classmethod
    def natural(cls, values: Mapping[str, Any]) -> Mapping[str, Any]:
        """Convert alpha and rho, if they are among the values, to lam and mu."""
        if "alpha" not in values:
            return values
        rest = dict(values)
        alpha, rho = rest.pop("alpha"), rest.pop("rho")
        return {"lam": alpha / (1 - rho), "mu": alpha * rho / (1 - rho), **rest}

    @property
    def growth_rate(self) -> float:
        """The growth rate lam − mu of a population that is not crowded."""
        if not self.is_logistic:
            return growth_rate(self)
        natural = self.natural(self.values)
        return float(natural["lam"] - natural.get("mu", 0.0))


class PureBirth(Logistic):
    """The Yule process: every individual gives birth at the same rate, and none dies.

    The mean size grows exponentially. At size z, the rates are::

        birth = lam * z
        death = 0

    Args:
        lam: The birth rate of one individual, above 0.

    Examples:
        >>> import popdesign
        >>> model = popdesign.PureBirth(lam=2)
        >>> [round(float(rate), 2) for rate in model.rates_at(10)]
        [20.0, 0.0]
    """

    name = "pure-birth"
    quantities = (Quantity(LAM.name, LAM.meaning, above_low=True),)
    is_branching = is_logistic = is_pure_birth = True


class Linear(Logistic):
    """The linear birth-death process: individuals give birth and die independently.

    The mean size grows or declines exponentially, at the rate lam − mu. At size z, the rates are::

        birth = lam * z
        death = mu * z

    Args:
        lam: The birth rate of one individual.
        mu: The death rate of one individual.
        alpha: The growth rate lam − mu. Give it and `rho` by name, in place of `lam` and `mu`.
            Results are then reported in alpha and rho.
        rho: The ratio mu/lam. It is below 1 if alpha is positive, and above 1 if it is negative.

    Examples:
        >>> import popdesign
        >>> model = popdesign.Linear(lam=2, mu=0.5)
        >>> [round(float(rate), 2) for rate in model.rates_at(10)]
        [20.0, 5.0]
        >>> popdesign.Linear(alpha=1.5, rho=0.25).growth_rate
        1.5
    """

    name = "linear"
    quantities = (LAM, MU)
    other_quantities = (ALPHA, RHO)
    is_branching = is_logistic = True


class SIS(Logistic):
    """The stochastic logistic model, which is also the SIS epidemic.

    Births slow down as the population nears a ceiling. The size may also be a number of infected
    hosts, or of occupied patches in a metapopulation. At size z, the rates are::

        birth = lam * z * (1 - z / ceiling)
        death = mu * z

    Args:
        lam: The birth rate of one individual when there is no crowding.
        mu: The death rate of one individual.
        ceiling: The largest possible size, a whole number. It is never estimated.
        alpha: The growth rate lam − mu. Give it and `rho` by name, in place of `lam` and `mu`.
            Results are then reported in alpha and rho.
        rho: The ratio mu/lam. It is below 1 if alpha is positive, and above 1 if it is negative.

    Examples:
        >>> import popdesign
        >>> model = popdesign.SIS(lam=4, mu=0.5, ceiling=50)
        >>> [round(float(rate), 2) for rate in model.rates_at(10)]
        [32.0, 5.0]
    """

    name = "sis"
    quantities = (LAM, MU, CEILING)
    other_quantities = (ALPHA, RHO, CEILING)
    is_logistic = True
