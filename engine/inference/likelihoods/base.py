"""What every method for the likelihood has: what it supports, what it costs, how to search it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.errors import InputError
from popdesign.engine.inference.likelihoods.gaussian import GaussianLikelihood, normal_size
from popdesign.engine.inference.likelihoods.starts import smoothed_starts
from popdesign.engine.inference.parameters.diagnostics import Diagnostics, diagnose
from popdesign.engine.inference.parameters.space import ParameterSpace
from popdesign.engine.markov.filters.observations import Observations
from popdesign.engine.markov.filters.work import FilterWork
from popdesign.engine.observation import SizeDistribution
from popdesign.engine.observation.series import Series


@dataclass(frozen=True, eq=False)
class Likelihood(ABC):
    """The log-likelihood of some series, as a function of theta.

    It is minus infinity for invalid rates or impossible data. A method is a subclass, with an
    entry in `choice.METHODS`.

    Attributes:
        name: What users call the method.
        takes_counts: Whether the series are counts at a few times, and not whole paths.
        is_general: Whether the counts may be imperfect, the start random, and the rates changing.
        takes_noise: Whether the growth rate may have noise, and the counts need only moments.
        is_approximate: Whether it is an approximation for every model.
        has_gradient: Whether the gradient is exact, and not from differences.
        batch: About how many values it gives for the cost of one.
        most_work: Rates that would cost the forward filter more count as impossible.
        width: How far from the counts that filter follows paths.
    """

    name: ClassVar[str]
    takes_counts: ClassVar[bool] = True
    is_general: ClassVar[bool] = False
    takes_noise: ClassVar[bool] = False
    is_approximate: ClassVar[bool] = False
    has_gradient: ClassVar[bool] = True
    batch: ClassVar[int] = 1

    space: ParameterSpace
    data: Observations
    most_work: float = math.inf
    width: float = 1.0

    def __post_init__(self) -> None:
        if self.space.is_mixed and not self.takes_noise:
            raise InputError(
                f"method '{self.name}' cannot follow noise in the growth rate, or such counts. "
                "Use transition method 'auto'."
            )
        if not (self.is_general or self.space.is_pairwise):
            needs = "p = 1, binomial counts and a fixed start"
            needs = "constant rates" if self.space.parameters.effects else needs
            raise InputError(
                f"method '{self.name}' needs {needs}. Use 'uniformisation' or 'diffusion'."
            )

    @classmethod
    def of(cls, space: ParameterSpace, data: Observations, work: FilterWork) -> Self:
        """For a search that begins where the exact likelihood takes this much work."""
        return cls(space, data)

    @abstractmethod
    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        """The value and its gradient."""

    @abstractmethod
    def values(self, rows: Floats) -> Floats:
        """The value at each row of theta."""

    def value(self, theta: Floats) -> float:
        """The value alone."""
        return float(self.values(theta[None])[0])

    @property
    def exact_below(self) -> float:
        """The mean count from which a series is approximated. Values compare only if it agrees."""
        return math.inf

    @property
    def description(self) -> str:
        """How it is computed, for a reader."""
        return self.name

    @property
    def notes(self) -> list[str]:
        """What a reader of its values must know."""
        if self.exact_below == math.inf:
            return []
        which = " of the larger series" if self.exact_below else ""
        return [f"the likelihood{which} is the {self.name} approximation, not the exact one."]

    @cached_property
    def gaussian(self) -> GaussianLikelihood:
        """The approximation by the extended Kalman filter, which is always quick."""
        return GaussianLikelihood(self.space, self.data)

    @property
    def has_cost_limit(self) -> bool:
        """Whether it follows only sizes near the counts, and only while it can afford to."""
        return self.most_work < math.inf

    def is_near_limit(self, theta: Floats) -> bool:
        """Whether slightly faster rates would cost too much."""
        tighter = replace(self, most_work=0.7 * self.most_work)
        return self.has_cost_limit and tighter.value(theta) < self.value(theta)

    def widened(self, factor: float) -> Self:
        """One that follows paths so much further from the counts."""
        return replace(self, width=factor * self.width, most_work=factor * self.most_work)

    def diagnose(self, theta: Floats) -> Diagnostics:
        """Judge the curvature at a maximum."""
        return diagnose(self, self.space, theta)

    def pooled_sizes(self, theta: Floats) -> SizeDistribution | None:
        """The nonparametric distribution of the sizes at the first counts, if there is one."""
        return None

    def draw_starts(self, theta: Floats, random: np.random.Generator) -> Integers:
        """The sizes at the first counts that are not exact, given all the counts."""
        found = self.gaussian.predictions(theta[None])
        sizes = smoothed_starts(found, self.data.sequence)[0].sample(random)
        was_seen = np.array([one.counts.any() for one in self.data.series if not one.first_exact])
        is_final = self.space.at(theta).model.is_stuck_at(0)
        return np.where(was_seen & is_final, sizes.clip(1), sizes)

    def present_size(
        self, theta: Floats, series: Series, wait: float, pooled: SizeDistribution | None
    ) -> SizeDistribution:
        """The size so long after a series' last imperfect count, with its derivatives.

        `pooled` is what `pooled_sizes` gave.
        """
        return normal_size(self.space, self.data, theta, series, wait)


class PointwiseLikelihood(Likelihood):
    """A method that takes one theta at a time, and differentiates in the unknowns themselves."""

    @abstractmethod
    def _evaluate(self, theta: Floats, unknowns: Sequence[str]) -> tuple[float, Floats]:
        """The value and its gradient. It may raise an InputError for invalid rates."""

    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        value, gradient = self._guarded(theta, self.space.names)
        return value, gradient * self.space.slopes(theta)

    def values(self, rows: Floats) -> Floats:
        return np.array([self._guarded(theta, ())[0] for theta in rows])

    def _guarded(self, theta: Floats, unknowns: Sequence[str]) -> tuple[float, Floats]:
        try:
            value, gradient = self._evaluate(theta, unknowns)
        except InputError:
            return -math.inf, np.zeros(len(unknowns))
        return float(value) if value > -math.inf else -math.inf, gradient
