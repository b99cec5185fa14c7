"""What a method of computing the Fisher information takes and gives."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from engine.arrays import Floats
from engine.models import Model, PureBirth
from engine.observation import Binomial, FixedSize, ObservationModel


@dataclass(frozen=True, eq=False)
class Experiment:
    """A population and the way it is counted: all but the times, which end by `horizon`."""

    model: Model
    observation: ObservationModel
    horizon: float
    unknowns: tuple[str, ...]
    seed: int = 0  # for a method that samples
    # For a method to keep what it can reuse at other times.
    cache: dict[object, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def p(self) -> float:
        """The mean count of one individual."""
        return float(self.observation.counts.p)

    @property
    def x0(self) -> int:
        """The initial size, or the whole number nearest to its mean."""
        return round(float(self.observation.initial.moments[0]))

    @property
    def parameters(self) -> dict[str, float]:
        """Everything that can be estimated: the model's values, and those of the counts."""
        return self.model.parameters | vars(self.observation.counts)

    @cached_property
    def is_pure_birth(self) -> bool:
        """Whether this is the problem of Eshragh and others, which has methods of its own."""
        return (
            isinstance(self.model, PureBirth)
            and isinstance(self.observation.initial, FixedSize)
            and isinstance(self.observation.counts, Binomial)
            and self.unknowns == ("lam",)
        )

    def at(self, values: Mapping[str, float]) -> Self:
        """The same experiment, with other values for some of its `parameters`."""
        counts, rates = self.observation.counts.split(values)
        observation = replace(self.observation, counts=counts)
        return replace(self, model=self.model.replace(**rates), observation=observation)


@dataclass(frozen=True)
class Estimate:
    """A matrix with its absolute error, and perhaps its directional derivatives and warnings."""

    matrix: Floats
    error: float
    gradient: Floats | None = None
    cautions: tuple[str, ...] = ()

    @classmethod
    def scalar(cls, value: float, error: float, gradient: Floats | None = None) -> "Estimate":
        """For one unknown."""
        shaped = None if gradient is None else gradient.reshape(-1, 1, 1)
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
        gradient: `evaluate` with exact derivatives along the columns of the last argument, or None.
        meets_rtol: False for an approximation, whose error no tolerance can shrink.
        is_random: Whether `evaluate` samples. Its `batch` and `gradient` then do not.
    """

    name: str
    seconds: Callable[[Experiment, Floats, float], float]
    evaluate: Callable[[Experiment, Floats, float], Estimate]
    batch: Callable[[Experiment, Mapping[str, Floats], float], Batch]
    gradient: Callable[[Experiment, Floats, float, Floats], Estimate] | None = None
    meets_rtol: bool = True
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
