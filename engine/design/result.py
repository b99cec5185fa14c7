"""An optimal schedule, and the diagnostics that make a plan of it."""

import math
import pickle
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.cautions import Caution, CautionKind, Cautions, warn_of
from popdesign.engine.design.criteria import Scenarios
from popdesign.engine.design.diagnostics import noise, risks, sample_size, sensitivity, windows
from popdesign.engine.design.diagnostics.precision import (
    REPLICATES,
    Gain,
    Precision,
    fewest_replicates,
)
from popdesign.engine.design.objective import LOOSE_RTOL, Objective
from popdesign.engine.design.problem import DesignProblem
from popdesign.engine.design.search import Optimum
from popdesign.engine.design.spec import DesignSpec
from popdesign.engine.errors import InputError
from popdesign.engine.information.evaluation import information_for
from popdesign.engine.tables import Display, Tabular, table

if TYPE_CHECKING:
    from pandas import DataFrame


class _Origin(NamedTuple):
    """Enough to rebuild the objective, which itself is large and cannot be pickled."""

    spec: DesignSpec
    scenarios: Scenarios
    baseline: Floats | float


@dataclass(frozen=True, eq=False)
class Design(Tabular):
    """An optimal schedule, as `optimal_design` returns it.

    Its methods make a plan of it, and compute only when they are called. Another schedule has an
    efficiency of 0.8 if 10 populations counted by it tell as much as 8 counted by this design.

    Attributes:
        times: When to count.
        value: The criterion there. For D-optimality it is the determinant of `matrix`.
        matrix: The Fisher information there, at the model's own values. From `next_design`, it
            includes one replicate's share of the information in hand.
        parameters: The names of its rows and columns.
        error: An absolute error that covers every entry of `matrix`.
        method: The method that computed the information.
        criterion: The criterion's name.
        efficiency_equal: The efficiency of equally spaced counts, at most 1. Under constraints,
            they are spaced as equally as those allow.
        efficiency_compared: The efficiency of the schedule given as `compare`, or NaN. One with
            more counts, or outside the constraints, can be above 1.
        exhaustive: Whether the search tried every pattern of ties, or every schedule that the
            constraints allow.
        accuracy_cautions: The `kind` and `message` of each `AccuracyWarning` that came with it.

    Examples:
        >>> import popdesign
        >>> design = popdesign.optimal_design(popdesign.PureBirth(lam=2), n=3, p=0.9)
        >>> round(design.precision(replicates=10).standard_errors["lam"], 3)
        0.266
        >>> design.missed_visits().round(2).tolist()
        [0.95, 0.95, 0.4]
        >>> design.fewest_replicates(target=0.1)
        18
    """

    times: Floats
    value: float
    matrix: Floats
    parameters: tuple[str, ...]
    error: float
    method: str
    criterion: str
    efficiency_equal: float
    efficiency_compared: float
    exhaustive: bool = False
    _origin: _Origin | None = field(default=None, repr=False)
    accuracy_cautions: Cautions = ()

    @classmethod
    def of(cls, optimum: Optimum, other: Floats | tuple[float, ...] | None = None) -> "Design":
        """Make a design of a search's result, without warning. Users call `optimal_design`.

        Args:
            optimum: What the search found.
            other: The sorted times of a schedule to compare.

        Raises:
            InputError: If even these times cannot identify the unknowns.
        """
        problem, objective, estimate = optimum.problem, optimum.objective, optimum.estimate()
        spec, experiment, goal = problem.spec, problem.experiment, problem.criterion
        if goal.needs_all and (reason := experiment.unidentified(estimate.matrix)):
            raise InputError(f"even at the best times, {reason}")
        cautions = optimum.cautions + problem.choice.cautions(estimate, spec.rtol, experiment)
        if problem.trusted_until < spec.t_max:
            message = (
                f"the counts are kept before time {problem.trusted_until:.4g}, when too few are "
                "left for the diffusion."
            )
            cautions += (Caution(CautionKind.CUT_SHORT, message),)
        compared, doubt = (math.nan, None) if other is None else optimum.comparison(np.array(other))
        if doubt:
            cautions += (Caution(CautionKind.ROUGH_COMPARISON, doubt),)
        judged = len(experiment.interest or experiment.unknowns)
        return cls(
            optimum.times,
            goal.reported(optimum.value, judged) if goal.robust else goal.value_of(estimate.matrix),
            estimate.matrix,
            experiment.unknowns,
            estimate.error,
            problem.choice.method.name,
            goal.name,
            optimum.efficiency(problem.even_times()),
            compared,
            optimum.exhaustive,
            _Origin(spec, objective.scenarios, objective.baseline),
            cautions,
        )

    @property
    def request(self) -> DesignSpec:
        """What was asked for. Its attributes are the arguments of `optimal_design`."""
        return self._known_origin().spec

    def precision(self, replicates: int = 1) -> Precision:
        """Predict the standard errors, if the assumed values are right.

        Args:
            replicates: The number of populations, each counted at every time.

        Returns:
            The standard error of each unknown, and of the growth rate. One that is not of interest
            is left out if 'auto' took the diffusion and cannot bound its error.
        """
        spec, matrix = self.request, self.matrix
        without = spec.without_errors(self.method, self.times)
        if spec.noise and replicates != spec.populations and not spec.is_continued:
            matrix = information_for(
                replace(spec, populations=REPLICATES.check(replicates)), self.times
            ).matrix
        return Precision.of(matrix, spec.experiment(spec.t_max), replicates, without)

    def under_noise(self, replicates: int = 1) -> noise.UnderNoise | None:
        """Say what a modest amount of good and bad periods would do to a design without any.

        Args:
            replicates: The number of populations, which all share the periods.

        Returns:
            That `environment`, the `name` of the growth rate or of the first unknown, and the
            `factor` by which its standard error grows. It is None if the design has noise.
        """
        spec = self.request
        return None if spec.noise else noise.under_noise(spec, self.times, replicates)

    def gains(self, replicates: int = 1) -> dict[str, Gain]:
        """Say what the design gains over other schedules.

        Args:
            replicates: The number of populations.

        Returns:
            The gain over 'equal' spacing and over the schedule 'compared', where those are known.
        """
        others = {"equal": self.efficiency_equal, "compared": self.efficiency_compared}
        return {name: Gain.of(x, replicates) for name, x in others.items() if not math.isnan(x)}

    def windows(self, efficiency: float = 0.95) -> Floats:
        """Find sampling windows: how early or late each visit may be.

        Args:
            efficiency: What any choice of times within all the windows at once must keep.

        Returns:
            The earliest and latest time of each visit, a row each. They keep the constraints.
        """
        return windows.windows(*self._search(), self.times, efficiency)

    def missed_visits(self) -> Floats:
        """Say what is lost if one visit is missed.

        Returns:
            The efficiency left without each visit: 0 if the unknowns cannot then be told apart.
        """
        return sensitivity.missed_visits(*self._search(), self.times)

    def wrong_guesses(self, factor: float = 2.0) -> list[sensitivity.WrongGuess]:
        """Say what is lost if the assumed value of one unknown is wrong.

        Each case costs a rough design. A design made with priors is judged by criterion D.

        Args:
            factor: By how much the true value is lower, or higher.

        Returns:
            The efficiency in both cases, for each unknown of the model.
        """
        return sensitivity.wrong_guesses(DesignProblem.of(self.request), self.times, factor)

    def risks(self) -> risks.Risks:
        """Compute the probabilities that a population dies out, and that it is never seen."""
        return risks.risks(self.request.study(self.times))

    def cautions(self) -> list[str]:
        """Return sentences that warn of repeated times, and of risks of 10% or more."""
        return risks.cautions(self.risks(), self.request, self.times)

    def fewest_replicates(self, target: float, of: str | None = None) -> int:
        """Find how many populations give the precision that you need.

        Args:
            target: The relative standard error to reach, such as 0.1 for 10%.
            of: One unknown, or 'growth_rate'. By default every unknown must reach it.

        Returns:
            The least number of populations.
        """
        spec = self.request
        self.precision().worst(of)  # refuses a name that has no standard error
        return fewest_replicates(self.precision, spec.experiment(spec.t_max), target, of)

    def fewest_visits(self, target: float, of: str | None = None, replicates: int = 1) -> "Design":
        """Find how many visits give the precision that you need.

        Args:
            target: The relative standard error to reach, such as 0.1 for 10%.
            of: One unknown, or 'growth_rate'. By default every unknown must reach it.
            replicates: The number of populations.

        Returns:
            The design for the same problem with the least n that reaches the target.

        Raises:
            InputError: If no number of visits does. The message says what would.
        """
        design = Design.of(sample_size.fewest_visits(self.request, target, replicates, of))
        warn_of(design.accuracy_cautions)
        return design

    def costs(self, factor: float = 2.0) -> dict[str, float]:
        """Estimate how long the slower methods will take.

        Args:
            factor: As for `wrong_guesses`.

        Returns:
            The rough seconds of 'windows', 'missed_visits' and 'wrong_guesses'.
        """
        problem, objective = self._search()
        truths = sensitivity.truths(problem, self.times, factor)
        return {
            "windows": windows.windows_seconds(objective, self.times),
            "missed_visits": len(self.times) * objective.seconds(self.times, LOOSE_RTOL),
            "wrong_guesses": sum(truth.seconds for _, _, truth in truths if truth),
        }

    def to_dataframe(self) -> "DataFrame":
        """Return the time of each visit. `precision` gives a table of the standard errors."""
        return table({"time": self.times}, visit=range(1, len(self.times) + 1))

    def _display(self) -> Display:
        notes = [f"The criterion is {self.value:.6g}, by method {self.method}."]
        others = {"equal": "Equal spacing", "compared": "The schedule compared"}
        notes += [f"{others[k]} is {x.efficiency:.1%} efficient." for k, x in self.gains().items()]
        if self._origin is None:
            return Display(f"{self.criterion}-optimal design", [self.to_dataframe()], notes)
        title = f"{self.criterion}-optimal design for {self.request.model!r}"
        tables = [self.to_dataframe(), self.precision().to_dataframe()]
        return Display(title, tables, ["The standard errors are for one population.", *notes])

    def _known_origin(self) -> _Origin:
        if self._origin is None:
            raise InputError(
                "this design was pickled without its custom model. Call optimal_design again."
            )
        return self._origin

    def _search(self) -> tuple[DesignProblem, Objective]:
        spec, scenarios, baseline = self._known_origin()
        problem = DesignProblem.of(spec)
        return problem, problem.objective(scenarios, baseline)

    def __getstate__(self) -> dict[str, object]:
        """The numbers can always be pickled, though some rate functions cannot."""
        try:
            pickle.dumps(self._origin)
        except (pickle.PicklingError, AttributeError):
            return vars(self) | {"_origin": None}
        return vars(self)
