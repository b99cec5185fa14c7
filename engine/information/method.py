"""What a method of computing the information declares: its scope, its costs, and how to search."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from enum import Enum, auto
from typing import Any, ClassVar, NamedTuple

import numpy as np

from popdesign.engine import limits
from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.cautions import Caution, CautionKind, Cautions
from popdesign.engine.errors import UnreliableError
from popdesign.engine.information.base import Batch, Differentiated, Estimate, Experiment, Structure
from popdesign.engine.information.matrices import HARMLESS_ERROR
from popdesign.engine.information.merging.levels import FINEST_RTOL
from popdesign.engine.information.result import Information
from popdesign.engine.models import Model

DEFAULT_RTOL = 1e-9
ROUGH_RTOL = 1e-3  # at which a search of a rough landscape makes most of its evaluations
COARSEST_RTOL = 3e-2  # and at which it explores, if it is in a hurry
LARGEST_BOUND = 0.3  # beyond this share, a fallback's bound is no guide, and its error is not known
_STEP = 1e-5  # of a central difference: near the cube root of the rounding error
_RTOL_MARGIN = 50  # by which rough values beat their tolerance
# The offsets and weights of second-order differences. The first weight is for offset 0.
_CENTRAL = (1, -1), (0, 0.5, -0.5)
_FORWARD = (1, 2), (-1.5, 2, -0.5)

# From a tolerance: the seconds for one value of a search.
Cost = Callable[[float], float]
# From times, directions and a tolerance: the log of the information, and its derivatives.
LogInformation = Callable[[Floats, Floats, float], tuple[float, Floats]]


class Landscape(Enum):
    """What a search for the best times will meet. A design has a strategy for each."""

    SMOOTH = auto()  # values come cheaply, in batches
    ROUGH = auto()  # each value is costly, and known to few digits
    TIED = auto()  # as in pure birth, growth is exponential, and the optima differ in their ties


class Method(ABC):
    """One way to compute the information, at sorted times and to a relative tolerance.

    An instance is made for each problem, and keeps what it can use again. A subclass needs only
    `name`, `seconds` and `evaluate`.

    Attributes:
        name: What users call it. Of those that share a name, the first that applies is taken.
        scope: The problems that it `supports`, in words.
        meets_rtol: False for an approximation, whose error no tolerance can shrink.
        is_random: Whether it samples.
        has_gradient: Whether `gradient` is exact. Otherwise a search differences whole batches.
        landscape: What a search for the best times will meet, which decides its strategy.
        example: A model whose information loads the compiled kernels, if there are any.
    """

    name: ClassVar[str]
    scope: ClassVar[str] = (
        "any model without noise, and binomial, Poisson or negative binomial counts"
    )
    meets_rtol: ClassVar[bool] = True
    is_random: ClassVar[bool] = False
    has_gradient: ClassVar[bool] = False
    landscape: ClassVar[Landscape] = Landscape.SMOOTH
    example: ClassVar[Model | None] = None

    @classmethod
    def supports(cls, structure: Structure) -> bool:
        """Whether it applies to such problems."""
        return not structure.is_mixed

    @abstractmethod
    def seconds(self, experiment: Experiment, times: Floats, rtol: float) -> float:
        """Estimate the time of `evaluate`, which is infinite if memory would not do."""

    @abstractmethod
    def evaluate(self, experiment: Experiment, times: Floats, rtol: float) -> Estimate:
        """Compute the matrix with its error."""

    def gradient(
        self, experiment: Experiment, times: Floats, rtol: float, directions: Floats
    ) -> Differentiated:
        """Compute the matrix, with its derivatives along the columns of `directions`."""
        batch, changes = self.batch(experiment, {}, rtol), experiment.timeline.changes
        [matrix], slopes = finite_differences(batch, times, directions, rtol, changes)
        return Differentiated(matrix, lambda weights: np.tensordot(slopes[:, 0], weights))

    # The choice of a tolerance.

    @property
    def patience(self) -> float:
        """The seconds that a whole problem may take, before a rougher way is sought."""
        return limits.BRIEF_SECONDS if self.landscape is Landscape.ROUGH else limits.PATIENT_SECONDS

    def costed(self, experiment: Experiment, times: Floats, rtol: float) -> "Choice":
        """This method at this very tolerance."""
        return Choice(self, rtol, self.seconds(experiment, times, rtol))

    def affordable(
        self, experiment: Experiment, times: Floats, rtol: float, is_auto: bool, is_search: bool
    ) -> "Choice":
        """This method at the tolerance that is worth its wait, where `rtol` is asked for."""
        return self.costed(experiment, times, rtol)

    def evaluate_in_time(
        self, choice: "Choice", experiment: Experiment, times: Floats
    ) -> tuple["Choice", Estimate]:
        """Evaluate for method 'auto', with fewer digits if the work outgrows its estimate."""
        return choice, choice.evaluate(experiment, times)

    # Shortcuts for problems so small that choosing a method would take longer than they do.

    @classmethod
    def at_once(
        cls, values: Mapping[str, Any], times: Floats, order: Integers, rtol: float, gradient: bool
    ) -> Information | None:
        """The result, if the problem is small. `order` is that which sorted the times."""
        return None

    @classmethod
    def in_bulk(
        cls, values: Mapping[str, Floats], times: Floats, rtol: float, out: Information
    ) -> Any:
        """Fill in those of many problems that are small, and return a mask of them."""
        return np.zeros(len(times), bool)

    def log_information(self, experiment: Experiment, n: int) -> LogInformation | None:
        """A quick objective for one unknown, if every schedule of a search is small."""
        return None

    # Searches.

    def for_search(self) -> "Method":
        """The method by which schedules are compared and differentiated."""
        return self

    def matrix(self, experiment: Experiment, times: Floats, rtol: float) -> Floats:
        """Compute the matrix without its error."""
        return self.evaluate(experiment, times, rtol).matrix

    def batch(self, experiment: Experiment, values: Mapping[str, Floats], rtol: float) -> Batch:
        """Make a function that gives many matrices, over arrays of some parameters' values."""
        each = experiment.variants(values)
        return lambda rows: np.array([[self.matrix(e, t, rtol) for e in each] for t in rows])

    def batch_seconds(
        self, experiment: Experiment, times: Floats, rtol: float, scenarios: int = 1
    ) -> float:
        """Estimate the time for one schedule of a batch."""
        return scenarios * self.seconds(experiment, times, rtol)

    def search_rtol(self, cost: Cost, n: int, rtol: float, asked: float, scenarios: int) -> float:
        """The tolerance of a search for n times, whose result gets `rtol` for the one `asked`."""
        return rtol

    def least_gap(self, experiment: Experiment, n: int) -> float:
        """The shortest gap, other than a tie, that it can judge."""
        return 0.0

    def min_gap(self, n: int, t_max: float, asked: float | None) -> float:
        """The gap that a search keeps if all times are open."""
        return asked or 0.0

    def least_size(self, experiment: Experiment) -> float:
        """The mean size of a dying population below which it cannot be trusted."""
        return 0.0


