"""An optimal schedule, and the questions that can be put to it."""

import math
import pickle
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from engine.arrays import Floats
from engine.design.diagnostics import comparison as comparing
from engine.design.diagnostics import risks
from engine.design.diagnostics import sample_size as fewest
from engine.design.diagnostics import sensitivity as setbacks
from engine.design.diagnostics import windows as leeway
from engine.design.diagnostics.precision import Gain, Precision
from engine.design.gauge import LOOSE_RTOL, seconds_each
from engine.design.objective import Landscape
from engine.design.scenarios import Scenarios
from engine.design.spec import Optimum, Request, Task
from engine.errors import InputError, warn_inaccurate
from engine.information.fisher import unidentified, warn_if_unreliable


class _Origin(NamedTuple):
    """Enough to rebuild a landscape, which itself is large and cannot be pickled."""

    request: Request
    scenarios: Scenarios
    baseline: Floats | float


@dataclass(frozen=True, eq=False)
class Design:
    """An optimal schedule. Its methods make a plan of it, and compute only when called.

    Attributes:
        times: When to count.
        value: The criterion there.
        matrix: The Fisher information there, at the model's own values.
        parameters: The names of its rows and columns.
        error: An absolute error that covers every entry of `matrix`.
        method: The method that was used.
        criterion: The criterion's name.
        efficiency_equal: The efficiency of equally spaced counts, at most 1. Under constraints,
            they are spaced as equally as those allow.
        efficiency_compared: That of the schedule given as `compare`, or NaN. One with more counts,
            or outside the constraints, can be above 1.
        exhaustive: Whether the search tried every pattern of ties, or every schedule that the
            constraints allow.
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

    @classmethod
    def of(cls, optimum: Optimum, rival: Floats | None = None) -> "Design":
        """Refuses an optimum that cannot identify the unknowns, and warns of any doubts."""
        task, times, height, estimate, landscape, exhaustive = optimum
        problem, request, matrix = task.problem, task.request, estimate.matrix
        unknowns, goal = problem.experiment.unknowns, problem.criterion
        if goal.name != "T" and (reason := unidentified(matrix, unknowns)):
            raise InputError(f"even at the best times, {reason}")
        warn_if_unreliable(estimate, problem.choice, request.rtol, unknowns)
        if task.trusted_until < request.t_max:
            warn_inaccurate(
                f"the counts are kept before time {task.trusted_until:.4g}, when too few are left "
                "for the diffusion."
            )
        return cls(
            times,
            goal.value(height, len(unknowns)) if goal.robust else goal.value_of(matrix),
            matrix,
            unknowns,
            estimate.error,
            problem.choice.method.name,
            goal.name,
            optimum.efficiency(task.even_times()),
            math.nan if rival is None else comparing.efficiency_of(rival, optimum),
            exhaustive,
            _Origin(request, landscape.scenarios, landscape.baseline),
        )

    @property
    def request(self) -> Request:
        """What was asked for: the `model`, `p`, `x0`, `t_max` and so on."""
        return self._known_origin().request

    def precision(self, replicates: int = 1) -> Precision:
        """The standard errors to expect from so many populations, if the guesses are right."""
        request = self.request
        return Precision.of(self.matrix, self.parameters, request.model, request.p, replicates)

    def gains(self, replicates: int = 1) -> dict[str, Gain]:
        """The gain over 'equal' spacing and over the schedule 'compared', where those are known."""
        rivals = {"equal": self.efficiency_equal, "compared": self.efficiency_compared}
        return {name: Gain.of(x, replicates) for name, x in rivals.items() if not math.isnan(x)}

    def windows(self, efficiency: float = 0.95) -> Floats:
        """The earliest and latest time of each visit, a row each.

        Any choice within all the windows at once keeps this efficiency, and the constraints.
        """
        return leeway.windows(*self._terrain(), self.times, efficiency)

    def missed_visits(self) -> Floats:
        """The efficiency left without each visit: 0 if the unknowns cannot then be told apart."""
        return setbacks.missed_visits(*self._terrain(), self.times)

    def wrong_guesses(self, factor: float = 2.0) -> list[setbacks.WrongGuess]:
        """The efficiency if one unknown is in truth this factor lower, or higher.

        Each costs a rough design. One that was made with priors is judged by criterion D.
        """
        return setbacks.wrong_guesses(self.request.pose(), self.times, factor)

    def risks(self) -> risks.Risks:
        """The chances that a population dies out, and that it is never seen."""
        request = self.request
        return risks.risks(request.model, int(request.x0), request.p, self.times)

    def cautions(self) -> list[str]:
        """Sentences on repeated times, and on risks of 10% or more."""
        return risks.cautions(self.risks(), self.request.p, self.times)

    def fewest_replicates(self, target: float, of: str | None = None) -> int:
        """How many populations bring the relative standard error down to the target.

        That is the error of every unknown, or else `of` one of them or of 'growth_rate'.
        """
        return self.precision().replicates_for(target, of)

    def fewest_visits(self, target: float, of: str | None = None, replicates: int = 1) -> "Design":
        """The same design with the least n that reaches the target; see `fewest_replicates`.

        Raises:
            InputError: If no number of visits does. The message says what would.
        """
        return Design.of(fewest.fewest_visits(self.request, target, replicates, of))

    def costs(self, factor: float = 2.0) -> dict[str, float]:
        """The rough seconds of each method that can be slow, by name."""
        task, landscape = self._terrain()
        return {
            "windows": leeway.windows_seconds(landscape, self.times),
            "missed_visits": len(self.times) * seconds_each(landscape, self.times, LOOSE_RTOL),
            "wrong_guesses": setbacks.wrong_guesses_seconds(task, factor),
        }

    def _known_origin(self) -> _Origin:
        if self._origin is None:
            raise InputError(
                "this design was pickled without its custom model. Call optimal_design again."
            )
        return self._origin

    def _terrain(self) -> tuple[Task, Landscape]:
        request, scenarios, baseline = self._known_origin()
        task = request.pose()
        return task, task.problem.landscape(scenarios, baseline)

    def __getstate__(self) -> dict[str, Any]:
        """The numbers can always be pickled, though a custom model cannot."""
        try:
            pickle.dumps(self._origin)
        except (pickle.PicklingError, AttributeError):
            return vars(self) | {"_origin": None}
        return vars(self)
