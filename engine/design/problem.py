"""A design problem: checking it, and choosing how to search it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from engine.arrays import Floats
from engine.design.criteria import CRITERIA, Criterion
from engine.design.effort import Effort
from engine.design.objective import Landscape
from engine.design.optimizers import cross_entropy, starts
from engine.design.optimizers.local import Peak
from engine.design.optimizers.maximin import raise_lowest
from engine.design.optimizers.multistart import find_peaks
from engine.design.optimizers.refinement import refine
from engine.design.optimizers.stepwise import short_search
from engine.design.scenarios import (
    CERTAINTY,
    Scenarios,
    checked_priors,
    levels,
    scenarios_at,
    smooth_over,
)
from engine.design.schedules import becker_kersting
from engine.design.space import Window, lifetime
from engine.errors import look_up, spelling
from engine.information.base import Estimate, Experiment, variants
from engine.information.choice import Choice, too_costly
from engine.information.diffusion import DIFFUSION
from engine.information.spec import InformationSpec
from engine.models import Model
from engine.priors import Prior
from engine.quantities import DEFAULT_RTOL, MIN_GAP, T_MAX, N

OPTIMIZERS = ("gradient", "cross-entropy")
MOST_DESIGN_SECONDS = 6 * 3600.0
_LAST_SIZE, _LAST_GAUSSIAN_SIZE = 1e-8, 5.0


class Solution(NamedTuple):
    """The highest peak, the information there, every peak found, and what they were peaks of."""

    best: Peak
    estimate: Estimate
    peaks: list[Peak]
    landscape: Landscape


@dataclass(frozen=True)
class Problem:
    """Its input has been checked, and its cost is within the limits."""

    experiment: Experiment
    window: Window
    choice: Choice
    criterion: Criterion
    priors: Mapping[str, Prior]
    seed: int | None  # for the cross-entropy optimiser; None for the other

    @classmethod
    def pose(
        cls,
        model: Model,
        n: int,
        t_max: float,
        *,
        p: float = 1.0,
        x0: int = 1,
        known: Iterable[str] = (),
        estimate_p: bool = False,
        rtol: float = DEFAULT_RTOL,
        method: str = "auto",
        criterion: str = "D",
        priors: Mapping[str, Prior] | None = None,
        min_gap: float | None = None,
        optimizer: str = "gradient",
        seed: int = 0,
        keep_until: float = 0.0,
    ) -> "Problem":
        """From the arguments of `optimal_design`.

        The study of a dying population is cut short, but to no less than `keep_until`.
        """
        n, t_max = int(N.check(n)), T_MAX.check(t_max)
        spec = InformationSpec.from_arguments(locals())
        experiment, method, rtol = spec.experiment(t_max), spec.method, spec.rtol
        goal = look_up(criterion, CRITERIA, "criterion")
        priors = checked_priors(priors or {}, goal, experiment)
        gap = MIN_GAP.check(min_gap or 0)
        shortest = keep_until + 2 * n * gap
        if not priors and (end := max(lifetime(experiment, _LAST_SIZE), shortest)) < t_max:
            t_max, experiment = end, replace(experiment, horizon=end)
        effort = Effort(experiment, n, len(priors))
        choice = effort.choose(method, rtol)
        if choice.method is DIFFUSION:
            if not priors:
                last_size = min(_LAST_GAUSSIAN_SIZE, experiment.x0 / 4)
                t_max = min(t_max, max(lifetime(experiment, last_size), shortest))
            # It credits a gap however short, but not one of length 0.
            gap = t_max / max(100, 2 * n) if min_gap is None else max(gap, 1e-4 * t_max / n)
        window = Window(n, t_max, gap)
        is_random = spelling(optimizer, OPTIMIZERS, "optimizer") == "cross-entropy"
        random_seed = experiment.seed if is_random else None
        problem = cls(experiment, window, choice, goal, priors, random_seed)
        if (seconds := problem.seconds) > MOST_DESIGN_SECONDS:
            raise too_costly(
                experiment, effort.typical_times, seconds, MOST_DESIGN_SECONDS, "a design"
            )
        return problem

    @property
    def is_exhaustive(self) -> bool:
        """Whether the optimum has a formula, or every pattern of ties gets a climb."""
        by_patterns = self._has_patterns and self._effort.tries_every_pattern
        return by_patterns or self._formula() is not None

    @cached_property
    def search_rtol(self) -> float:
        """The finest accuracy at which schedules are compared."""
        return self._effort.search_rtol(self.choice)

    @cached_property
    def seconds(self) -> float:
        """A rough cost."""
        if self._formula() is not None:
            return 2e-3 + 4 * self.choice.seconds
        return self._effort.seconds(self.choice, by_cross_entropy=self.seed is not None)

    def solve(self) -> Solution:
        """Search, and measure the contenders at full accuracy."""
        landscape, contenders, beaten = (
            self._search_robustly() if self.priors else self._search_locally()
        )
        schedules = np.array([self.window.times(places) for places in contenders])
        estimate = cache(lambda i: self.estimate(schedules[i]))
        if self.priors or landscape.choice != self.choice or self.choice.method.is_random:
            heights = landscape.heights(schedules)
        else:
            matrices = [estimate(i).matrix for i in range(len(schedules))]
            heights = self.criterion.heights(np.array(matrices))
        peaks = [
            Peak(places, places, float(height), 0.0)
            for places, height in zip(contenders, heights, strict=True)
        ]
        top = int(np.argmax(heights))
        return Solution(peaks[top], estimate(top), peaks + beaten, landscape)

    def estimate(self, times: Floats) -> Estimate:
        """The information of a schedule, at the model's own values."""
        return self.choice.method.evaluate(self.experiment, times, self.choice.rtol)

    def landscape(self, scenarios: Scenarios, baseline: Floats | float = 0.0) -> Landscape:
        """The heights of schedules over these scenarios."""
        choice = self.choice._replace(rtol=self.search_rtol)
        return Landscape(self.experiment, self.window, choice, self.criterion, scenarios, baseline)

    @property
    def _has_patterns(self) -> bool:
        is_gaussian = self.choice.method is DIFFUSION
        return self.experiment.is_pure_birth and not is_gaussian and self.seed is None

    @cached_property
    def _effort(self) -> Effort:
        return Effort(self.experiment, self.window.n, len(self.priors))

    def _formula(self) -> Floats | None:
        """The best places, where no search is needed."""
        experiment, n = self.experiment, self.window.n
        if experiment.p == 0 and "p" not in self.priors:
            return np.ones(n)
        is_plain = not self.priors and not self.window.min_gap and self.seed is None
        if experiment.is_pure_birth and experiment.p == 1 and is_plain:
            return becker_kersting(experiment.model.lam * self.window.t_max, n)
        return None

    def _search_locally(self) -> tuple[Landscape, list[Floats], list[Peak]]:
        landscape = self.landscape(CERTAINTY)
        return landscape, *self._search(landscape)

    def _search(
        self, landscape: Landscape, begin: list[Floats] | None = None
    ) -> tuple[list[Floats], list[Peak]]:
        def heights(places: Floats) -> Floats:
            return landscape.heights(self.window.times(places))

        experiment, n = self.experiment, self.window.n
        if (places := self._formula()) is not None:
            return [places], []
        if self.seed is not None:
            return [cross_entropy.cross_entropy(heights, n, np.random.default_rng(self.seed))], []
        beaten: list[Peak] = []
        if begin is None and not self._has_patterns:
            ties = experiment.p < 1 or self.choice.method is DIFFUSION
            begin = starts.screened_starts(heights, n, ties)
        elif begin is None and self._effort.tries_every_pattern:
            begin = starts.pattern_starts(experiment.model.lam * self.window.t_max, n)
        elif begin is None:
            growth = experiment.model.lam * self.window.t_max
            begin, beaten = short_search(landscape.objective, growth, n)
        if self.criterion.pool is None:
            return [raise_lowest(landscape.by_scenario, start) for start in begin], []
        contenders, lower = find_peaks(landscape.objective, begin, self.search_rtol)
        return contenders, beaten + lower

    def _search_robustly(self) -> tuple[Landscape, list[Floats], list[Peak]]:
        priors, criterion = self.priors, self.criterion
        baseline = smooth_over(priors, self._best_heights) if criterion.relative else lambda _: 0.0
        finer = (scenarios_at(priors, criterion, level) for level in levels(priors, criterion))
        landscapes = (self.landscape(scenarios, baseline(scenarios)) for scenarios in finer)
        return *refine(landscapes, lambda *level: self._search(*level)[0]), []

    def _best_heights(self, scenarios: Scenarios) -> Floats:
        local = replace(self, criterion=CRITERIA["D"], priors={}, seed=None)
        each = variants(self.experiment, scenarios.values)
        return np.array([replace(local, experiment=one).solve().best.height for one in each])
