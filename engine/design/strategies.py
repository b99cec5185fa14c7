"""The strategies of a search in free time: one for each landscape that a method may declare.

Their costs count the steps of typical searches, and are rough. `benchmarks/costs.py` prints them
beside measured times.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from popdesign.engine import limits
from popdesign.engine.arrays import Floats
from popdesign.engine.design.criteria import CRITERIA, Scenarios, levels, prior_scenarios
from popdesign.engine.design.objective import CachedObjective, Objective
from popdesign.engine.design.optimizers import local, reallocation
from popdesign.engine.design.optimizers.guesses import early_guess, screened_guesses, tie_guesses
from popdesign.engine.design.optimizers.local import LocalOptimum
from popdesign.engine.design.schedules import becker_kersting, equal_spacing, spread_for_growth
from popdesign.engine.design.space import DesignSpace, ties
from popdesign.engine.design.spec import DesignSpec
from popdesign.engine.information.base import Experiment
from popdesign.engine.information.method import COARSEST_RTOL, ROUGH_RTOL, Choice, Landscape
from popdesign.engine.information.pure_birth.exact import most_information

_NODES_PER_PRIOR = 25  # between the third and the fourth Gauss rule
_SAMPLES_PER_GUESS = 4  # schedules that a rough search ranks, for each that it follows
_SCREENING_RTOL = 1e-2  # guesses are only ranked, so the fewest digits will do

# The cross-entropy optimiser.
_SAMPLES_PER_COUNT = 100  # fewer are quicker, and end on a lower peak more often
_ELITE = 0.1  # the usual share of the samples that the proposals move towards
_SMOOTHING = 0.7  # and the usual share of the way that they move
_FINAL_VARIANCE = 1e-8  # of a proposal, which gives the times four digits
_USUAL_ROUNDS = 40
_MOST_ROUNDS = 300  # for a flat objective, on which the proposals never narrow
_EARLIEST = 1e-12  # a beta proposal can draw times too near 0 to compute with

# The scaled times that may be best, and the local optima that are not.
Contenders = tuple[list[Floats], list[LocalOptimum]]


@dataclass(frozen=True)
class Strategy(ABC):
    """How to search. `near` holds the best times of a similar problem, if any are known.

    Attributes:
        is_costly: Whether each scenario costs so much that priors begin with very few.
        last_size: The study of a dying population ends at this mean size, which tells nothing.
    """

    is_costly: ClassVar[bool] = False
    last_size: ClassVar[float] = 1e-8

    spec: DesignSpec
    experiment: Experiment
    space: DesignSpace
    choice: Choice
    near: Floats | None

    @classmethod
    def typical_times(cls, experiment: Experiment, n: int) -> Floats:
        """A schedule that costs about what the best will."""
        return equal_spacing(n, experiment.horizon)

    @classmethod
    def usual_scenarios(cls, spec: DesignSpec, experiment: Experiment) -> list[Experiment]:
        """Those that set the cost of a search."""
        others = prior_scenarios(spec.priors, spec.criterion, experiment) if cls.is_costly else []
        return others or [experiment]

    @classmethod
    def least_seconds(cls, spec: DesignSpec, scenarios: list[Experiment], choice: Choice) -> float:
        """The cost of the shortest search, counted in a few values at full accuracy."""
        return float(choice.seconds * 5 * _NODES_PER_PRIOR**spec.prior_dimensions)

    @cached_property
    def rtol(self) -> float:
        """The finest accuracy at which schedules are compared."""
        spec, (method, rtol, _, _) = self.spec, self.choice
        return method.search_rtol(self.value_seconds, spec.n, rtol, spec.rtol, len(self._scenarios))

    @property
    def formula(self) -> Floats | None:
        """The best scaled times, where no search is needed."""
        is_unseen = self.experiment.is_unseen and "p" not in self.spec.priors
        return np.ones(self.spec.n) if is_unseen else None

    @property
    def is_exhaustive(self) -> bool:
        """Whether every pattern of ties is covered."""
        return self.formula is not None

    def levels(self) -> Iterator[Scenarios]:
        """Yield ever finer scenarios for the priors, as long as they can be afforded."""
        return levels(self.spec.priors, CRITERIA[self.spec.criterion], self.is_costly)

    @property
    def seconds(self) -> float:
        """A rough cost of the search and of the final values."""
        if self.formula is not None:
            return 2e-3 + 4 * self.choice.seconds
        scenarios = int(_NODES_PER_PRIOR**self.spec.prior_dimensions)
        return self._random_seconds(scenarios) if self._is_random else self._seconds(scenarios)

    def contenders(self, objective: Objective, guesses: list[Floats] | None = None) -> Contenders:
        """Search, from the given scaled times or else from the strategy's own."""
        if self.formula is not None:
            return [self.formula], []
        if self._is_random:
            values = self._of_scaled(objective.values)
            return [_cross_entropy(values, self.spec.n, self.spec.seed)], []
        return self._search(objective, guesses)

    @abstractmethod
    def _search(self, objective: Objective, guesses: list[Floats] | None) -> Contenders: ...

    @abstractmethod
    def _seconds(self, scenarios: int) -> float: ...

    def _random_seconds(self, scenarios: int) -> float:
        samples = _SAMPLES_PER_COUNT * self.spec.n * _USUAL_ROUNDS
        return samples * self.value_seconds(self.rtol) * scenarios

    def value_seconds(self, rtol: float) -> float:
        """The cost of one value, at a typical schedule."""
        return self.choice.method.for_search().batch_seconds(self.experiment, self._times, rtol)

    def _climb(
        self,
        objective: Objective,
        guesses: list[Floats],
        bound: Callable[[Floats], float] | None = None,
    ) -> Contenders:
        if objective.criterion.average is None:
            return [local.maximize_minimum(objective.by_scenario, guess) for guess in guesses], []
        return local.multistart(objective.value_and_gradient, guesses, self.rtol, bound)

    def _of_scaled(self, values: Callable[[Floats], Floats]) -> Callable[[Floats], Floats]:
        return lambda scaled: values(self.space.times(scaled))

    @property
    def _is_random(self) -> bool:
        return self.spec.optimizer == "cross-entropy"

    @cached_property
    def _times(self) -> Floats:
        return self.typical_times(self.experiment, self.spec.n)

    @cached_property
    def _scenarios(self) -> list[Experiment]:
        return self.usual_scenarios(self.spec, self.experiment)


