"""The best times at which to count."""

import math
from dataclasses import dataclass

import numpy as np

from engine.arrays import Floats
from engine.design.climb import Peak
from engine.design.criteria import CRITERIA, Criterion
from engine.design.schedules import becker_kersting, equal_spacing
from engine.design.search import find_peaks
from engine.design.window import Window, tie_patterns
from engine.errors import look_up
from engine.information.base import Estimate, Experiment
from engine.information.choice import Choice, choose_method, too_costly
from engine.information.differences import with_slopes
from engine.information.fisher import warn_if_inaccurate
from engine.models import Model
from engine.quantities import DEFAULT_RTOL, MIN_GAP, T_MAX, N

MOST_DESIGN_SECONDS = 6 * 3600.0


@dataclass(frozen=True, eq=False)
class Design:
    """An optimal schedule.

    Attributes:
        times: When to count.
        value: The criterion there.
        matrix: The Fisher information there, with a row and a column for each of `parameters`.
        parameters: The names of the unknowns.
        error: An absolute error that covers every entry of `matrix`.
        method: The method that was used.
        criterion: The criterion's name.
        efficiency_equal: The efficiency of equally spaced counts, at most 1.
    """

    times: Floats
    value: float
    matrix: Floats
    parameters: tuple[str, ...]
    error: float
    method: str
    criterion: str
    efficiency_equal: float


def optimal_design(
    model: Model,
    n: int,
    t_max: float = 1.0,
    *,
    p: float = 1.0,
    x0: int = 1,
    rtol: float = DEFAULT_RTOL,
    method: str = "auto",
    criterion: str = "D",
    min_gap: float | None = None,
) -> Design:
    """The n times up to t_max that tell most about the model's parameters.

    Every pattern of tied times is searched. The answer depends on the arguments alone.

    Args:
        model: The population, at the parameters' supposed values.
        n: The number of counts.
        t_max: The end of the study.
        p: The chance that an individual is seen. At 0, every count is at t_max.
        x0: The population at time 0.
        rtol: Relative accuracy of the information.
        method: As for `fisher_information`.
        criterion: What to optimise.
        min_gap: The least time between counts, and before the first.

    Raises:
        InputError: For a value out of range, or work beyond the limits on cost.
    """
    problem = Problem.pose(
        Experiment(model, p, x0),
        n,
        t_max,
        rtol=rtol,
        method=method,
        criterion=criterion,
        min_gap=min_gap,
    )
    best, estimate, _ = problem.solve()
    warn_if_inaccurate(estimate, problem.choice, rtol)
    equal, _ = problem.measure(equal_spacing(n, t_max))
    return Design(
        times=problem.window.times(best.places),
        value=problem.criterion.value_of(estimate.matrix),
        matrix=estimate.matrix,
        parameters=problem.experiment.unknowns,
        error=estimate.error,
        method=problem.choice.method.name,
        criterion=problem.criterion.name,
        efficiency_equal=math.exp(min(equal - best.height, 0)) if p else math.nan,
    )


@dataclass(frozen=True)
class Problem:
    """A design problem whose input has been checked, and whose cost is within the limits."""

    experiment: Experiment
    window: Window
    choice: Choice
    criterion: Criterion

    @classmethod
    def pose(
        cls,
        experiment: Experiment,
        n: int,
        t_max: float,
        *,
        rtol: float = DEFAULT_RTOL,
        method: str = "auto",
        criterion: str = "D",
        min_gap: float | None = None,
    ) -> "Problem":
        """Check the arguments of `optimal_design`, and choose the method."""
        window = Window(int(N.check(n)), T_MAX.check(t_max), MIN_GAP.check(min_gap or 0))
        growth = min(experiment.model.parameters["lam"] * t_max, 300)
        typical = t_max * becker_kersting(max(growth, 1e-9), n, approximate=True)
        choice = choose_method(method, experiment, typical, rtol)
        problem = cls(experiment, window, choice, look_up(criterion, CRITERIA, "criterion"))
        if (seconds := problem.seconds()) > MOST_DESIGN_SECONDS:
            raise too_costly(experiment, typical, seconds, MOST_DESIGN_SECONDS, "a design")
        return problem

    def seconds(self) -> float:
        """A rough cost: a few loose evaluations for each pattern of ties, and some tight ones."""
        if self._is_solved_by_formula:
            return 2e-3 + 4 * self.choice.seconds
        n, (method, rtol, tight) = self.window.n, self.choice
        times = self.window.times(self._start(list(range(n))))
        loose, medium = (method.seconds(self.experiment, times, max(r, rtol)) for r in (3e-3, 1e-6))
        return 2.0 ** (n - 1) * 10 * (loose + 1e-4) + 3 * n * medium + 3 * tight

    def solve(self) -> tuple[Peak, Estimate, list[Peak]]:
        """The highest peak, the information there, and every peak found."""
        n, beaten = self.window.n, list[Peak]()
        if self.experiment.p == 0:
            contenders = [np.ones(n)]
        elif self._is_solved_by_formula:
            lam = self.experiment.model.parameters["lam"]
            contenders = [becker_kersting(lam * self.window.t_max, n)]
        else:
            starts = [self._start(groups) for groups in tie_patterns(n)]
            contenders, beaten = find_peaks(self._objective, starts, self.choice.rtol)
        measured = [(places, *self.measure(self.window.times(places))) for places in contenders]
        peaks = [Peak(places, places, height, 0.0) for places, height, _ in measured]
        top = int(np.argmax([peak.height for peak in peaks]))
        return peaks[top], measured[top][2], peaks + beaten

    def measure(self, times: Floats) -> tuple[float, Estimate]:
        """The height of a schedule, and its information, at full accuracy."""
        estimate = self.choice.method.evaluate(self.experiment, times, self.choice.rtol, None)
        no_slopes = np.empty((0, *estimate.matrix.shape))
        return self.criterion.height(estimate.matrix, no_slopes)[0], estimate

    @property
    def _is_solved_by_formula(self) -> bool:
        return self.experiment.p == 0 or (self.experiment.p == 1 and self.window.min_gap == 0)

    def _start(self, groups: list[int]) -> Floats:
        """Each group of tied counts where a perfect count would be."""
        growth = self.experiment.model.parameters["lam"] * self.window.t_max
        return becker_kersting(growth, groups[-1] + 1, approximate=True)[groups]

    def _objective(self, places: Floats, moves: Floats, rtol: float) -> tuple[float, Floats]:
        times, directions = self.window.times(places), self.window.slack * moves
        estimate = with_slopes(self.choice.method, self.experiment, times, rtol, directions)
        assert estimate.slopes is not None
        return self.criterion.height(estimate.matrix, estimate.slopes)
