"""The exact method for pure birth, and what the other methods for it share.

A small problem has a closed form, or so few counts of so few individuals that its tree is always
pruned within milliseconds. So it needs no estimate of its cost, and no choice of a method.
"""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from popdesign.engine import limits
from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.cautions import Caution, CautionKind
from popdesign.engine.information.base import Differentiated, Estimate, Experiment, Structure
from popdesign.engine.information.matrices import HARMLESS_ERROR
from popdesign.engine.information.merging.levels import FINEST_RTOL
from popdesign.engine.information.method import (
    DEFAULT_RTOL,
    Choice,
    Cost,
    Landscape,
    LogInformation,
    Method,
)
from popdesign.engine.information.pure_birth import exact, scaling
from popdesign.engine.information.pure_birth.costs import CLOSED_FORM_SECONDS
from popdesign.engine.information.pure_birth.scaling import ScaledProblem, scale, unscale
from popdesign.engine.information.result import Information
from popdesign.engine.models import Model, PureBirth

# Method 'auto' gives up one digit at a time, and a search of many counts takes the finest of the
# second that is quick.
_RTOLS = (1e-11, 1e-10, 1e-9, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4)
_SEARCH_RTOLS = (1e-7, 1e-6, 1e-5, 1e-4, 3e-4, 1e-3)
_LONG_DESIGN_RTOL = 1e-6  # with many counts, more digits would cost more than the whole search
_MOST_TREE_GROWTH = 10.0  # lam × t of a small tree, which keeps it far from the limits on cost
_MOST_FOUNDERS = 100_000  # and its x0
_BATCH = 4096  # compiled code does not see Ctrl-C, so it gets this many problems at a time
_ROUGH_GRADIENT = (
    "with so many counts, or p so near 1, the derivatives in times that are tied or 0 are only "
    "rough. Their sum over a tie is sound."
)


class PureBirthMethod(Method):
    """A method for the problem of Eshragh and others."""

    scope = "pure birth with a fixed x0 and binomial counts with p known"
    landscape = Landscape.TIED
    example: ClassVar[Model | None] = PureBirth(1.0)

    @classmethod
    def supports(cls, structure: Structure) -> bool:
        return structure.is_pure_birth

    def _quick_rtol(self, cost: Cost, rtol: float, least: float) -> float:
        """The finest tolerance, down to `least`, at which a step of a search is quick."""
        tried = (r for r in (rtol, *_SEARCH_RTOLS) if r >= least)
        quick = (r for r in tried if cost(r) < limits.QUICK_SEARCH_SECONDS)
        return min(quick, default=max(rtol, _SEARCH_RTOLS[-1]))


