"""Arrivals and queues. Switches are ramps between whole sizes, which suits the moment equations."""

from typing import Any

import numpy as np

from engine.models.base import CEILING, Model
from engine.quantities import Quantity

_ARRIVAL, _SERVICE = Quantity("lam", "the arrival rate"), Quantity("mu", "the service rate")


class Poisson(Model):
    """Poisson(lam): arrivals alone."""

    name = "poisson"
    quantities = (_ARRIVAL,)

    @staticmethod
    def rates(z: Any, lam: Any) -> tuple[Any, Any]:
        """lam, and 0."""
        return lam, 0.0


class MM1(Model):
    """MM1(lam, mu): a queue with one server."""

    name = "mm1"
    quantities = (_ARRIVAL, _SERVICE)

    @staticmethod
    def rates(z: Any, lam: Any, mu: Any) -> tuple[Any, Any]:
        """lam, and mu unless the queue is empty."""
        return lam, mu * np.minimum(z, 1)


class MMInf(Model):
    """MMInf(lam, mu): a server for everyone."""

    name = "mm-inf"
    quantities = (_ARRIVAL, _SERVICE)

    @staticmethod
    def rates(z: Any, lam: Any, mu: Any) -> tuple[Any, Any]:
        """lam, and mu z."""
        return lam, mu * z


class Loss(Model):
    """Loss(lam, mu, ceiling): `ceiling` servers, and no room to wait."""

    name = "loss"
    quantities = (_ARRIVAL, _SERVICE, CEILING)

    @staticmethod
    def rates(z: Any, lam: Any, mu: Any, ceiling: float) -> tuple[Any, Any]:
        """lam unless all servers are busy, and mu z."""
        return lam * np.minimum(ceiling - z, 1), mu * z
