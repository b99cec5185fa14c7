"""What a method of computing the Fisher information takes, and what it returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from engine.arrays import Floats
from engine.models import Model, PureBirth
from engine.observation import Binomial, FixedSize, ObservationModel


@dataclass(frozen=True, eq=False)
class Experiment:
    """A population and the way it is counted. The times are given apart, and end by `horizon`."""

    model: Model
    observation: ObservationModel
    horizon: float
    unknowns: tuple[str, ...]
    seed: int = 0  # for a method that samples
    # The finite-state method keeps here what it can reuse at other times: the bound on the size for
    # each rtol, and for each number of states the function from a gap to its transition matrix.
    size_bounds: dict[float, int | None] = field(default_factory=dict, init=False)
    transitions: dict[int, Callable[[float], Floats]] = field(default_factory=dict, init=False)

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
        """Return the same experiment, with other values for some of its `parameters`."""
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


# A batch takes schedules, and returns their matrices over [schedule, parameter set].
Batch = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Method:
    """One way to compute the information, at sorted times and to a relative tolerance.

    Attributes:
        name: What users call it.
        seconds: Estimates the time, which is infinite if memory would not do. It raises InputError
            where the method does not apply.
        evaluate: Computes the matrix with its error.
        batch: Makes a quicker function for searches. That gives many matrices without errors, over
            arrays of some parameters' values.
        gradient: Does as `evaluate`, with exact derivatives along the columns of its last argument.
            It is None if the method has none.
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
    """Make a `Method.batch` that loops over the schedules and the sets of parameters."""

    def batch(experiment: Experiment, values: Mapping[str, Floats], rtol: float) -> Batch:
        each = variants(experiment, values)
        return lambda schedules: np.array(
            [[matrix(e, times, rtol) for e in each] for times in schedules]
        )

    return batch


def variants(experiment: Experiment, values: Mapping[str, Floats]) -> list[Experiment]:
    """Return the experiment at each set of values, or as it is if there are none."""
    rows = zip(*values.values(), strict=True)
    return [experiment.at(dict(zip(values, row, strict=True))) for row in rows] or [experiment]
