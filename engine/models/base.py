"""What every population model has."""

from dataclasses import dataclass
from typing import ClassVar

from engine.quantities import Quantity


@dataclass(frozen=True)
class Model:
    """A birth-death process, with a value for each of its parameters."""

    name: ClassVar[str]
    quantities: ClassVar[tuple[Quantity, ...]]

    def __post_init__(self) -> None:
        for quantity in self.quantities:
            object.__setattr__(self, quantity.name, quantity.check(getattr(self, quantity.name)))

    @property
    def parameters(self) -> dict[str, float]:
        """The values, by name."""
        return {quantity.name: getattr(self, quantity.name) for quantity in self.quantities}
