"""The objective of a search: the log criterion value of any schedule, and its gradient."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from engine.arrays import Floats
from engine.costs.design import batched_diffusion_seconds
from engine.costs.limits import QUICK_COMPARISON_SECONDS
from engine.design.criteria import Criterion
from engine.design.scenarios import Scenarios
from engine.design.space import DesignSpace
from engine.information.base import Batch, Experiment, variants
from engine.information.choice import Choice
from engine.information.differences import finite_differences
from engine.information.diffusion import DIFFUSION
from engine.information.pure_birth.exact import EXACT
from engine.information.pure_birth.small import SmallProblem

# Efficiencies are shown to 0.01%, so comparisons need no more. They take more where it is cheap.
LOOSE_RTOL, _TIGHTER_RTOLS = 1e-4, (1e-8, 1e-6)
# Of a forward difference whose result only ranks schedules.
_STEP = 1e-4


@dataclass(frozen=True, eq=False)
class Objective:
    """A criterion over some scenarios. `baseline` is subtracted from each one's log value."""

    experiment: Experiment
    space: DesignSpace
    choice: Choice
    criterion: Criterion
    scenarios: Scenarios
    baseline: Floats | float = 0.0

    def values(self, schedules: Floats) -> Floats:
        """The objective at each row of times."""
        return self._averaged(self._by_schedule(schedules))[0]

    def value_and_gradient(
        self, scaled: Floats, moves: Floats, rtol: float
    ) -> tuple[float, Floats]:
        """The objective at scaled times, and its derivative along each column of `moves`."""
        if small := self._small_problem:
            times, directions = self.space.times(scaled), self.space.slack * moves
            return small.log_information(times, directions, max(rtol, self.choice.rtol))
        if len(self._variants) == 1 and self.choice.method.gradient:  # Nothing is to be averaged.
            value, gradient = self._in_scenario(0, scaled, moves, rtol)
            return value - np.asarray(self.baseline).item(), gradient
        values, gradients = self.by_scenario(scaled, moves, rtol)
        mean, weights = self._averaged(values)
        return float(mean), gradients @ np.where(np.isfinite(weights), weights, 0)

    def by_scenario(self, scaled: Floats, moves: Floats, rtol: float) -> tuple[Floats, Floats]:
        """The log value in each scenario, and its derivatives over [move, scenario]."""
        if self.choice.method.gradient is None:
            times, directions = self.space.times(scaled), self.space.slack * moves
            values, gradients = finite_differences(
                self._by_schedule, times, directions, self.choice.rtol
            )
            return values, np.nan_to_num(gradients, posinf=0, neginf=0)
        each = [self._in_scenario(i, scaled, moves, rtol) for i in range(len(self._variants))]
        values, gradients = map(np.array, zip(*each, strict=True))
        return values - self.baseline, gradients.T

    def without_counts(self) -> float:
        """The objective if no further count is made."""
        k, scenarios = len(self.experiment.unknowns), len(self.scenarios.weights)
        matrices = np.zeros((scenarios, k, k)) + self.experiment.prior_information
        return float(self._averaged(self._criterion.log_values(matrices) - self.baseline)[0])

    def marginal_gains(self, times: Floats) -> Callable[[Floats], Floats]:
        """For pairs of times, a function that says what a second count adds to the first.

        The gain is the objective's derivative at `times`, in the direction of that information.
        """
        matrices = self._matrices(times[None])

        def value(change: Floats | float) -> Floats:
            return self._averaged(self._criterion.log_values(matrices + change) - self.baseline)[0]

        def gains(pairs: Floats) -> Floats:
            firsts, which = np.unique(pairs[:, 0], return_inverse=True)
            # Some methods take only two counts, and one at time 0 shifts all gains alike.
            alone = self._matrices(np.column_stack([np.zeros_like(firsts), firsts]))
            added = self._matrices(pairs) - alone[which]
            return (value(_STEP * added) - value(0)) / _STEP

        return gains

    def loosened(self, rtol: float) -> Self:
        """The same objective, to no finer a tolerance than this."""
        return replace(self, choice=self.choice._replace(rtol=max(rtol, self.choice.rtol)))

    def seconds(self, times: Floats, rtol: float) -> float:
        """The rough cost of one value among many, for schedules like this one."""
        method, scenarios = self.choice.method, len(self.scenarios.weights)
        if method is DIFFUSION:
            return batched_diffusion_seconds(len(times), scenarios, len(self.experiment.unknowns))
        # Ties make an evaluation cheaper, and most schedules near this one have none.
        untied = times * np.linspace(0.9, 1, len(times))
        return scenarios * method.search_seconds(
            self.experiment, untied, max(rtol, self.choice.rtol)
        )

    @cached_property
    def _matrices(self) -> Batch:
        batch = self.choice.method.batch(self.experiment, self.scenarios.values, self.choice.rtol)
        return lambda schedules: batch(schedules) + self.experiment.prior_information

    @cached_property
    def _variants(self) -> list[Experiment]:
        return variants(self.experiment, self.scenarios.values)

    @cached_property
    def _small_problem(self) -> SmallProblem | None:
        """The problem whose log information is the objective, if there is a small one."""
        if self.choice.method is not EXACT or self.scenarios.values or self.baseline:
            return None
        return SmallProblem.of(self.experiment, self.space.n, self.space.t_max)

    @cached_property
    def _criterion(self) -> Criterion:
        return (
            self.criterion.judging(self._variants) if self.experiment.interest else self.criterion
        )

    def _in_scenario(
        self, i: int, scaled: Floats, moves: Floats, rtol: float
    ) -> tuple[float, Floats]:
        experiment, choice, space = self._variants[i], self.choice, self.space
        assert choice.method.gradient
        found = choice.method.gradient(
            experiment, space.times(scaled), max(rtol, choice.rtol), space.slack * moves
        )
        value, weights = self._criterion.linearised(found.matrix + experiment.prior_information, i)
        if weights is None or not moves.size:
            return value, np.zeros(moves.shape[1])
        return value, found.gradient(weights)

    def _by_schedule(self, schedules: Floats) -> Floats:
        return self._criterion.log_values(self._matrices(schedules)) - self.baseline

    def _averaged(self, values: Floats) -> tuple[Floats, Floats]:
        if self.criterion.average is None:
            lowest = values.argmin(axis=-1, keepdims=True)
            return values.min(axis=-1), np.arange(values.shape[-1]) == lowest
        with np.errstate(invalid="ignore"):
            judged = len(self.experiment.interest or self.experiment.unknowns)
            value, weights = self.criterion.average(values, self.scenarios.weights, judged)
        return np.fmax(value, -np.inf), weights


class CachedObjective:
    """An objective at a looser tolerance, for schedules like `times`. It computes none twice."""

    def __init__(self, objective: Objective, times: Floats, rtol: float = LOOSE_RTOL) -> None:
        self.rtol = max(rtol, objective.choice.rtol)
        self.seconds = objective.seconds(times, self.rtol)
        self.objective = objective.loosened(rtol)
        self._known: dict[bytes, float] = {}

    @classmethod
    def affordable(cls, objective: Objective, times: Floats) -> Self:
        """One with more digits, where they cost little."""
        for rtol in _TIGHTER_RTOLS:
            if objective.seconds(times, rtol) < QUICK_COMPARISON_SECONDS:
                return cls(objective, times, rtol)
        return cls(objective, times)

    def values(self, schedules: Floats) -> Floats:
        """The objective at each row of times, which may be in any order."""
        rows = np.sort(schedules)
        if new := {key: row for row in rows if (key := row.tobytes()) not in self._known}:
            found = self.objective.values(np.array(list(new.values())))
            self._known.update(zip(new, found.tolist(), strict=True))
        return np.array([self._known[row.tobytes()] for row in rows])
