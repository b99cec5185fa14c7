"""The log-likelihood as a function of x, the logarithms of the unknowns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from engine.arrays import Floats
from engine.errors import InputError, TooCostlyError
from engine.inference.likelihoods.complete import SufficientStatistics, complete_likelihood
from engine.inference.parameters.space import ParameterSpace
from engine.markov.forward import ForwardFilter
from engine.markov.gaussian import gaussian_filter, log_galton_watson, log_gaussian
from engine.markov.transitions import TRANSITIONS
from engine.models.base import COMPLEX_STEP, Model
from engine.observation.series import CountPairs, Series
from engine.simulation.branching import LINEAR_MODELS

# Of one evaluation, in states × steps; a nanosecond or two each, for each unknown.
_QUICK_WORK, _AFFORDABLE_WORK, _MOST_WORK = 1e6, 3e7, 2e10
_STEP = 2e-5
_STEPS_AT_ONCE = 20_000
_FORMULAS = {"diffusion": log_gaussian, "galton-watson": log_galton_watson}


@dataclass(frozen=True, eq=False)
class Likelihood:
    """`transition` is a key of TRANSITIONS, or 'continuous' for paths that were seen whole."""

    space: ParameterSpace
    data: Sequence[Series]
    first_exact: bool
    transition: str
    width: float = 1.0
    most_work: float = math.inf

    @classmethod
    def chosen(
        cls,
        space: ParameterSpace,
        data: Sequence[Series],
        first_exact: bool,
        transition: str,
        start: Floats,
    ) -> Self:
        """'auto' is uniformisation, unless the counts are too large for it."""
        name = transition
        model, p = space.build(start)
        pairs, perfect = CountPairs.of(data), space.fixed.get("p") == 1
        events = np.add(*model.rates_at(np.maximum(pairs.starts, pairs.ends) / p)) * pairs.gaps
        states = (
            (np.abs(pairs.ends - pairs.starts) + 14 * np.sqrt(pairs.ends * (1 - p))) / p
            + 7 * np.sqrt(np.abs(events))
            + 15
        )
        works = (np.abs(events) + states) * states
        if name == "auto":
            is_linear = perfect and space.model in LINEAR_MODELS
            is_affordable = works.max() < 3 * _QUICK_WORK or works.sum() < _AFFORDABLE_WORK
            name = "uniformisation" if is_affordable else "diffusion"
            name = "galton-watson" if is_linear and works.max() > _QUICK_WORK else name
        if name == "uniformisation" and works.sum() > _MOST_WORK:
            raise TooCostlyError(
                f"counts up to {pairs.largest:,} are too large for uniformisation. Use transition "
                "method 'auto'."
            )
        if not perfect and name not in ("uniformisation", "diffusion"):
            raise InputError(
                f"method '{name}' needs p = 1. For imperfect counts use 'uniformisation' or "
                "'diffusion'."
            )
        # Rates that would cost far more than the start's are a wall to the search.
        most_work = min(50 * works.sum() + _QUICK_WORK, 4 * works.sum() + _AFFORDABLE_WORK / 2)
        return cls(space, data, first_exact, name, most_work=most_work)

    @property
    def is_exact(self) -> bool:
        """Whether no approximation stands in for the chain."""
        if self.transition == "galton-watson":
            return self.space.model in LINEAR_MODELS
        return self.transition != "diffusion"

    @cached_property
    def pairs(self) -> CountPairs:
        """The data as steps."""
        return CountPairs.of(self.data)

    @cached_property
    def filter(self) -> ForwardFilter:
        """The exact filter, which keeps its tables between calls."""
        return ForwardFilter(self.data, self.first_exact, self.width)

    @cached_property
    def _statistics(self) -> SufficientStatistics:
        return SufficientStatistics.observed(self.data)

    @cached_property
    def _any_model(self) -> Model:
        """For the formulas, which take the values apart."""
        return self.space.build(self.space.high)[0]

    def value(self, theta: Floats) -> float:
        """Minus infinity where the rates are invalid or the data impossible."""
        return float(self.values(theta[None])[0])

    def values(self, rows: Floats) -> Floats:
        """`value` at each row. The formulas take many at once."""
        if self.transition not in _FORMULAS or not len(rows):
            return np.array([self._evaluate(theta, ())[0] for theta in rows])
        parts = math.ceil(len(rows) * len(self.pairs.gaps) / _STEPS_AT_ONCE)
        pieces = np.array_split(rows, min(parts, len(rows)))
        return np.concatenate([self._by_formula(piece) for piece in pieces])

    @property
    def has_gradient(self) -> bool:
        """Whether the gradient is exact, and not from central differences."""
        return self.transition in ("uniformisation", "continuous", *_FORMULAS)

    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        """The value and its gradient."""
        if self.transition in _FORMULAS:
            stepped = self._by_formula(theta + 1j * COMPLEX_STEP * np.eye(len(theta)))
            return float(stepped[0].real), stepped.imag / COMPLEX_STEP
        if self.has_gradient:
            value, gradient = self._evaluate(theta, self.space.names)
            return value, gradient * np.exp(theta)
        moves = _STEP * np.eye(len(theta))
        ahead = np.minimum(theta + moves, np.maximum(self.space.high, theta))
        with np.errstate(invalid="ignore"):
            rises = self.values(ahead) - self.values(ahead - 2 * moves)
        return self.value(theta), rises / (2 * _STEP)

    def widened(self, theta: Floats) -> Self | None:
        """A likelihood that follows paths further from the counts, if that matters at x."""
        if self.transition != "uniformisation":
            return None
        wider = replace(self, width=2 * self.width, most_work=2 * self.most_work)
        return (
            wider
            if abs(wider.value(theta) - self.value(theta)) > 1e-8 * len(self.pairs.gaps)
            else None
        )

    def _evaluate(self, theta: Floats, unknowns: Sequence[str]) -> tuple[float, Floats]:
        gradient = np.zeros(len(unknowns))
        statistics = self._statistics if self.transition == "continuous" else None
        try:
            model, p = self.space.build(theta)
            if statistics:
                value, gradient = complete_likelihood(model, statistics, unknowns)
            elif self.transition == "uniformisation":
                value, gradient, _, _ = self.filter.run(model, p, unknowns, self.most_work)
            else:
                value = TRANSITIONS[self.transition](model, self.pairs).sum()
        except InputError:
            value = -math.inf
        return float(value) if value > -math.inf else -math.inf, gradient

    def _by_formula(self, rows: Any) -> Any:
        """The rows may carry complex steps."""
        count, pairs = len(rows), self.pairs
        values = {name: np.broadcast_to(v, count) for name, v in self.space.values(rows).items()}
        p = values.pop("p")
        try:
            model = self._any_model
            if self.space.fixed.get("p") == 1:
                repeated = {name: np.repeat(v, len(pairs.gaps)) for name, v in values.items()}
                every = pairs.only(np.arange(count * len(pairs.gaps)) % len(pairs.gaps))
                logs = _FORMULAS[self.transition](model, every, repeated)
                totals = logs.reshape(count, -1).sum(axis=1)
            else:
                totals = gaussian_filter(model, p, self.data, self.first_exact, values)[0]
        except InputError:
            return np.full(count, -np.inf)
        return np.where(totals.real > -np.inf, totals, -np.inf)