class Screening(Strategy):
    """Values are cheap: rank a large sample, and climb from its best few."""

    def _search(self, objective: Objective, guesses: list[Floats] | None) -> Contenders:
        values = self._of_scaled(objective.values)
        return self._climb(objective, guesses or screened_guesses(values, self.spec.n, True))

    def _seconds(self, scenarios: int, effort: int = 1) -> float:
        search = 2e-3 * self.spec.n**2 + 1e-5 * self.spec.n**4
        return 10 * self.choice.seconds + search * (1 + scenarios / 10) * effort

    def _random_seconds(self, scenarios: int) -> float:
        return self._seconds(scenarios, effort=5)


class TiePatterns(Strategy):
    """For exponential growth: climb from every pattern of ties, or with many counts from a few."""

    last_size = 0.0

    @classmethod
    def typical_times(cls, experiment: Experiment, n: int) -> Floats:
        growth = min(max(experiment.model.growth_rate * experiment.horizon, 1e-9), 300)
        return experiment.horizon * spread_for_growth(np.arange(1, n + 1) / n, growth)

    @cached_property
    def formula(self) -> Floats | None:
        is_plain = not (self.spec.priors or self.space.min_gap or self._is_random)
        if self.experiment.is_perfect and is_plain:
            return becker_kersting(self._growth, self.spec.n)
        return super().formula

    @property
    def is_exhaustive(self) -> bool:
        return (self._is_few and not self._is_random) or super().is_exhaustive

    def _search(self, objective: Objective, guesses: list[Floats] | None) -> Contenders:
        n, rejected = self.spec.n, list[LocalOptimum]()
        if guesses is None and self._is_few:
            return self._climb(objective, tie_guesses(self._growth, n), self._bound)
        if guesses is None:
            climb = objective.value_and_gradient
            guesses, rejected = reallocation.stepwise_search(climb, self._growth, n)
        best, lower = self._climb(objective, guesses)
        return best, rejected + lower

    def _bound(self, scaled: Floats) -> float:
        """No schedule with these ties has a higher objective.

        That is known only for the exact information of these counts alone, at times that are truly
        tied. A single time needs no search, and its value is what places the first drop.
        """
        experiment, distinct = self.experiment, len({*scaled.tolist()})
        is_alone = not (self.spec.priors or self.space.min_gap or experiment.earlier)
        if not (is_alone and self.choice.method.meets_rtol and distinct > 1):
            return math.inf
        most = experiment.x0 * most_information(self._growth, distinct)
        return math.log(most / experiment.model.growth_rate**2)

    def _seconds(self, scenarios: int) -> float:
        n = self.spec.n
        loose, medium = (self.value_seconds(max(rtol, self.rtol)) for rtol in (1e-2, 1e-6))
        screens = 2 ** (n - 1) * 6 if self._is_few else 25 * n
        search: float = screens * (loose + 5e-5) + 3 * n * medium
        return scenarios * search + 3 * self.choice.seconds

    @property
    def _is_few(self) -> bool:
        return self.spec.n <= limits.MOST_EXHAUSTIVE

    @property
    def _growth(self) -> float:
        return self.experiment.model.growth_rate * self.space.t_max


