"""What a method of computing the Fisher information takes and gives."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from engine.arrays import Floats
from engine.errors import InputError
from engine.models import Model, PureBirth
from engine.models.base import CEILING
from engine.quantities import SEED, P

MOST_SECONDS = 600.0  # for one evaluation


@dataclass(frozen=True, eq=False)
class Experiment:
    """A population and the way it is counted: all but the times, which end by `horizon`."""

    model: Model
    p: float
    x0: int
    horizon: float
    unknowns: tuple[str, ...]
    seed: int = 0  # for a method that samples
    # For a method to keep what it can reuse at other times.
    memo: dict[object, Any] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def checked(
        cls,
        model: Model,
        p: float,
        x0: int,
        horizon: float,
        known: Iterable[str] = (),
        estimate_p: bool = False,
        seed: int = 0,
    ) -> Self:
        """From a user's arguments."""
        if not isinstance(model, Model):
            raise InputError(f"{model!r} is not a model. Give one such as PureBirth(lam=2).")
        p, unknowns = P.check(p), unknowns_of(type(model), model.values, known, estimate_p)
        if estimate_p and p in (0, 1):
            raise InputError(f"p is {p:g}, but to be estimated it must lie between 0 and 1.")
        return cls(model, p, model.check_start(x0), horizon, unknowns, int(SEED.check(seed)))

    @cached_property
    def is_pure_birth(self) -> bool:
        """Whether this is the problem of Eshragh and others, which has methods of its own."""
        return isinstance(self.model, PureBirth) and self.unknowns == ("lam",)

    def at(self, values: Mapping[str, float]) -> Self:
        """With other values for some parameters, or for p."""
        changed = {name: value for name, value in values.items() if name != "p"}
        return replace(self, model=self.model.replace(**changed), p=values.get("p", self.p))


def unknowns_of(
    model: type[Model], given: Collection[str], known: Iterable[str], estimate_p: bool
) -> tuple[str, ...]:
    """The names of the parameters to be estimated, for a model given by these."""
    fixed = {model.spell(word) for word in ([known] if isinstance(known, str) else known)}
    if stray := fixed.difference(given):
        raise InputError(
            f"{min(stray)} is to be known, but the model is given by {', '.join(given)}."
        )
    free = (q.name for q in model.form(given) if q.name not in fixed and q != CEILING)
    unknowns = (*free, "p") if estimate_p else tuple(free)
    if not unknowns:
        raise InputError(
            "every parameter is known, so there is nothing to learn. Leave one unknown."
        )
    return unknowns


@dataclass(frozen=True)
class Estimate:
    """A matrix and its absolute error; slopes along directions, and doubts, if there are any."""

    matrix: Floats
    error: float
    slopes: Floats | None = None
    cautions: tuple[str, ...] = ()

    @classmethod
    def scalar(cls, value: float, error: float, slopes: Floats | None = None) -> "Estimate":
        """For one unknown."""
        shaped = None if slopes is None else slopes.reshape(-1, 1, 1)
        return cls(np.array([[value]]), float(error), shaped)


# Schedules -> matrices over [schedule, parameter set].
Batch = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Method:
    """One way to compute the information, at sorted times and to a relative tolerance.

    Attributes:
        name: What users call it.
        seconds: A rough cost, infinite if memory would not do. Raises InputError where the
            method does not apply.
        evaluate: The matrix with its error.
        batch: For searches, a quicker way to many matrices without errors, over arrays of some
            parameters' values.
        slopes: `evaluate` with exact slopes along the columns of the last argument, if it has them.
        heeds_rtol: False for an approximation, whose error no tolerance can shrink.
        is_random: Whether `evaluate` samples. Its `batch` and `slopes` then do not.
    """

    name: str
    seconds: Callable[[Experiment, Floats, float], float]
    evaluate: Callable[[Experiment, Floats, float], Estimate]
    batch: Callable[[Experiment, Mapping[str, Floats], float], Batch]
    slopes: Callable[[Experiment, Floats, float, Floats], Estimate] | None = None
    heeds_rtol: bool = True
    is_random: bool = False


def one_by_one(
    matrix: Callable[[Experiment, Floats, float], Floats],
) -> Callable[[Experiment, Mapping[str, Floats], float], Batch]:
    """A `Method.batch` that loops."""

    def batch(experiment: Experiment, values: Mapping[str, Floats], rtol: float) -> Batch:
        each = variants(experiment, values)
        return lambda schedules: np.array(
            [[matrix(e, times, rtol) for e in each] for times in schedules]
        )

    return batch


def variants(experiment: Experiment, values: Mapping[str, Floats]) -> list[Experiment]:
    """The experiment at each set of values, or as it is if there are none."""
    rows = zip(*values.values(), strict=True)
    return [experiment.at(dict(zip(values, row, strict=True))) for row in rows] or [experiment]
