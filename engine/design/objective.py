"""The objective of a search: the log criterion value of any schedule, and its gradient."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.design.criteria import Criterion, Scenarios
from popdesign.engine.design.space import DesignSpace
from popdesign.engine.information.base import Batch, Experiment
from popdesign.engine.information.method import (
    Landscape,
    LogInformation,
    Method,
    finite_differences,
)

LOOSE_RTOL = 1e-4  # efficiencies are shown to 0.01%, so comparisons need no more
_STEP = 1e-4  # of a forward difference whose result only ranks schedules


@dataclass(frozen=True, eq=False)
class Objective:
    """A criterion over some scenarios. `baseline` is subtracted from each one's log value."""

    experiment: Experiment
    space: DesignSpace
    method: Method
    rtol: float
    criterion: Criterion
    scenarios: Scenarios
    baseline: Floats | float = 0.0

    @property
    def noise(self) -> float:
        """The share by which its values stray from those that are reported."""
        return self.rtol if self.method.landscape is Landscape.ROUGH else 0.0

    def values(self, schedules: Floats) -> Floats:
        """The objective at each row of times."""
        return self._of_matrices(self._matrices(schedules))

    def value_and_gradient(self, x: Floats, moves: Floats, rtol: float) -> tuple[float, Floats]:
        """The objective at scaled times x, and its derivative along each column of `moves`."""
        if small := self._small_problem:
            return small(self.space.times(x), self.space.slack * moves, max(rtol, self.rtol))
        if len(self.scenarios.weights) == 1 and self.method.has_gradient:  # nothing to average
            value, gradient = self._in_scenario(0, x, moves, rtol)
            return value - np.asarray(self.baseline).item(), gradient
        values, gradients = self.by_scenario(x, moves, rtol)
        mean, weights = self._averaged(values)
        return float(mean), gradients @ np.where(np.isfinite(weights), weights, 0)

    def by_scenario(self, x: Floats, moves: Floats, rtol: float) -> tuple[Floats, Floats]:
        """The log value in each scenario, and its derivatives over [move, scenario]."""
        if self.method.has_gradient:
            each = [self._in_scenario(i, x, moves, rtol) for i in range(len(self._variants))]
            values, gradients = map(np.array, zip(*each, strict=True))
            return values - self.baseline, gradients.T
        times, changes = self.space.times(x), self.experiment.timeline.changes
        values, gradients = finite_differences(
            self._by_schedule, times, self.space.slack * moves, self.rtol, changes
        )
        return values, np.nan_to_num(gradients, posinf=0, neginf=0)

    def without_counts(self) -> float:
        """The objective if no further count is made."""
        k, scenarios = len(self.experiment.unknowns), len(self.scenarios.weights)
        matrices = np.zeros((scenarios, k, k)) + self.experiment.prior_information
        return float(self._of_matrices(matrices))

    def marginal_gains(self, times: Floats) -> Callable[[Floats], Floats]:
        """For pairs of times, a function that says what a second count adds to the first.

        The gain is the objective's derivative at `times`, in the direction of that information.
        """
        own = self._matrices(times[None])

        def gains(pairs: Floats) -> Floats:
            firsts, which = np.unique(pairs[:, 0], return_inverse=True)
            # Some methods take only two counts, and one at time 0 shifts all gains alike.
            alone = self._matrices(np.column_stack([np.zeros_like(firsts), firsts]))
            added = self._matrices(pairs) - alone[which]
            return (self._of_matrices(own + _STEP * added) - self._of_matrices(own)) / _STEP

        return gains

    def loosened(self, rtol: float) -> Self:
        """The same objective, to no finer a tolerance than this."""
        return replace(self, rtol=max(rtol, self.rtol))

    def seconds(self, times: Floats, rtol: float) -> float:
        """The rough cost of one value among many, for schedules like this one."""
        # Ties make an evaluation cheaper, and most schedules near this one have none.
        untied = times * np.linspace(0.9, 1, len(times))
        rtol, scenarios = max(rtol, self.rtol), len(self.scenarios.weights)
        return self.method.batch_seconds(self.experiment, untied, rtol, scenarios)

    @cached_property
    def _matrices(self) -> Batch:
        batch = self.method.batch(self.experiment, self.scenarios.values, self.rtol)
        return lambda schedules: batch(schedules) + self.experiment.prior_information

    @cached_property
    def _variants(self) -> list[Experiment]:
        return self.experiment.variants(self.scenarios.values)

    @cached_property
    def _small_problem(self) -> LogInformation | None:
        """The method's shortcut, if the objective is just the log of these counts' information."""
        experiment = self.experiment
        if self.scenarios.values or self.baseline or experiment.earlier or experiment.interest:
            return None
        return self.method.log_information(experiment, self.space.n)

    @cached_property
    def _criterion(self) -> Criterion:
        is_judging = self.experiment.interest
        return self.criterion.judging(self._variants) if is_judging else self.criterion

    def _in_scenario(self, i: int, x: Floats, moves: Floats, rtol: float) -> tuple[float, Floats]:
        experiment, times, rtol = self._variants[i], self.space.times(x), max(rtol, self.rtol)
        found = self.method.gradient(experiment, times, rtol, self.space.slack * moves)
        value, weights = self._criterion.linearised(found.matrix + experiment.prior_information, i)
        if weights is None or not moves.size:
            return value, np.zeros(moves.shape[1])
        return value, found.gradient(weights)

    def _of_matrices(self, matrices: Floats) -> Floats:
        return self._averaged(self._criterion.log_values(matrices) - self.baseline)[0]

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
        self.objective = objective.loosened(rtol)
        self.rtol, self.seconds = self.objective.rtol, objective.seconds(times, rtol)
        self._known: dict[bytes, float] = {}

    def values(self, schedules: Floats) -> Floats:
        """The objective at each row of times, which may be in any order."""
        rows = np.sort(schedules)
        if new := {key: row for row in rows if (key := row.tobytes()) not in self._known}:
            found = self.objective.values(np.array(list(new.values())))
            self._known.update(zip(new, found.tolist(), strict=True))
        return np.array([self._known[row.tobytes()] for row in rows])