class Reallocation(Strategy):
    """Values are costly: explore roughly, move counts between ties, and finish the best."""

    is_costly = True

    @classmethod
    def least_seconds(cls, spec: DesignSpec, scenarios: list[Experiment], choice: Choice) -> float:
        return choice.seconds + _evaluations(spec, 1) * _rough_seconds(choice, scenarios, spec.n)

    def levels(self) -> Iterator[Scenarios]:
        for i, level in enumerate(super().levels()):
            if i > 1:
                each, n = self.experiment.variants(level.values), self.spec.n
                seconds = len(each) * _rough_seconds(self.choice, each, n) * _climb_work(n)
                if seconds > limits.LEVEL_SECONDS:
                    return
            yield level

    def _search(self, objective: Objective, guesses: list[Floats] | None) -> Contenders:
        optima: list[LocalOptimum] = []
        if guesses is None:
            guesses, optima = self._explored(objective)
            if self.near is not None:
                return guesses, optima
        if objective.criterion.average is None:
            return [
                local.maximize_minimum(objective.by_scenario, x, self.rtol) for x in guesses
            ], []
        climb = objective.value_and_gradient
        return [local.refined(climb, x, self.rtol) for x in guesses], optima

    def _explored(self, objective: Objective) -> Contenders:
        n, experiment, effort = self.spec.n, self.experiment, self._effort
        if self.near is not None or self.spec.priors or self.seconds > limits.BRIEF_SECONDS:
            objective = objective.loosened(COARSEST_RTOL)
        values = self._of_scaled(CachedObjective(objective, self._times, _SCREENING_RTOL).values)
        size = round(_SAMPLES_PER_GUESS * effort * n**0.5)
        guesses = screened_guesses(values, n, not experiment.is_perfect, size, effort)
        guesses += early_guess(values, n)
        if self.near is not None:
            guesses = [(self.near / self.space.t_max).clip(0, 1), *guesses]
            if effort == 1:
                guesses = [guesses[values(np.array(guesses)).argmax()]]
        if objective.criterion.average is None:
            found = [local.maximize_minimum(objective.by_scenario, x, ROUGH_RTOL) for x in guesses]
            return [found[values(np.array(found)).argmax()]], []
        at_zero, climb = experiment.learns_at_start, objective.value_and_gradient
        optima = reallocation.reallocation_search(climb, values, guesses, self.rtol, at_zero)
        best = reallocation.contenders(optima)
        lower = optima[len(best) :]
        if at_zero:
            # No gradient leads to time 0 itself, and a climb opens ties, which undervalues them.
            ends = [np.zeros(n), *(x.scaled for x in lower[:1] if ties(x.scaled).count(False) == 1)]
            best = [x for x in ends if values(x[None])[0] > optima[0].value] + best
        return best, lower

    def _seconds(self, scenarios: int) -> float:
        return self.choice.seconds + _evaluations(self.spec, self._effort) * self._usual_seconds

    @cached_property
    def _effort(self) -> int:
        """How many guesses can be afforded. Times that are `near` spare most of them."""
        share = 1 + 3 * self.spec.prior_dimensions if self.near is None else 0.25
        most = limits.GUESSES_SECONDS * share / self._usual_seconds
        return next((s for s in (5, 3, 2) if _evaluations(self.spec, s) < most), 1)

    @cached_property
    def _usual_seconds(self) -> float:
        rtol = ROUGH_RTOL if self.near is None else COARSEST_RTOL
        return _rough_seconds(self.choice, self._scenarios, self.spec.n, rtol) + 1e-9