class Fallback(Method):
    """An approximation that can bound its own error, so that method 'auto' may take it."""

    meets_rtol = False

    @abstractmethod
    def leading_error(self, experiment: Experiment, times: Floats) -> float:
        """Bound the share by which the largest entry, or an efficiency, is off."""

    @abstractmethod
    def error_bound(self, experiment: Experiment, times: Floats) -> tuple[float, tuple[str, ...]]:
        """Bound that share for the variances too, and list the nuisances that it leaves out."""

    @abstractmethod
    def cautions(self, share: float, unbounded: Sequence[str] = (), where: str = "") -> Cautions:
        """What is to be said of such a bound."""

    @abstractmethod
    def refusal(self, experiment: Experiment, times: Floats, exact: str) -> UnreliableError:
        """The error for a bound that is no guide. `exact` says what the exact method would need."""


class Choice(NamedTuple):
    """A method, the accuracy that it can afford, and the rough cost of one evaluation.

    `fallback` is the method again if 'auto' took an approximation, whose error is then reported.
    """

    method: Method
    rtol: float
    seconds: float
    fallback: Fallback | None = None

    def evaluate(self, experiment: Experiment, times: Floats) -> Estimate:
        """Compute the information at sorted times, with that of any earlier counts."""
        found = self.method.evaluate(experiment, times, self.rtol)
        error, cautions = found.error, found.cautions
        if self.fallback:
            share, unbounded = self.fallback.error_bound(experiment, times)
            if share <= LARGEST_BOUND:
                error += share * float(np.abs(found.matrix).max())
                cautions = self.fallback.cautions(share, unbounded)
            else:
                error = np.nan
        return Estimate(found.matrix + experiment.prior_information, error, cautions)

    def cautions(self, estimate: Estimate, rtol: float, experiment: Experiment) -> Cautions:
        """The estimate's own, and whether its error is unknown or too large, or it may mislead.

        The default tolerance may be missed by as much as leaves the standard errors right.
        """
        found, error = list(estimate.cautions), estimate.relative_error
        if reason := experiment.unidentified(estimate.matrix):
            found.append(Caution(CautionKind.UNIDENTIFIED, reason))
        if np.isnan(error):
            text = "the exact value costs too much here, so the approximation's error is not known."
            found.append(Caution(CautionKind.UNKNOWN_ERROR, text))
        elif rtol == DEFAULT_RTOL and error > HARMLESS_ERROR and self.method.meets_rtol:
            text = f"the standard errors are known only to about {min(error / 2, 1):.0%}."
            found.append(Caution(CautionKind.TOLERANCE_MISSED, text))
        elif DEFAULT_RTOL != rtol < error and (self.method.meets_rtol or self.fallback):
            is_loosened = self.rtol > rtol or self.fallback
            reason = "would cost too much" if is_loosened else "was not reached"
            text = f"rtol = {rtol:g} {reason}; see the reported error for the accuracy."
            found.append(Caution(CautionKind.TOLERANCE_MISSED, text))
        return tuple(found)


