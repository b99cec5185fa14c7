"""The pure birth (Yule) process."""

from dataclasses import dataclass

from engine.models.base import Model
from engine.quantities import Quantity


@dataclass(frozen=True)
class PureBirth(Model):
    """Each individual gives birth at rate `lam`, and none dies."""

    lam: float

    name = "pure-birth"
    quantities = (Quantity("lam", "the birth rate", above_low=True),)
