"""The log-likelihood as a function of theta, the logarithms of the unknowns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from engine.arrays import Floats, Integers
from engine.costs.inference import MOST_WORK, FilterWork, filter_work
from engine.errors import InputError, TooCostlyError
from engine.inference.likelihoods.complete import SufficientStatistics, complete_likelihood
from engine.inference.likelihoods.gaussian import GaussianLikelihood
from engine.inference.likelihoods.log_normal_starts import log_normal, smoothed_starts
from engine.inference.likelihoods.mixture import pooled
from engine.inference.parameters.space import ParameterSpace
from engine.markov.filters.forward import ForwardFilter, largest_followed
from engine.markov.transitions import TRANSITIONS
from engine.markov.truncation import expected_events
from engine.models.base import COMPLEX_STEP
from engine.models.logistic import Logistic
from engine.observation import FirstCount, SizeDistribution
from engine.observation.series import CountPairs, CountSequence, Series
from engine.simulation.branching import LINEAR_MODELS

# The step of central differences in theta, near the cube root of the rounding error.
_STEP = 2e-5
# These methods take many values of theta at once, and complex steps. A limit bounds the memory.
_VECTORISED, _MOST_PAIRS = ("diffusion", "galton-watson"), 20_000


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The log-likelihood of some series.

    Attributes:
        space: The unknowns.
        data: The series.
        transition: A key of `TRANSITIONS`, or 'continuous' for paths that were seen whole.
        most_work: Rates that would cost the forward filter more count as impossible.
        width: How far from the counts the forward filter follows paths.
        expected: For EM, the statistics that stand in for those of paths that were seen whole.
    """

    space: ParameterSpace
    data: Sequence[Series]
    transition: str
    most_work: float
    width: float = 1.0
    expected: SufficientStatistics | None = None

    @classmethod
    def chosen(
        cls, space: ParameterSpace, data: Sequence[Series], transition: str, work: FilterWork
    ) -> Self:
        """Settle the method. 'auto' is uniformisation, unless that is too much work."""
        if transition == "auto":
            transition = "uniformisation" if work.is_affordable else "diffusion"
            if space.is_pairwise and space.model in LINEAR_MODELS and not work.is_quick:
                transition = "galton-watson"
        if transition == "uniformisation" and work.total > MOST_WORK:
            raise TooCostlyError(
                f"counts up to {max(one.counts.max() for one in data):,} are too large for "
                "uniformisation. Use transition method 'auto'."
            )
        if not space.is_pairwise and transition not in ("uniformisation", "diffusion"):
            raise InputError(
                f"method '{transition}' needs p = 1, binomial counts and a fixed start. Use "
                "'uniformisation' or 'diffusion'."
            )
        return cls(space, data, transition, work.budget)

    @property
    def is_exact(self) -> bool:
        """Whether no approximation stands in for the chain."""
        if self.transition == "galton-watson":
            return self.space.model in LINEAR_MODELS
        return self.transition != "diffusion"

    @property
    def exact_below(self) -> float:
        """The mean count from which a series is approximated. Values compare only if it agrees."""
        return math.inf if self.is_exact else 0

    @property
    def is_nonparametric(self) -> bool:
        """Whether it estimates the whole distribution of the sizes at the first counts."""
        start, is_exact = self.space.start, self.transition == "uniformisation"
        return isinstance(start, FirstCount) and start.is_nonparametric and is_exact

    @property
    def has_cost_limit(self) -> bool:
        """Whether it runs the forward filter, to which fast rates may be too costly."""
        return self.transition == "uniformisation"

    @property
    def approximated(self) -> "Likelihood":
        """By the diffusion alone, whose cost does not grow with the rates."""
        return Likelihood(self.space, self.data, "diffusion", self.most_work)

    @property
    def has_gradient(self) -> bool:
        """Whether the gradient is exact, and not from central differences."""
        return self.transition in ("uniformisation", "continuous", *_VECTORISED)

    @cached_property
    def pairs(self) -> CountPairs:
        """The pairs of successive counts."""
        return pairs_of(self.data, self.space.has_common_start)

    @cached_property
    def gaussian(self) -> GaussianLikelihood:
        """The approximation by the extended Kalman filter, which is always quick."""
        return GaussianLikelihood(self.space, self.data)

    @cached_property
    def _filter(self) -> ForwardFilter:
        return ForwardFilter(CountSequence.of(self.data, self.space.has_common_start), self.width)

    @cached_property
    def _statistics(self) -> SufficientStatistics:
        return self.expected or SufficientStatistics.observed(self.data)

    def value(self, theta: Floats) -> float:
        """The log-likelihood. It is minus infinity for invalid rates or impossible data."""
        return float(self.values(theta[None])[0])

    def values(self, rows: Floats) -> Floats:
        """`value` at each row."""
        if self.transition not in _VECTORISED or not len(rows):
            return np.array([self._evaluate(theta, ())[0] for theta in rows])
        parts = min(len(rows) * len(self.pairs.gaps) // _MOST_PAIRS + 1, len(rows))
        return np.concatenate([self._vectorised(part) for part in np.array_split(rows, parts)])

    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        """The value and its gradient."""
        if self.transition in _VECTORISED:
            stepped = self._vectorised(theta + 1j * COMPLEX_STEP * np.eye(len(theta)))
            return float(stepped[0].real), stepped.imag / COMPLEX_STEP
        if self.has_gradient:
            value, gradient = self._evaluate(theta, self.space.names)
            return value, gradient * np.exp(theta)
        steps = _STEP * np.eye(len(theta))
        ahead = np.minimum(theta + steps, np.maximum(self.space.high, theta))
        with np.errstate(invalid="ignore"):
            differences = self.values(ahead) - self.values(ahead - 2 * steps)
        return self.value(theta), differences / (2 * _STEP)

    def part_with(self, series: Series) -> "Likelihood":
        """The likelihood of the series that are treated as this one is."""
        return self

    def pooled_sizes(self, theta: Floats) -> SizeDistribution | None:
        """The nonparametric distribution of the sizes at the first counts, if there is one."""
        if not self.is_nonparametric:
            return None
        model, counts, _ = self.space.build(theta)
        *_, mixture = pooled(self._filter.run_backward(model, counts))
        return mixture.sizes(self.space.names)

    def draw_starts(self, theta: Floats, random: np.random.Generator) -> Integers:
        """The sizes at the first counts that are not exact, given all the counts."""
        if pooled := self.pooled_sizes(theta):
            return pooled.sample(sum(not one.first_exact for one in self.data), random)
        found = self.gaussian.predictions(theta[None])
        return smoothed_starts(found, self.gaussian.sequence)[0].sample(random)

    def is_near_limit(self, theta: Floats) -> bool:
        """Whether slightly faster rates would cost the forward filter too much."""
        poorer = replace(self, most_work=0.7 * self.most_work)
        return self.has_cost_limit and poorer.value(theta) < self.value(theta)

    def widened(self, theta: Floats) -> Self | None:
        """A likelihood that follows paths further from the counts, if that matters at theta."""
        if not self.has_cost_limit:
            return None
        wider = replace(self, width=2 * self.width, most_work=2 * self.most_work)
        change = wider.value(theta) - self.value(theta)
        return (
            wider if math.isfinite(change) and abs(change) > 1e-8 * len(self.pairs.gaps) else None
        )

    def _evaluate(self, theta: Floats, unknowns: Sequence[str]) -> tuple[float, Floats]:
        gradient = np.zeros(len(unknowns))
        # Data that are no continuous path must be refused, so they are read before the `try`.
        statistics = self._statistics if self.transition == "continuous" else None
        try:
            model, counts, start = self.space.build(theta)
            if statistics:
                value, gradient = complete_likelihood(model, statistics, unknowns)
            elif self.space.is_pooled and self.transition == "uniformisation":
                found = self._filter.run_backward(model, counts, unknowns, self.most_work)
                if self.is_nonparametric:
                    value, gradient, *_ = pooled(found)
                else:
                    value, gradient = log_normal(found, self.gaussian.sequence)
            elif self.transition == "uniformisation":
                value, gradient, _, _ = self._filter.run(
                    model, counts, start, unknowns, self.most_work
                )
            else:
                value = TRANSITIONS[self.transition](model, self.pairs).sum()
        except InputError:
            value = -math.inf
        return float(value) if value > -math.inf else -math.inf, gradient

    def _vectorised(self, rows: Any) -> Any:
        space, sets, size = self.space, len(rows), len(self.pairs.gaps)
        has_closed_form = space.is_pairwise and issubclass(space.model, Logistic)
        try:
            if self.transition == "diffusion" and not has_closed_form:
                return self.gaussian.values(rows)
            values = {
                name: np.broadcast_to(v, sets).repeat(size)
                for name, v in space.split(rows)[2].items()
            }
            every = self.pairs.only(np.arange(sets * size) % size)
            logs = TRANSITIONS[self.transition](space.any_model, every, values)
        except InputError:
            return np.full(sets, -np.inf)
        totals = logs.reshape(sets, -1).sum(axis=1)
        return np.where(totals.real > -np.inf, totals, -np.inf)


def pairs_of(data: Sequence[Series], has_common_start: bool) -> CountPairs:
    """The pairs of successive counts. From a common start they serve only for estimates."""
    return CountPairs.from_common_start(data) if has_common_start else CountPairs.of(data)


def work_at(space: ParameterSpace, pairs: CountPairs, theta: Floats) -> FilterWork:
    """Estimate what the exact likelihood costs there."""
    model, counts, _ = space.build(theta)
    changes, p = np.abs(pairs.ends - pairs.starts) / counts.p, counts.p
    if counts.is_bounded:
        deviations = np.sqrt(counts.variance(pairs.ends / p)) / p
        return filter_work(changes, deviations, expected_events(model, pairs, p))
    # The sizes that a noisy count allows reach far above it, where the rates are faster too.
    largest = min(largest_followed(pairs.largest / p, p), model.largest)
    low, high = counts.size_given(pairs.ends).plausible_range(1, largest)
    return filter_work(
        changes, (high - low) / 14, expected_events(model, pairs._replace(ends=high * p), p)
    )
