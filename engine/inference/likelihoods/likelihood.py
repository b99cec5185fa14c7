"""The log-likelihood as a function of x, the logarithms of the unknowns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from engine.arrays import Floats
from engine.errors import InputError, TooCostlyError
from engine.inference.likelihoods.complete import Tally, complete_likelihood
from engine.inference.space import Space
from engine.markov.approximations import gaussian_filter, log_galton_watson, log_gaussian
from engine.markov.forward import Filter
from engine.markov.transitions import TRANSITIONS
from engine.models.base import COMPLEX_STEP, Model
from engine.observation.series import Series, Steps
from engine.simulation.branching import LINEAR_MODELS

# Of one evaluation, in states × steps; a nanosecond or two each, for each unknown.
_QUICK_WORK, _AFFORDABLE_WORK, _MOST_WORK = 1e6, 3e7, 2e10
_STEP = 2e-5
_STEPS_AT_ONCE = 20_000
_FORMULAS = {"diffusion": log_gaussian, "galton-watson": log_galton_watson}


@dataclass(frozen=True, eq=False)
class Likelihood:
    """`transition` is a key of TRANSITIONS, or 'continuous' for paths that were seen whole."""

    space: Space
    data: Sequence[Series]
    first_exact: bool
    transition: str
    width: float = 1.0
    most_work: float = math.inf

    @classmethod
    def chosen(
        cls, space: Space, data: Sequence[Series], first_exact: bool, transition: str, start: Floats
    ) -> Self:
        """'auto' is uniformisation, unless the counts are too large for it."""
        name = transition
        model, p = space.build(start)
        steps, perfect = Steps.of(data), space.fixed.get("p") == 1
        events = np.add(*model.rates_at(np.maximum(steps.starts, steps.ends) / p)) * steps.gaps
        states = (
            (np.abs(steps.ends - steps.starts) + 14 * np.sqrt(steps.ends * (1 - p))) / p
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
                f"counts up to {steps.largest:,} are too large for uniformisation. Use transition "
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
    def steps(self) -> Steps:
        """The data as steps."""
        return Steps.of(self.data)

    @cached_property
    def filter(self) -> Filter:
        """The exact filter, which keeps its tables between calls."""
        return Filter(self.data, self.first_exact, self.width)

    @cached_property
    def _tally(self) -> Tally:
        return Tally.observed(self.data)

    @cached_property
    def _any_model(self) -> Model:
        """For the formulas, which take the values apart."""
        return self.space.build(self.space.high)[0]

    def value(self, x: Floats) -> float:
        """Minus infinity where the rates are invalid or the data impossible."""
        return float(self.values(x[None])[0])

    def values(self, rows: Floats) -> Floats:
        """`value` at each row. The formulas take many at once."""
        if self.transition not in _FORMULAS or not len(rows):
            return np.array([self._evaluate(x, ())[0] for x in rows])
        parts = math.ceil(len(rows) * len(self.steps.gaps) / _STEPS_AT_ONCE)
        pieces = np.array_split(rows, min(parts, len(rows)))
        return np.concatenate([self._by_formula(piece) for piece in pieces])

    @property
    def has_gradient(self) -> bool:
        """Whether the gradient is exact, and not from central differences."""
        return self.transition in ("uniformisation", "continuous", *_FORMULAS)

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        """The value and its gradient."""
        if self.transition in _FORMULAS:
            stepped = self._by_formula(x + 1j * COMPLEX_STEP * np.eye(len(x)))
            return float(stepped[0].real), stepped.imag / COMPLEX_STEP
        if self.has_gradient:
            value, gradient = self._evaluate(x, self.space.names)
            return value, gradient * np.exp(x)
        moves = _STEP * np.eye(len(x))
        ahead = np.minimum(x + moves, np.maximum(self.space.high, x))
        with np.errstate(invalid="ignore"):
            rises = self.values(ahead) - self.values(ahead - 2 * moves)
        return self.value(x), rises / (2 * _STEP)

    def widened(self, x: Floats) -> Self | None:
        """A likelihood that follows paths further from the counts, if that matters at x."""
        if self.transition != "uniformisation":
            return None
        wider = replace(self, width=2 * self.width, most_work=2 * self.most_work)
        return wider if abs(wider.value(x) - self.value(x)) > 1e-8 * len(self.steps.gaps) else None

    def _evaluate(self, x: Floats, unknowns: Sequence[str]) -> tuple[float, Floats]:
        gradient = np.zeros(len(unknowns))
        tally = self._tally if self.transition == "continuous" else None
        try:
            model, p = self.space.build(x)
            if tally:
                value, gradient = complete_likelihood(model, tally, unknowns)
            elif self.transition == "uniformisation":
                value, gradient, _, _ = self.filter.run(model, p, unknowns, self.most_work)
            else:
                value = TRANSITIONS[self.transition](model, self.steps).sum()
        except InputError:
            value = -math.inf
        return float(value) if value > -math.inf else -math.inf, gradient

    def _by_formula(self, rows: Any) -> Any:
        """The rows may carry complex steps."""
        count, steps = len(rows), self.steps
        values = {name: np.broadcast_to(v, count) for name, v in self.space.values(rows).items()}
        p = values.pop("p")
        try:
            model = self._any_model
            if self.space.fixed.get("p") == 1:
                repeated = {name: np.repeat(v, len(steps.gaps)) for name, v in values.items()}
                every = steps.only(np.arange(count * len(steps.gaps)) % len(steps.gaps))
                logs = _FORMULAS[self.transition](model, every, repeated)
                totals = logs.reshape(count, -1).sum(axis=1)
            else:
                totals = gaussian_filter(model, p, self.data, self.first_exact, values)[0]
        except InputError:
            return np.full(count, -np.inf)
        return np.where(totals.real > -np.inf, totals, -np.inf)
