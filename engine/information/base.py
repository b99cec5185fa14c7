"""What a method of computing the Fisher information takes, and what it returns."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from engine.arrays import Floats, Integers
from engine.cautions import Cautions
from engine.information.earlier import EarlierCounts
from engine.models import Model, PureBirth
from engine.models.growth import GROWTH_RATE, growth_gradient
from engine.observation import Binomial, FixedSize, ObservationModel


@dataclass(frozen=True, eq=False)
class Experiment:
    """A population and the way it is counted. The times are given apart, and end by `horizon`."""

    model: Model
    observation: ObservationModel
    horizon: float
    unknowns: tuple[str, ...]
    seed: int = 0  # for a method that samples
    interest: tuple[str, ...] = ()  # unknowns or the growth rate, if only those are to be judged
    earlier: EarlierCounts | None = None
    # The finite-state method keeps here what it can use again. Variants of an experiment share it.
    grids: dict[object, Integers | None] = field(default_factory=dict, repr=False)
    chains: dict[object, Any] = field(default_factory=dict, repr=False)
    tables: dict[object, dict[int, Floats]] = field(default_factory=dict, repr=False)

    @cached_property
    def p(self) -> float:
        """The mean count of one individual."""
        return float(self.observation.counts.p)

    @cached_property
    def x0(self) -> int:
        """The initial size, or its mean rounded up."""
        return math.ceil(float(self.observation.initial.moments[0]))

    @property
    def parameters(self) -> dict[str, float]:
        """Everything that can be estimated: the model's values, and those of the counts."""
        return self.model.parameters | self.observation.parameters

    @property
    def learns_at_start(self) -> bool:
        """Whether a count at time 0 can tell anything, as it does of p or of x0."""
        is_continued = self.earlier is not None and self.earlier.sizes is not None
        is_open = is_continued and any(x.moments[1] for x in self.observation.initial.members[0])
        return is_open or any(name in self.observation.parameters for name in self.unknowns)

    @property
    def prior_information(self) -> Floats | float:
        """One replicate's share of the information in earlier counts."""
        return self.earlier.information / self.earlier.replicates if self.earlier else 0.0

    @cached_property
    def is_pure_birth(self) -> bool:
        """Whether this is the problem of Eshragh and others, which has methods of its own."""
        return (
            isinstance(self.model, PureBirth)
            and isinstance(self.observation.initial, FixedSize)
            and isinstance(self.observation.counts, Binomial)
            and self.unknowns == ("lam",)
        )

    def combinations(self, names: Sequence[str]) -> Floats:
        """The gradient in the unknowns of each name: an unknown, or the growth rate."""
        rows = dict(zip(self.unknowns, np.eye(len(self.unknowns)), strict=True))
        if any(name not in rows for name in names):
            rows[GROWTH_RATE] = growth_gradient(self.model, self.unknowns)
        return np.array([rows[name] for name in names])

    def describe(self, times: Floats) -> str:
        """The values that set the size of a problem, for a message."""
        values = {"n": len(times), **self.model.values, "p": self.p, "x0": self.x0}
        listed = ", ".join(f"{name} = {value:g}" for name, value in values.items())
        return f"{listed} up to time {times[-1]:g}"

    def at(self, values: Mapping[str, float]) -> Self:
        """Return the same experiment, with other values for some of its `parameters`."""
        observation, rates = self.observation.split(values)
        return replace(self, model=self.model.replace(**rates), observation=observation)


@dataclass(frozen=True)
class Estimate:
    """A matrix with its absolute error, and any cautions.

    Over the largest entry, the error also bounds the share by which the variance of any
    unknown, or of the growth rate, is off, but for those that the diffusion leaves `unbounded`.
    """

    matrix: Floats
    error: float
    cautions: Cautions = ()

    @property
    def relative_error(self) -> float:
        """The error over the largest entry."""
        return self.error / (float(np.abs(self.matrix).max()) or 1.0)


class Differentiated(NamedTuple):
    """A matrix and its derivatives along some directions in the times, with any cautions.

    `gradient` takes symmetric weights for the entries, and differentiates their weighted sum.
    """

    matrix: Floats
    gradient: Callable[[Floats], Floats]
    cautions: Cautions = ()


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
        gradient: Gives the matrix with exact derivatives along the columns of its last argument.
            It is None if the method has none.
        meets_rtol: False for an approximation, whose error no tolerance can shrink.
        is_random: Whether `evaluate` samples. Its `batch` and `gradient` then do not.
        batch_seconds: Estimates the time for one matrix of a batch, if that is less than `seconds`.
    """

    name: str
    seconds: Callable[[Experiment, Floats, float], float]
    evaluate: Callable[[Experiment, Floats, float], Estimate]
    batch: Callable[[Experiment, Mapping[str, Floats], float], Batch]
    gradient: Callable[[Experiment, Floats, float, Floats], Differentiated] | None = None
    meets_rtol: bool = True
    is_random: bool = False
    batch_seconds: Callable[[Experiment, Floats, float], float] | None = None

    def search_seconds(self, experiment: Experiment, times: Floats, rtol: float) -> float:
        """Estimate the time for one matrix among many."""
        return (self.batch_seconds or self.seconds)(experiment, times, rtol)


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
