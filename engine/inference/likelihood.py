"""The log-likelihood as a function of x, the logarithms of the unknowns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from engine.arrays import Floats
from engine.errors import InputError, TooCostlyError, spelling
from engine.inference.approximations import gaussian_filter
from engine.inference.complete import Tally, complete_likelihood
from engine.inference.filtering import Filter
from engine.inference.series import Series, Steps
from engine.inference.space import Space
from engine.inference.transitions import TRANSITIONS
from engine.models.logistic import Linear, PureBirth
from engine.models.populations import PureDeath

# Of one evaluation, in states × steps; a nanosecond or two each, for each unknown.
_QUICK_WORK, _AFFORDABLE_WORK, _MOST_WORK = 1e6, 3e7, 2e10
_STEP = 2e-5
_LINEAR = (PureBirth, Linear, PureDeath)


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
        name = spelling(transition, ["auto", "continuous", *TRANSITIONS], "transition method")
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
            is_linear = perfect and space.model in _LINEAR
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
            return self.space.model in _LINEAR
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

    def value(self, x: Floats) -> float:
        """Minus infinity where the rates are invalid or the data impossible."""
        return self._evaluate(x, ())[0]

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        """The value and its gradient: exact for the default method, else by central differences."""
        if self.transition in ("uniformisation", "continuous"):
            value, gradient = self._evaluate(x, self.space.names)
            return value, gradient * np.exp(x)
        moves = np.minimum(x + _STEP * np.eye(len(x)), np.maximum(self.space.high, x))
        rises = [
            (self.value(ahead) - self.value(ahead - 2 * _STEP * e))
            for ahead, e in zip(moves, np.eye(len(x)), strict=True)
        ]
        return self.value(x), np.array(rises) / (2 * _STEP)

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
            elif p < 1:
                value = gaussian_filter(model, p, self.data, self.first_exact)[0]
            else:
                value = TRANSITIONS[self.transition](model, self.steps).sum()
        except InputError:
            value = -math.inf
        return float(value) if value > -math.inf else -math.inf, gradient
