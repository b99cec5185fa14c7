"""The height of any schedule in a window, under one criterion and one set of scenarios."""

from collections.abc import Callable

import numpy as np

from engine.arrays import Floats
from engine.design.criteria import Criterion
from engine.design.scenarios import Scenarios
from engine.design.space import Window
from engine.information.base import Experiment, variants
from engine.information.choice import Choice
from engine.information.differences import finite_differences

_NUDGE = 1e-4


class Landscape:
    """`baseline` is subtracted from each scenario's height."""

    def __init__(
        self,
        experiment: Experiment,
        window: Window,
        choice: Choice,
        criterion: Criterion,
        scenarios: Scenarios,
        baseline: Floats | float = 0.0,
    ) -> None:
        self.experiment, self.window, self.choice = experiment, window, choice
        self.criterion, self.scenarios, self.baseline = criterion, scenarios, baseline
        self._k = len(experiment.unknowns)
        self._matrices = choice.method.batch(experiment, scenarios.values, choice.rtol)
        self._variants = variants(experiment, scenarios.values) if choice.method.gradient else []

    def at_tolerance(self, rtol: float) -> "Landscape":
        """The same, with heights to another accuracy."""
        choice = self.choice._replace(rtol=rtol)
        return Landscape(
            self.experiment, self.window, choice, self.criterion, self.scenarios, self.baseline
        )

    def heights(self, schedules: Floats) -> Floats:
        """One for each row of times."""
        return self._pooled(self._each(schedules))[0]

    def worths(self, times: Floats) -> Callable[[Floats], Floats]:
        """For pairs of times: what a count at the second adds to one at the first.

        That information is weighed by how fast it would raise the height of `times`.
        """
        matrices = self._matrices(times[None])

        def height(change: Floats | float) -> Floats:
            return self._pooled(self.criterion.heights(matrices + change) - self.baseline)[0]

        def worths(pairs: Floats) -> Floats:
            firsts, which = np.unique(pairs[:, 0], return_inverse=True)
            # Some methods take only two counts, and one at time 0 shifts all worths alike.
            alone = self._matrices(np.column_stack([np.zeros_like(firsts), firsts]))
            added = self._matrices(pairs) - alone[which]
            return (height(_NUDGE * added) - height(0)) / _NUDGE

        return worths

    def objective(self, places: Floats, moves: Floats, rtol: float) -> tuple[float, Floats]:
        """The height and its slopes, for a climb."""
        heights, slopes = self.by_scenario(places, moves, rtol)
        height, shares = self._pooled(heights)
        return float(height), slopes @ np.where(np.isfinite(shares), shares, 0)

    def by_scenario(self, places: Floats, moves: Floats, rtol: float) -> tuple[Floats, Floats]:
        """Heights over scenarios, and slopes over [move, scenario]."""
        times, directions = self.window.times(places), self.window.slack * moves
        if self.choice.method.gradient is None:
            heights, slopes = finite_differences(self._each, times, directions, self.choice.rtol)
            return heights, np.nan_to_num(slopes, posinf=0, neginf=0)
        # Exact slopes come with one unknown, for which every height is log(information).
        rtol = max(rtol, self.choice.rtol)
        found = [
            self.choice.method.gradient(variant, times, rtol, directions)
            for variant in self._variants
        ]
        values = np.array([estimate.matrix.item() for estimate in found]).clip(1e-300)
        slopes = np.array([np.ravel(estimate.gradient) for estimate in found])  # type: ignore[arg-type]
        return np.log(values) - self.baseline, slopes.T / values

    def _each(self, schedules: Floats) -> Floats:
        return self.criterion.heights(self._matrices(schedules)) - self.baseline

    def _pooled(self, heights: Floats) -> tuple[Floats, Floats]:
        if self.criterion.pool is None:
            return heights.min(axis=-1), np.arange(heights.shape[-1]) == heights.argmin(axis=-1)[
                ..., None
            ]
        with np.errstate(invalid="ignore"):
            height, shares = self.criterion.pool(heights, self.scenarios.weights, self._k)
        return np.fmax(height, -np.inf), shares