class PureBirthExact(PureBirthMethod):
    """Sums over the tree of counts, by the filter that is special to pure birth."""

    name = "exact"
    has_gradient = True

    def __init__(self, most_seconds: float = math.inf) -> None:
        """A pruned tree is given up after about so long, with an infinite error.

        The nodes are counted in place of the time, so that the result is the same on any machine.
        """
        self._most_seconds = most_seconds

    def seconds(self, experiment: Experiment, times: Floats, rtol: float) -> float:
        if (problem := scale(experiment, times)).p == 1 or problem.sees_nothing:
            return CLOSED_FORM_SECONDS
        return exact.choose_traversal(problem.informative(), rtol)[0]

    def evaluate(self, experiment: Experiment, times: Floats, rtol: float) -> Estimate:
        jet, error = exact.scaled_jet(scale(experiment, times), rtol, self._most_seconds)
        return unscale(experiment, jet[0], error)

    def gradient(
        self, experiment: Experiment, times: Floats, rtol: float, directions: Floats
    ) -> Differentiated:
        problem, lam = scale(experiment, times, directions), experiment.model.lam
        jet = exact.scaled_jet(problem, rtol)[0]
        is_rough = directions.size and 0 < problem.p < 1 and exact.has_rough_gradient(problem, rtol)
        said = (Caution(CautionKind.ROUGH_GRADIENT, _ROUGH_GRADIENT),) if is_rough else ()
        return Differentiated(jet[None, :1] / lam**2, lambda w: jet[1:] * (w.item() / lam), said)

    def affordable(
        self, experiment: Experiment, times: Floats, rtol: float, is_auto: bool, is_search: bool
    ) -> Choice:
        if is_auto and is_search and len(times) > limits.MOST_EXHAUSTIVE:
            rtol = max(rtol, _LONG_DESIGN_RTOL)
        choice = self.costed(experiment, times, rtol)
        if not is_auto or choice.seconds <= limits.COMFORTABLE_SECONDS:
            return choice
        choices = [choice, *(self.costed(experiment, times, r) for r in _RTOLS if r > rtol)]
        enough = max(limits.COMFORTABLE_SECONDS, 2 * choices[-1].seconds)
        return next(choice for choice in choices if choice.seconds <= enough)

    def evaluate_in_time(
        self, choice: Choice, experiment: Experiment, times: Floats
    ) -> tuple[Choice, Estimate]:
        """A deep pruned tree can cost many times its estimate, and gives way to a merged one.

        The wait is longer with few counts, whose digits are seldom far off.
        """
        is_few = len(times) < exact.PREFER_MERGED
        wait = limits.PATIENT_SECONDS if is_few else limits.COMFORTABLE_SECONDS
        hasty = PureBirthExact(max(wait, choice.seconds))
        for looser in [r for r in _RTOLS if r > max(choice.rtol, FINEST_RTOL)]:
            estimate = choice._replace(method=hasty).evaluate(experiment, times)
            if math.isfinite(estimate.error):
                return choice, estimate
            choice = self.costed(experiment, times, looser)
        return choice, choice.evaluate(experiment, times)

    def search_rtol(self, cost: Cost, n: int, rtol: float, asked: float, scenarios: int) -> float:
        return rtol if n <= limits.MOST_EXHAUSTIVE else self._quick_rtol(cost, rtol, rtol)

    @classmethod
    def at_once(
        cls, values: Mapping[str, Any], times: Floats, order: Integers, rtol: float, gradient: bool
    ) -> Information | None:
        lam, p, x0, n = values["lam"], values["p"], values["x0"], len(times)
        if not are_small(lam, times.item(-1), p, x0, n, gradient):
            return None
        directions = np.eye(n) if gradient else np.empty((n, 0))
        jet, error = exact.scaled_jet(ScaledProblem(lam * times, p, int(x0), directions), rtol)
        value, error = jet.item(0) / (lam * lam), error / (lam * lam)
        if not _is_accurate(value, error, rtol):
            return None
        derivatives = jet[1 + order.argsort(), None, None] / lam if gradient else None
        return Information(np.array([[value]]), ("lam",), error, cls.name, derivatives)

    @classmethod
    def in_bulk(
        cls, values: Mapping[str, Floats], times: Floats, rtol: float, out: Information
    ) -> Any:
        lam, p, x0, n = values["lam"], values["p"], values["x0"], times.shape[1]
        directions = np.empty((n, 0)) if out.gradient is None else np.eye(n)
        with np.errstate(over="ignore"):
            is_small = are_small(lam, times.max(axis=1), p, x0, n, out.gradient is not None)
        rows = np.flatnonzero(is_small)
        for i in np.split(rows, range(_BATCH, len(rows), _BATCH)) if len(rows) else ():
            order, square = times[i].argsort(axis=1, kind="stable"), lam[i] ** 2
            problems = np.column_stack([p[i], x0[i], lam[i, None] * times[i[:, None], order]])
            found = exact.small_rows(problems, directions, rtol)
            out.matrix[i, 0, 0], out.error[i] = found[:, 1] / square, found[:, 0] / square
            if out.gradient is not None:
                out.gradient[i[:, None], order, 0, 0] = found[:, 2:] / lam[i, None]
            is_small[i] = _is_accurate(found[:, 1], found[:, 0], rtol)
        return is_small

    def log_information(self, experiment: Experiment, n: int) -> LogInformation | None:
        lam, p, x0 = experiment.model.lam, experiment.timeline.constant.counts.p, experiment.x0
        if not (0 < p < 1 and are_small(lam, experiment.horizon, p, x0, n, gradient=True)):
            return None
        pruned_rows = exact.pruned_rows()

        def objective(times: Floats, directions: Floats, rtol: float) -> tuple[float, Floats]:
            row = [p, x0, *[lam * time for time in times.tolist()]]
            found = pruned_rows(np.array([row]), directions, rtol)
            if not (value := found.item(1)) > 0:
                return -math.inf, np.zeros(directions.shape[1])
            return math.log(value / lam**2), found[0, 2:] * (lam / value)

        return objective


def are_small(lam: Any, last: Any, p: Any, x0: Any, n: int, gradient: bool = False) -> Any:
    """Say which problems of n counts are valid and small. The numbers may be arrays."""
    growth = lam * last
    is_valid = (lam >= scaling.RATES[0]) & (lam <= scaling.RATES[1]) & (x0 >= 1) & (x0 % 1 == 0)
    is_valid &= ((growth >= scaling.LEAST_SCALE) | (last == 0)) & (growth <= scaling.MOST_GROWTH)
    is_tree = (p >= scaling.LEAST_SCALE) & (p < (exact.NEARLY_PERFECT if gradient else 1))
    is_tree &= (growth <= _MOST_TREE_GROWTH) & (x0 <= _MOST_FOUNDERS) & (n <= exact.ALWAYS_PRUNED)
    return is_valid & (is_tree | (p == 0) | (p == 1))


def _is_accurate(value: Any, error: Any, rtol: float) -> Any:
    """Whether a value needs no caution. These may be arrays."""
    return error <= value * (HARMLESS_ERROR if rtol == DEFAULT_RTOL else rtol)