def _rough_seconds(
    choice: Choice, scenarios: list[Experiment], n: int, rtol: float = ROUGH_RTOL
) -> float:
    """The mean time for one rough value in these scenarios."""
    times = equal_spacing(n, scenarios[0].horizon)
    return sum(choice.method.batch_seconds(e, times, rtol) for e in scenarios) / len(scenarios)


def _climb_work(n: int) -> float:
    """The work of one local search, in rough values. With its gradient, each costs 1.8."""
    return 1.8 * (8 + n)


def _evaluations(spec: DesignSpec, guesses: int) -> float:
    """The work of a whole search, in rough values of one scenario."""
    climb, priors = _climb_work(spec.n), spec.prior_dimensions
    search = _SAMPLES_PER_GUESS * guesses * spec.n**0.5 + (guesses + 2) * climb
    return float(search * 2**priors + (climb * (3**priors + 4**priors) if priors else climb))


STRATEGIES: dict[Landscape, type[Strategy]] = {
    Landscape.SMOOTH: Screening,
    Landscape.TIED: TiePatterns,
    Landscape.ROUGH: Reallocation,
}


def _cross_entropy(values: Callable[[Floats], Floats], n: int, seed: int) -> Floats:
    """Pagendam and Pollett's optimiser: each time's beta proposal moves towards the best draws."""
    random = np.random.default_rng(seed)
    mean, variance, size = np.full(n, 0.5), np.full(n, 1 / 12), _SAMPLES_PER_COUNT * n
    for _ in range(_MOST_ROUNDS):
        weight = np.maximum(mean * (1 - mean) / variance - 1, 1e-3)
        scaled = np.sort(random.beta(mean * weight, (1 - mean) * weight, (size, n)), axis=1)
        scaled = scaled.clip(_EARLIEST)
        elite = scaled[np.argsort(-values(scaled))[: int(_ELITE * size)]]
        # Spread about the old mean keeps a proposal from freezing while it is still moving.
        variance += _SMOOTHING * (((elite - mean) ** 2).mean(axis=0) + 1e-20 - variance)
        mean = (mean + _SMOOTHING * (elite.mean(axis=0) - mean)).clip(1e-9, 1 - 1e-9)
        if variance.max() < _FINAL_VARIANCE:
            break
    return np.asarray(elite[0])
