"""A design as it was asked for: plain values, which can be kept, varied and solved again."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from engine.arrays import Floats
from engine.design.constraints import Constraints, Slots
from engine.design.gauge import LOOSE_RTOL, Gauge, seconds_each
from engine.design.objective import Landscape
from engine.design.optimizers import exchange
from engine.design.problem import MOST_DESIGN_SECONDS, Problem
from engine.design.scenarios import CERTAINTY, scenarios_at
from engine.design.schedules import equal_spacing
from engine.information.base import Estimate
from engine.information.choice import too_costly
from engine.information.diffusion import DIFFUSION
from engine.models import Model
from engine.priors import Prior
from engine.quantities import DEFAULT_RTOL, MIN_GAP, T_MAX, N

_IDEALS_FOLLOWED = 6


@dataclass(frozen=True)
class Request:
    """The arguments of `optimal_design`."""

    model: Model
    n: int
    t_max: float = 1.0
    p: float = 1.0
    x0: int = 1
    known: tuple[str, ...] = ()
    estimate_p: bool = False
    rtol: float = DEFAULT_RTOL
    method: str = "auto"
    criterion: str = "D"
    priors: Mapping[str, Prior] = field(default_factory=dict)
    min_gap: float | None = None
    optimizer: str = "gradient"
    seed: int = 0
    constraints: Constraints = field(default_factory=Constraints)

    def pose(self) -> "Task":
        """Refuses bad input, and work beyond the limits on cost."""
        n, t_max, limits = int(N.check(self.n)), T_MAX.check(self.t_max), self.constraints
        gap = None if self.min_gap is None else MIN_GAP.check(self.min_gap)
        if not (limits.repeats or limits.is_discrete or gap):
            # Otherwise the best times would be distinct in name only.
            gap = t_max / max(100, 2 * n)
        slots = limits.slots(n, t_max, gap or 0)
        options: dict[str, Any] = vars(self) | {"min_gap": gap}
        del options["constraints"]
        if slots is None:
            return Task(self, Problem.pose(**options), None)
        needed = slots.schedules(slots.earliest)[-1]
        # Fixed visits may be closer than the gap, so n gaps need not fit.
        options["min_gap"] = gap and min(gap, t_max / n)
        problem = Problem.pose(**options, keep_until=needed)
        window = problem.window
        if limits.is_discrete:
            task = Task(self, problem, slots.until(window.t_max))
        else:
            task = Task(self, problem, limits.slots(n, window.t_max, max(window.min_gap, gap or 0)))
        if (seconds := task.seconds()) > MOST_DESIGN_SECONDS:
            times = task.even_times()
            raise too_costly(problem.experiment, times, seconds, MOST_DESIGN_SECONDS, "a design")
        return task


class Optimum(NamedTuple):
    """The best times of a task, the information there, and the landscape that they crown."""

    task: "Task"
    times: Floats
    height: float
    estimate: Estimate
    landscape: Landscape
    exhaustive: bool

    def efficiency(self, times: Floats) -> float:
        """Of another schedule. NaN where nothing is seen, or the method cannot be trusted."""
        if times[-1] > self.task.trusted_until or not np.isfinite(self.height):
            return np.nan
        return float(np.exp(min(self.landscape.heights(times[None])[0] - self.height, 0)))


@dataclass(frozen=True)
class Task:
    """A checked request: the problem in free time, and the slots if not every time is open."""

    request: Request
    problem: Problem
    slots: Slots | None

    @property
    def trusted_until(self) -> float:
        """The diffusion fails once a declining population is nearly gone."""
        is_gaussian = self.problem.choice.method is DIFFUSION
        return self.problem.window.t_max if is_gaussian else self.request.t_max

    def even_times(self) -> Floats:
        """Equal spacing, as nearly as the slots allow."""
        times = equal_spacing(self.request.n, self.request.t_max)
        return times if self.slots is None else self.slots.schedules(self.slots.like(times))

    def seconds(self) -> float:
        """A rough cost."""
        problem = self.problem
        if self.slots is None:
            return problem.seconds
        priors = problem.priors
        scenarios = scenarios_at(priors, problem.criterion, 1) if priors else CERTAINTY
        each = seconds_each(problem.landscape(scenarios), self.even_times(), LOOSE_RTOL)
        count = exchange.evaluations(self.slots, each)
        needs_ideal = bool(priors) or count < self.slots.count()
        return count * each + 4 * problem.choice.seconds + needs_ideal * problem.seconds

    def solve(self) -> Optimum:
        """Search free time, or the slots."""
        problem = self.problem
        if self.slots is None:
            best, estimate, _, landscape = problem.solve()
            times = problem.window.times(best.places)
            return Optimum(self, times, best.height, estimate, landscape, problem.is_exhaustive)
        # Under priors, it is the search in free time that settles the scenarios.
        free = problem.solve() if problem.priors else None
        landscape = free.landscape if free else problem.landscape(CERTAINTY)

        def ideals() -> list[Floats]:
            peaks = sorted((free or problem.solve()).peaks, key=lambda peak: -peak.height)
            return [problem.window.times(peak.places) for peak in peaks[:_IDEALS_FOLLOWED]]

        gauge = Gauge.affordable(landscape, self.even_times())
        schedules, tried_all = exchange.best_schedules(self.slots, gauge, ideals)
        heights = landscape.heights(schedules)
        times = schedules[heights.argmax()]
        exhaustive = tried_all and (self.request.constraints.is_discrete or not self.slots.free)
        return Optimum(self, times, heights.max(), problem.estimate(times), landscape, exhaustive)
