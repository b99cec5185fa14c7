"""Likelihoods of perfect counts at constant rates, as products over pairs of successive counts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.errors import InputError
from popdesign.engine.inference.likelihoods.base import Likelihood, PointwiseLikelihood
from popdesign.engine.inference.parameters.space import ParameterSpace
from popdesign.engine.markov.filters.observations import Observations
from popdesign.engine.markov.filters.work import FilterWork
from popdesign.engine.markov.transitions import TRANSITIONS
from popdesign.engine.models.base import COMPLEX_STEP

_STEP = 2e-5  # of central differences in theta: near the cube root of the rounding error
_MOST_PAIRS = 20_000  # in one call, which bounds the memory


class ExponentialLikelihood(PointwiseLikelihood):
    """By dense matrix exponentials."""

    name = "matrix-exponential"
    has_gradient = False

    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        steps = _STEP * np.eye(len(theta))
        ahead = np.minimum(theta + steps, np.maximum(self.space.high, theta))
        with np.errstate(invalid="ignore"):
            differences = self.values(ahead) - self.values(ahead - 2 * steps)
        return self.value(theta), differences / (2 * _STEP)

    def _evaluate(self, theta: Floats, unknowns: Sequence[str]) -> tuple[float, Floats]:
        model = self.space.at(theta).constant.model
        return TRANSITIONS[self.name](model, self.data.pairs).sum(), np.empty(0)


class LaplaceLikelihood(ExponentialLikelihood):
    """By inverting the Laplace transform of the same matrices."""

    name = "laplace"


class VectorisedLikelihood(Likelihood):
    """A method that takes many values of theta at once, and complex steps."""

    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        stepped = self._guarded(theta + 1j * COMPLEX_STEP * np.eye(len(theta)))
        return float(stepped[0].real), stepped.imag / COMPLEX_STEP

    def values(self, rows: Floats) -> Floats:
        if not len(rows):
            return np.empty(0)
        parts = min(len(rows) * len(self.data.pairs.gaps) // _MOST_PAIRS + 1, len(rows))
        return np.concatenate([self._guarded(part) for part in np.array_split(rows, parts)])

    def _guarded(self, rows: Any) -> Any:
        try:
            totals = self._totals(rows)
        except InputError:
            return np.full(len(rows), -np.inf)
        return np.where(totals.real > -np.inf, totals, -np.inf)

    def _totals(self, rows: Any) -> Any:
        model, values = self.space.parameters.constant.model, self.space.split(rows)[2]
        sets, size = len(rows), len(self.data.pairs.gaps)
        values = {name: np.broadcast_to(x, sets).repeat(size) for name, x in values.items()}
        every = self.data.pairs.only(np.arange(sets * size) % size)
        return TRANSITIONS[self.name](model, every, values).reshape(sets, -1).sum(axis=1)


class GaltonWatsonLikelihood(VectorisedLikelihood):
    """By the linear model with the rates at the start of each gap."""

    name = "galton-watson"

    @property
    def exact_below(self) -> float:
        return math.inf if self.space.model.is_branching else 0


class SufficientStatistics(NamedTuple):
    """At each size: the births U, the deaths D, and the time H spent there."""

    sizes: Floats
    births: Floats
    deaths: Floats
    holding_times: Floats


@dataclass(frozen=True, eq=False)
class CompleteLikelihood(PointwiseLikelihood):
    """Σ U log(birth) + D log(death) - H (birth + death), of whole paths or as EM has `expected`."""

    name = "continuous"
    takes_counts = False

    expected: SufficientStatistics | None = None

    @classmethod
    def of(cls, space: ParameterSpace, data: Observations, work: FilterWork) -> Self:
        likelihood = cls(space, data)
        for series in data.series:
            if (jumps := np.abs(np.diff(series.counts)) > 1).any():
                i = int(jumps.argmax()) + 1
                raise InputError(
                    f"{series.places[i]}: the size goes from {series.counts[i - 1]} to "
                    f"{series.counts[i]}, but a continuous path has a row for every birth and "
                    "death. Fit these as ordinary counts."
                )
        return likelihood

    @cached_property
    def _observed(self) -> SufficientStatistics:
        """A row at which the size stays the same only marks time passing."""
        starts, ends, gaps = self.data.pairs
        sizes, which = np.unique(starts, return_inverse=True)
        sums = (np.bincount(which, x).astype(float) for x in (ends > starts, ends < starts, gaps))
        return SufficientStatistics(sizes.astype(float), *sums)

    def _evaluate(self, theta: Floats, unknowns: Sequence[str]) -> tuple[float, Floats]:
        sizes, births, deaths, holding_times = self.expected or self._observed
        tables = self.space.at(theta).constant.model.rate_table(sizes, unknowns)
        value, gradient = 0.0, np.zeros(len(unknowns))
        for rates, events in zip(tables, (births, deaths), strict=True):
            rate = np.maximum(rates[0], 1e-200)
            value += events @ np.log(rate) - holding_times @ rate
            gradient += rates[1:] @ (events / rate - holding_times)
        return value, gradient