def small_gap(n: int, t_max: float) -> float:
    """The gap that keeps counts apart where they must be distinct."""
    return t_max / max(100, 2 * n)


def finite_differences(
    function: Batch, times: Floats, directions: Floats, rtol: float, changes: Sequence[float]
) -> tuple[Floats, Floats]:
    """Return a function of schedules at `times`, and its derivative along each direction.

    The function is called once, with all the schedules. One that is known only to a loose `rtol`
    may be rough, and gets a longer step. No count steps past another, or past one of the `changes`.
    """

    def is_open(moved: Floats) -> bool:
        is_past = any(((moved >= change) != (times >= change)).any() for change in changes)
        return bool(moved[0] >= 0 and (moved[1:] >= moved[:-1]).all()) and not is_past

    length = _STEP if rtol < FINEST_RTOL else (rtol / _RTOL_MARGIN) ** (1 / 3)
    schedules, weights = [times], np.zeros((directions.shape[1], 1 + 2 * directions.shape[1]))
    for j, direction in enumerate(directions.T):
        step = length * (times[-1] or 1.0) / (np.abs(direction).max() or 1.0)
        ahead, behind = (is_open(times + sign * 2 * step * direction) for sign in (1, -1))
        step = -step if behind and not ahead else step
        offsets, factors = _CENTRAL if ahead and behind else _FORWARD
        schedules += [np.sort(times + offset * step * direction) for offset in offsets]
        weights[j, [0, 1 + 2 * j, 2 + 2 * j]] = np.divide(factors, step)
    values = function(np.array(schedules))
    with np.errstate(invalid="ignore"):
        return values[0], np.tensordot(weights, values, 1)
