"""What a method of computing the Fisher information takes and gives."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from engine.arrays import Floats
from engine.errors import InputError
from engine.models import Model
from engine.quantities import X0, P


@dataclass(frozen=True)
class Experiment:
    """A population and the way it is counted: all but the times."""

    model: Model
    p: float
    x0: int

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model):
            raise InputError(f"{self.model!r} is not a model. Give one such as PureBirth(lam=2).")
        object.__setattr__(self, "p", P.check(self.p))
        object.__setattr__(self, "x0", int(X0.check(self.x0)))

    @property
    def unknowns(self) -> tuple[str, ...]:
        """The parameters to be estimated."""
        return tuple(self.model.parameters)


@dataclass(frozen=True)
class Estimate:
    """A matrix, its absolute error and, if the method has them, its slopes along directions."""

    matrix: Floats
    error: float
    slopes: Floats | None = None

    @classmethod
    def scalar(cls, value: float, error: float, slopes: Floats | None = None) -> "Estimate":
        """For one unknown."""
        shaped = None if slopes is None else slopes.reshape(-1, 1, 1)
        return cls(np.array([[value]]), float(error), shaped)


@dataclass(frozen=True)
class Method:
    """One way to compute the information, at sorted times and to a relative tolerance.

    `seconds` is a rough cost, infinite if memory would not do, and raises InputError where the
    method does not apply. Each column of the last argument of `evaluate` is a direction in
    which the times move.
    """

    name: str
    seconds: Callable[[Experiment, Floats, float], float]
    evaluate: Callable[[Experiment, Floats, float, Floats | None], Estimate]
    heeds_rtol: bool = True
