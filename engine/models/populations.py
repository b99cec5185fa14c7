"""Population models with other kinds of density dependence, migration and selection."""

from typing import Any

import numpy as np

from popdesign.engine.models.base import CEILING, LAM, MU, Model, Rates
from popdesign.engine.quantities import Quantity

_CROWDING = Quantity("a", "the strength of crowding")
_SHAPE = Quantity("c", "the shape of crowding", above_low=True)


class Ricker(Model):
    """The Ricker model: births per individual fall exponentially with crowding.

    The usual form has c = 1. At size z, the rates are::

        birth = lam * z * exp(-(a * z)**c)
        death = mu * z

    Args:
        lam: The birth rate of one individual when there is no crowding.
        mu: The death rate of one individual.
        a: The strength of crowding. At size 1/a, births per individual have fallen by a factor e.
        c: The shape of crowding, above 0. The larger it is, the more abruptly births fall.

    Examples:
        >>> import popdesign
        >>> model = popdesign.Ricker(lam=2, mu=0.5, a=0.1, c=1)
        >>> [round(float(rate), 2) for rate in model.rates_at(10)]
        [7.36, 5.0]
    """

    name = "ricker"
    quantities = (LAM, MU, _CROWDING, _SHAPE)

    @staticmethod
    def rates(z: Any, lam: Any, mu: Any, a: Any, c: Any) -> Rates:
        """The birth and death rates at size z. The class gives their formulas."""
        return lam * z * np.exp(-((a * z) ** c)), mu * z


class Hassell(Model):
    """The Hassell model: births per individual fall as a power of crowding.

    With c = 1 it is the Beverton-Holt model. At size z, the rates are::

        birth = lam * z / (1 + a * z)**c
        death = mu * z

    Args:
        lam: The birth rate of one individual when there is no crowding.
        mu: The death rate of one individual.
        a: The strength of crowding.
        c: The shape of crowding, above 0. Above 1, total births fall in a large population.

    Examples:
        >>> import popdesign
        >>> model = popdesign.Hassell(lam=2, mu=0.5, a=0.1, c=3)
        >>> [round(float(rate), 2) for rate in model.rates_at(10)]
        [2.5, 5.0]
    """

    name = "hassell"
    quantities = (LAM, MU, _CROWDING, _SHAPE)

    @staticmethod
    def rates(z: Any, lam: Any, mu: Any, a: Any, c: Any) -> Rates:
        """The birth and death rates at size z. The class gives their formulas."""
        return lam * z * (1 + a * z) ** -c, mu * z


class MaynardSmith(Model):
    """The model of Maynard Smith and Slatkin: births per individual fall around a threshold size.

    With c = 1 it is the Beverton-Holt model. At size z, the rates are::

        birth = lam * z / (1 + (a * z)**c)
        death = mu * z

    Args:
        lam: The birth rate of one individual when there is no crowding.
        mu: The death rate of one individual.
        a: The strength of crowding. At size 1/a, births per individual have halved.
        c: The shape of crowding, above 0. The larger it is, the more abruptly births fall.

    Examples:
        >>> import popdesign
        >>> model = popdesign.MaynardSmith(lam=2, mu=0.5, a=0.1, c=2)
        >>> [round(float(rate), 2) for rate in model.rates_at(10)]
        [10.0, 5.0]
    """

    name = "maynard-smith"
    quantities = (LAM, MU, _CROWDING, _SHAPE)

    @staticmethod
    def rates(z: Any, lam: Any, mu: Any, a: Any, c: Any) -> Rates:
        """The birth and death rates at size z. The class gives their formulas."""
        return lam * z / (1 + (a * z) ** c), mu * z


