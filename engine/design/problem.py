"""A design problem: checking it, costing it, and choosing how to search it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from engine.arrays import Floats
from engine.design import cross_entropy, starts
from engine.design.climb import Peak
from engine.design.criteria import CRITERIA, Criterion
from engine.design.landscape import Landscape
from engine.design.priors import Prior
from engine.design.robust import refine
from engine.design.scenarios import (
    CERTAINTY,
    Scenarios,
    checked_priors,
    levels,
    scenarios_at,
    smooth_over,
)
from engine.design.schedules import becker_kersting, equal_spacing
from engine.design.search import find_peaks
from engine.design.short_search import short_search
from engine.design.window import Window, lifetime
from engine.design.worst_case import raise_lowest
from engine.errors import look_up, spelling
from engine.information.base import Estimate, Experiment, variants
from engine.information.choice import Choice, choose_method, too_costly
from engine.information.diffusion import DIFFUSION
from engine.information.exact import EXACT
from engine.models import Model
from engine.quantities import DEFAULT_RTOL, MIN_GAP, RTOL, T_MAX, N

OPTIMIZERS = ("gradient", "cross-entropy")
MOST_DESIGN_SECONDS = 6 * 3600.0
MOST_EXHAUSTIVE = 6
# With more counts, the last digits of one value would cost more than the whole search.
_LONG_DESIGN_RTOL = 1e-6
_USUAL_NODES = 25
# A short search gives up digits, down to the last of these, until an evaluation is this quick.
_SEARCH_RTOLS, _QUICK_SECONDS = (1e-7, 1e-6, 1e-5, 1e-4, 3e-4, 1e-3), 0.03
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
        experiment = Experiment.checked(model, p, x0, t_max, known, estimate_p, seed)
        goal = look_up(criterion, CRITERIA, "criterion")
        priors = checked_priors(priors or {}, goal, experiment)
        gap = MIN_GAP.check(min_gap or 0)
        shortest = keep_until + 2 * n * gap
        if not priors and (end := max(lifetime(experiment, _LAST_SIZE), shortest)) < t_max:
            t_max, experiment = end, replace(experiment, horizon=end)
        typical = _typical_times(experiment, n)
        # The tree's search works mostly at loose tolerances, and needs few full evaluations.
        evaluations = 5 if experiment.is_pure_birth else _evaluations(n)
        if method == "auto" and experiment.is_pure_birth and n > MOST_EXHAUSTIVE:
            rtol = max(RTOL.check(rtol), _LONG_DESIGN_RTOL)
        choice = choose_method(
            method, experiment, typical, rtol, evaluations * _USUAL_NODES ** len(priors)
        )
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
        if (seconds := problem.seconds()) > MOST_DESIGN_SECONDS:
            raise too_costly(experiment, typical, seconds, MOST_DESIGN_SECONDS, "a design")
        return problem

    @property
    def is_exhaustive(self) -> bool:
        """Whether the optimum has a formula, or every pattern of ties gets a climb."""
        by_patterns = self._has_patterns and self.window.n <= MOST_EXHAUSTIVE
        return by_patterns or self._formula() is not None

    @cached_property
    def search_rtol(self) -> float:
        """The finest accuracy at which schedules are compared."""
        method, rtol, _ = self.choice
        if method.is_random or (method is EXACT and self.window.n > MOST_EXHAUSTIVE):
            finer = (r for r in (rtol, *_SEARCH_RTOLS) if method.is_random or r >= rtol)
            quick = [r for r in finer if self._evaluation_seconds(r) < _QUICK_SECONDS]
            return min(quick, default=max(rtol, _SEARCH_RTOLS[-1]))
        return rtol

    def seconds(self) -> float:
        """A rough cost."""
        n, (method, _, tight) = self.window.n, self.choice
        scenarios: int = _USUAL_NODES ** len(self.priors)
        if self._formula() is not None:
            return 2e-3 + 4 * tight
        if method is DIFFUSION:
            search = (2e-3 * n**2 + 1e-5 * n**4) * (1 + scenarios / 10)
            return 10 * tight + search * (1 if self.seed is None else 5)
        if self.seed is not None:
            samples = cross_entropy.SAMPLES_PER_COUNT * n * cross_entropy.USUAL_ROUNDS
            return samples * self._evaluation_seconds(self.search_rtol) * scenarios
        if not self.experiment.is_pure_birth:
            return _evaluations(n) * tight * scenarios
        loose, medium, fine = (
            self._evaluation_seconds(max(r, self.search_rtol)) for r in (1e-2, 1e-6, 0)
        )
        screens = 2 ** (n - 1) * 6 if n <= MOST_EXHAUSTIVE else 25 * n
        return scenarios * (screens * (loose + 5e-5) + 3 * n * medium + fine) + 2 * tight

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

    def _evaluation_seconds(self, rtol: float) -> float:
        method = EXACT if self.choice.method.is_random else self.choice.method
        return method.seconds(self.experiment, _typical_times(self.experiment, self.window.n), rtol)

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
        elif begin is None and n <= MOST_EXHAUSTIVE:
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


def _typical_times(experiment: Experiment, n: int) -> Floats:
    if not experiment.is_pure_birth:
        return equal_spacing(n, experiment.horizon)
    growth = min(max(experiment.model.lam * experiment.horizon, 1e-9), 300)
    return experiment.horizon * becker_kersting(growth, n, approximate=True)


def _evaluations(n: int) -> int:
    """Of a search with slopes by differences: the scatter, and then some fifty steps."""
    return starts.SAMPLES_PER_COUNT * n + 50 * (2 * n + 1)
