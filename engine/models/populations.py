"""Population models with other kinds of density dependence, migration and selection."""

from typing import Any

import numpy as np

from engine.models.base import CEILING, LAM, MU, Model
from engine.quantities import Quantity

_CROWDING = Quantity("a", "the strength of crowding")
_SHAPE = Quantity("c", "the shape of crowding", above_low=True)


class Ricker(Model):
    """Ricker(lam, mu, a, c)."""

    name = "ricker"
    quantities = (LAM, MU, _CROWDING, _SHAPE)

    @staticmethod
    def rates(z: Any, lam: Any, mu: Any, a: Any, c: Any) -> tuple[Any, Any]:
        """lam z exp(-(a z)^c), and mu z."""
        return lam * z * np.exp(-((a * z) ** c)), mu * z


class Hassell(Model):
    """Hassell(lam, mu, a, c)."""

    name = "hassell"
    quantities = (LAM, MU, _CROWDING, _SHAPE)

    @staticmethod
    def rates(z: Any, lam: Any, mu: Any, a: Any, c: Any) -> tuple[Any, Any]:
        """lam z / (1 + a z)^c, and mu z."""
        return lam * z * (1 + a * z) ** -c, mu * z


class MaynardSmith(Model):
    """MaynardSmith(lam, mu, a, c)."""

    name = "maynard-smith"
    quantities = (LAM, MU, _CROWDING, _SHAPE)

    @staticmethod
    def rates(z: Any, lam: Any, mu: Any, a: Any, c: Any) -> tuple[Any, Any]:
        """lam z / (1 + (a z)^c), and mu z."""
        return lam * z / (1 + (a * z) ** c), mu * z


class Verhulst(Model):
    """Verhulst(lam, mu, a, b)."""

    name = "verhulst"
    quantities = (LAM, MU, _CROWDING, Quantity("b", "the effect of crowding on deaths"))

    @staticmethod
    def rates(z: Any, lam: Any, mu: Any, a: Any, b: Any) -> tuple[Any, Any]:
        """lam z max(1 - a z, 0), and mu z (1 + b z)."""
        room = 1 - a * z
        return lam * z * room * (np.real(room) > 0), mu * z * (1 + b * z)


class PureDeath(Model):
    """PureDeath(mu)."""

    name = "pure-death"
    quantities = (MU,)

    @staticmethod
    def rates(z: Any, mu: Any) -> tuple[Any, Any]:
        """0, and mu z."""
        return 0.0, mu * z


class Migration(Model):
    """Migration(lam, mu, a)."""

    name = "migration"
    quantities = (LAM, MU, Quantity("a", "the rate of immigration"))

    @staticmethod
    def rates(z: Any, lam: Any, mu: Any, a: Any) -> tuple[Any, Any]:
        """lam z + a, and mu z."""
        return lam * z + a, mu * z


class Moran(Model):
    """Moran(lam, mu, a, b, ceiling): z of `ceiling` individuals are of the first of two types.

    The types breed at rates lam and mu, and mutate into each other with chances a and b.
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
    def rates(z: Any, lam: Any, mu: Any, a: Any, b: Any, ceiling: float) -> tuple[Any, Any]:
        """An offspring of one type replaces an individual of the other."""
        x = z / ceiling
        first, second = lam * x, mu * (1 - x)
        return (1 - x) * (first * (1 - a) + second * b), x * (second * (1 - b) + first * a)
