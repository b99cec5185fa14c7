"""Arrivals and queues.

Where a rate switches on or off, it is linear between whole sizes. The moment equations need that,
since they evaluate the rates at the mean size.
"""

from typing import Any

import numpy as np

from popdesign.engine.models.base import CEILING, Model, Rates
from popdesign.engine.quantities import Quantity

_ARRIVAL, _SERVICE = Quantity("lam", "the arrival rate"), Quantity("mu", "the service rate")


class Poisson(Model):
    """The Poisson process: individuals arrive at a constant rate, and none leaves.

    At size z, the rates are::

        birth = lam
        death = 0

    Args:
        lam: The arrival rate.

    Examples:
        >>> import popdesign
        >>> model = popdesign.Poisson(lam=2)
        >>> [round(float(rate), 2) for rate in model.rates_at(10)]
        [2.0, 0.0]
    """

    name = "poisson"
    quantities = (_ARRIVAL,)

    @staticmethod
    def rates(z: Any, lam: Any) -> Rates:
        """The birth and death rates at size z. The class gives their formulas."""
        return lam, 0.0


class MM1(Model):
    """The M/M/1 queue: customers arrive at a constant rate, and one server serves them in turn.

    The size counts those who wait and the one who is being served. At size z, the rates are::

        birth = lam
        death = mu * min(z, 1)

    Args:
        lam: The arrival rate.
        mu: The service rate.

    Examples:
        >>> import popdesign
        >>> model = popdesign.MM1(lam=2, mu=3)
        >>> [round(float(rate), 2) for rate in model.rates_at(10)]
        [2.0, 3.0]
    """

    name = "mm1"
    quantities = (_ARRIVAL, _SERVICE)

    @staticmethod
    def rates(z: Any, lam: Any, mu: Any) -> Rates:
        """The birth and death rates at size z. The class gives their formulas."""
        return lam, mu * np.minimum(z, 1)


class MMInf(Model):
    """The M/M/∞ queue, which is also the immigration-death process.

    Customers arrive at a constant rate, and each is served at once. At size z, the rates are::

        birth = lam
        death = mu * z

    Args:
        lam: The arrival rate.
        mu: The service rate of one server.

    Examples:
        >>> import popdesign
        >>> model = popdesign.MMInf(lam=2, mu=0.5)
        >>> [round(float(rate), 2) for rate in model.rates_at(10)]
        [2.0, 5.0]
    """

    name = "mm-inf"
    quantities = (_ARRIVAL, _SERVICE)

    @staticmethod
    def rates(z: Any, lam: Any, mu: Any) -> Rates:
        """The birth and death rates at size z. The class gives their formulas."""
        return lam, mu * z


class Loss(Model):
    """Erlang's loss system: customers who find every server busy are turned away.

    The size is the number of busy servers. At size z, the rates are::

        birth = lam * min(ceiling - z, 1)
        death = mu * z

    Args:
        lam: The arrival rate.
        mu: The service rate of one server.
        ceiling: The number of servers. It is never estimated.

    Examples:
        >>> import popdesign
        >>> model = popdesign.Loss(lam=2, mu=0.5, ceiling=10)
        >>> [round(float(rate), 2) for rate in model.rates_at(10)]
        [0.0, 5.0]
    """

    name = "loss"
    quantities = (_ARRIVAL, _SERVICE, CEILING)

    @staticmethod
    def rates(z: Any, lam: Any, mu: Any, ceiling: float) -> Rates:
        """The birth and death rates at size z. The class gives their formulas."""
        return lam * np.minimum(ceiling - z, 1), mu * z
