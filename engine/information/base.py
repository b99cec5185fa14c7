"""What a method of computing the Fisher information takes, and what it returns."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple, Self

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.cautions import Cautions
from popdesign.engine.information.matrices import is_identified
from popdesign.engine.models import Model
from popdesign.engine.models.growth import GROWTH_RATE, growth_depends_on, growth_gradient
from popdesign.engine.observation import Binomial, CountDistribution, FixedSize, SizeDistribution
from popdesign.engine.observation.series import Series
from popdesign.engine.study.segments import Segment, Timeline


@dataclass(frozen=True, eq=False)
class EarlierCounts:
    """Counts that will be fitted together with those of the design.

    Attributes:
        information: Their observed information on the design's unknowns.
        sizes: The present sizes of the same populations, or None if the design is for new ones.
        replicates: The number of new populations. The same ones are together one replicate.
        data: The series, with the design's time 0 as theirs. There are none if one file cannot
            hold both them and the new ones.
        offset: The design's time 0 on the clock of those counts.
        first_exact: Whether their fit took each first count as the true size.
    """

    information: Floats
    sizes: SizeDistribution | None
    replicates: int
    data: Sequence[Series]
    offset: float
    first_exact: bool


class Structure(NamedTuple):
    """A problem without its numbers, from which a method can tell whether it applies."""

    model: type[Model]
    start: type
    counts: type[CountDistribution]
    further: Collection[str]  # the unknowns that are not the model's own
    has_effects: bool = False
    has_noise: bool = False

    @property
    def is_mixed(self) -> bool:
        """Whether the growth rate has noise, or only the moments of a count are known."""
        return self.has_noise or not self.counts.has_pmf

    @property
    def is_pure_birth(self) -> bool:
        """Whether this is the problem of Eshragh and others."""
        is_plain = self.model.is_pure_birth and not (
            self.further or self.has_effects or self.is_mixed
        )
        return is_plain and issubclass(self.start, FixedSize) and issubclass(self.counts, Binomial)


@dataclass(frozen=True, eq=False)
class Experiment:
    """One population from time 0, and the way it is counted. The times end by `horizon`."""

    timeline: Timeline
    horizon: float
    unknowns: tuple[str, ...]
    seed: int = 0  # for a method that samples
    interest: tuple[str, ...] = ()  # unknowns or the growth rate, if only those are to be judged
    earlier: EarlierCounts | None = None
    populations: float = 1  # that share any good and bad periods

    @cached_property
    def structure(self) -> Structure:
        """What decides which methods apply."""
        own = self.timeline.parameters
        further = set(self.unknowns).difference(own.model.values)
        kinds = type(own.model), type(own.start), type(own.counts)
        return Structure(*kinds, further, bool(own.effects), bool(own.noise))

    @cached_property
    def model(self) -> Model:
        """The model, for code that needs constant rates. Rates that change are refused."""
        return self.timeline.constant.model

    @cached_property
    def segments(self) -> list[Segment]:
        """Those that begin by the horizon."""
        return [segment for segment, _ in self.timeline.stages(self.horizon)]

    @cached_property
    def x0(self) -> int:
        """The initial size, or its mean rounded up."""
        return math.ceil(float(self.timeline.initial.moments[0]))

    @cached_property
    def is_perfect(self) -> bool:
        """Whether every count equals the size."""
        return all(segment.counts.is_perfect for segment in self.segments)

    @cached_property
    def is_unseen(self) -> bool:
        """Whether no count sees anybody."""
        return all(segment.counts.p == 0 for segment in self.segments)

    @property
    def parameters(self) -> Mapping[str, float]:
        """Everything that can be estimated: the baselines, and any coefficients."""
        return self.timeline.parameters.values

    def bears_on(self, parameters: Collection[str]) -> bool:
        """Whether an unknown is one of these parameters, or the coefficient of an effect on one."""
        return any(name.partition(":")[0] in parameters for name in self.unknowns)

    @property
    def learns_at_start(self) -> bool:
        """Whether a count at time 0 can tell anything, as it does of p or of x0."""
        counts, initial = self.segments[0].counts, self.timeline.initial
        is_continued = self.earlier is not None and self.earlier.sizes is not None
        is_open = is_continued and any(x.moments[1] for x in initial.members[0])
        return is_open or self.bears_on(counts.parameters | initial.parameters)

    @property
    def prior_information(self) -> Floats | float:
        """One replicate's share of the information in earlier counts."""
        return self.earlier.information / self.earlier.replicates if self.earlier else 0.0

    @property
    def bears_on_growth(self) -> bool:
        """Whether the growth rate depends on any of the unknowns."""
        return bool(growth_depends_on(self.timeline.parameters.model, self.unknowns))

    def combinations(self, names: Sequence[str]) -> Floats:
        """The gradient in the unknowns of each name: an unknown, or the growth rate."""
        rows = dict(zip(self.unknowns, np.eye(len(self.unknowns)), strict=True))
        if any(name not in rows for name in names):
            rows[GROWTH_RATE] = growth_gradient(self.timeline.parameters.model, self.unknowns)
        return np.array([rows[name] for name in names])

    def unidentified(self, matrix: Floats) -> str | None:
        """A sentence, if something of interest among several unknowns gets no information."""
        if len(matrix) == 1 or not matrix.any():
            return None
        names = self.interest or self.unknowns
        lost = compress(names, ~is_identified(matrix, self.combinations(names)))
        if listed := ", ".join(lost).replace(GROWTH_RATE, "the growth rate"):
            return f"these counts cannot identify {listed}. Add counts, or make a parameter known."
        return None

    def describe(self, times: Floats) -> str:
        """The values that set the size of a problem, for a message."""
        own = self.timeline.parameters
        values = {"n": len(times), **own.model.values, "p": own.counts.p, "x0": self.x0}
        values |= {effect.name: effect.coefficient for effect in own.effects}
        listed = ", ".join(f"{name} = {value:g}" for name, value in values.items())
        return f"{listed} up to time {times[-1]:g}"

    def variants(self, values: Mapping[str, Floats]) -> list[Self]:
        """Return the experiment at each set of values, or as it is if there are none."""
        rows = (dict(zip(values, row, strict=True)) for row in zip(*values.values(), strict=True))
        return [replace(self, timeline=self.timeline.at(row)) for row in rows] or [self]


@dataclass(frozen=True)
class Estimate:
    """A matrix with its absolute error, and any cautions.

    Over the largest entry, the error also bounds the share by which the variance of any
    unknown, or of the growth rate, is off, but for those that a fallback leaves `unbounded`.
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

    `gradient` takes symmetric weights for the entries, and differentiates their weighted sum. At
    the time of a change, the derivative is that to the right.
    """

    matrix: Floats
    gradient: Callable[[Floats], Floats]
    cautions: Cautions = ()


# A batch takes schedules, and returns their matrices over [schedule, parameter set].
Batch = Callable[[Floats], Floats]