class Verhulst(Model):
    """The Verhulst logistic model: crowding lowers the birth rate and raises the death rate.

    Unlike the ceiling of `SIS`, the strength of crowding can be estimated. At size z, the rates
    are::

        birth = lam * z * max(1 - a * z, 0)
        death = mu * z * (1 + b * z)

    Args:
        lam: The birth rate of one individual when there is no crowding.
        mu: The death rate of one individual when there is no crowding.
        a: The effect of crowding on births, which stop at size 1/a.
        b: The effect of crowding on deaths.

    Examples:
        >>> import popdesign
        >>> model = popdesign.Verhulst(lam=2, mu=0.5, a=0.02, b=0.01)
        >>> [round(float(rate), 2) for rate in model.rates_at(10)]
        [16.0, 5.5]
    """

    name = "verhulst"
    quantities = (LAM, MU, _CROWDING, Quantity("b", "the effect of crowding on deaths"))

    @staticmethod
    def rates(z: Any, lam: Any, mu: Any, a: Any, b: Any) -> Rates:
        """The birth and death rates at size z. The class gives their formulas."""
        room = 1 - a * z
        return lam * z * room * (np.real(room) > 0), mu * z * (1 + b * z)


class PureDeath(Model):
    """The pure death process: individuals die independently, and none is born.

    The mean size declines exponentially. At size z, the rates are::

        birth = 0
        death = mu * z

    Args:
        mu: The death rate of one individual.

    Examples:
        >>> import popdesign
        >>> model = popdesign.PureDeath(mu=0.5)
        >>> [round(float(rate), 2) for rate in model.rates_at(10)]
        [0.0, 5.0]
    """

    name = "pure-death"
    quantities = (MU,)
    is_branching = True

    @staticmethod
    def rates(z: Any, mu: Any) -> Rates:
        """The birth and death rates at size z. The class gives their formulas."""
        return 0.0, mu * z


class Migration(Model):
    """The linear birth-death process with immigration.

    Immigrants arrive at a constant rate, so the population can recover from size 0. At size z, the
    rates are::

        birth = lam * z + a
        death = mu * z

    Args:
        lam: The birth rate of one individual.
        mu: The rate at which one individual dies or emigrates.
        a: The rate of immigration into the whole population.

    Examples:
        >>> import popdesign
        >>> model = popdesign.Migration(lam=2, mu=0.5, a=3)
        >>> [round(float(rate), 2) for rate in model.rates_at(10)]
        [23.0, 5.0]
    """

    name = "migration"
    quantities = (LAM, MU, Quantity("a", "the rate of immigration"))

    @staticmethod
    def rates(z: Any, lam: Any, mu: Any, a: Any) -> Rates:
        """The birth and death rates at size z. The class gives their formulas."""
        return lam * z + a, mu * z


class Moran(Model):
    """The Moran model of two genetic types, with selection and mutation.

    The total number of individuals is fixed, and the size z is the number that are of the first
    type. Each offspring replaces an individual chosen at random. At size z, the rates are::

        x = z / ceiling
        birth = (1 - x) * (lam * x * (1 - a) + mu * (1 - x) * b)
        death = x * (mu * (1 - x) * (1 - b) + lam * x * a)

    Args:
        lam: The fitness of the first type.
        mu: The fitness of the second type.
        a: The probability that an offspring of the first type mutates into the second.
        b: The probability that an offspring of the second type mutates into the first.
        ceiling: The total number of individuals. It is never estimated.

    Examples:
        >>> import popdesign
        >>> model = popdesign.Moran(lam=8, mu=4, a=0.1, b=0, ceiling=20)
        >>> [round(float(rate), 2) for rate in model.rates_at(10)]
        [1.8, 1.2]
    """

    name = "moran"
    quantities = (
        Quantity("lam", "the fitness of the first type"),
        Quantity("mu", "the fitness of the second type"),
        Quantity("a", "the chance of mutation from the first type", 0, 1),
        Quantity("b", "the chance of mutation from the second type", 0, 1),
        CEILING,
    )

    @staticmethod
    def rates(z: Any, lam: Any, mu: Any, a: Any, b: Any, ceiling: float) -> Rates:
        """The birth and death rates at size z. The class gives their formulas."""
        x = z / ceiling
        first, second = lam * x, mu * (1 - x)
        return (1 - x) * (first * (1 - a) + second * b), x * (second * (1 - b) + first * a)
