"""The fewest visits that reach a precision, and the limit that no number of them can pass."""

import logging
from dataclasses import replace

import numpy as np

from popdesign.engine import limits
from popdesign.engine.arrays import Floats
from popdesign.engine.design.diagnostics.precision import TARGET, Precision
from popdesign.engine.design.diagnostics.risks import CAPS
from popdesign.engine.design.problem import DesignProblem
from popdesign.engine.design.search import Optimum, solve
from popdesign.engine.design.spec import DesignSpec
from popdesign.engine.errors import InputError, NoRoomError, TooCostlyError, spelling
from popdesign.engine.information.base import Experiment
from popdesign.engine.information.diffusion.method import Diffusion
from popdesign.engine.information.method import LARGEST_BOUND
from popdesign.engine.information.spec import in_words
from popdesign.engine.markov.generator import occupation_times
from popdesign.engine.markov.moments import real_moments
from popdesign.engine.markov.truncation import truncated_rates
from popdesign.engine.models.growth import GROWTH_RATE

logger = logging.getLogger(__name__)

MOST_VISITS = 40


def fewest_visits(spec: DesignSpec, target: float, replicates: int, of: str | None) -> Optimum:
    """The optimum with the least n that reaches the target. The specification's n is ignored.

    Raises:
        InputError: If no n does, within the constraints and the limits on cost.
    """
    spec = replace(spec, populations=replicates)
    search = _Search(spec, TARGET.check(target), replicates, of)
    too_few, n = search.least - 1, search.least
    while not (enough := search.attempt(n)):
        too_few, n = n, n + 1 if n < limits.MOST_EXHAUSTIVE else search.furthest(n, 3 * n // 2)
    while n - too_few > 1:
        if found := search.attempt(middle := (too_few + n) // 2):
            n, enough = middle, found
        else:
            too_few = middle
    return enough


class _Search:
    def __init__(self, spec: DesignSpec, target: float, replicates: int, of: str | None) -> None:
        self._spec, self._target, self._replicates = spec, target, replicates
        self._of = of and spelling(of, [*spec.unknowns, GROWTH_RATE], "target")
        self.least = max(len(spec.fixed), 1)
        self._closest: tuple[int, Precision] | None = None
        local = replace(spec, n=self.least, criterion="D", priors={})
        self._refuse_beyond_limit(DesignProblem.of(local).experiment)

    def attempt(self, n: int) -> Optimum | None:
        """The optimum of n visits, if it is precise enough."""
        if obstacle := self._obstacle(n):
            raise self._giving_up(obstacle)
        problem = DesignProblem.of(replace(self._spec, n=n))
        if problem.seconds > limits.ANNOUNCED_ATTEMPT_SECONDS:
            logger.info("Trying n = %d.", n)
        try:
            optimum = solve(problem)
        except InputError:
            if n < len(problem.experiment.unknowns):  # too few to identify them all
                return None
            raise
        without = self._spec.without_errors(optimum.problem.choice.method.name, optimum.times)
        matrix = optimum.estimate().matrix
        precision = Precision.of(matrix, problem.experiment, self._replicates, without)
        self._closest = n, precision
        # The target may be met where the criterion's own quantities are not yet identified.
        is_lacking = problem.experiment.unidentified(matrix)
        if is_lacking and problem.criterion.needs_all and n < len(problem.experiment.unknowns):
            return None
        return optimum if precision.worst(self._of)[1] <= self._target else None

    def furthest(self, tried: int, wanted: int) -> int:
        """The largest n up to `wanted` that can be attempted, or else the next."""
        return next((n for n in range(wanted, tried, -1) if not self._obstacle(n)), tried + 1)

    def _obstacle(self, n: int) -> str | None:
        if n > MOST_VISITS:
            return "the search goes no further"
        try:
            seconds = DesignProblem.of(replace(self._spec, n=n)).seconds
        except NoRoomError:
            return "the constraints leave no room for more"
        except TooCostlyError:
            seconds = np.inf
        is_slow = seconds > limits.MOST_ATTEMPT_SECONDS
        return f"a design of {n} is too slow to try unasked" if is_slow else None

    def _giving_up(self, obstacle: str) -> InputError:
        if self._closest is None:
            return InputError(f"the fewest visits cannot be sought: {obstacle}. Give n instead.")
        n, precision = self._closest
        name, error = precision.worst(self._of)
        advice = "Use a longer study, or more populations."
        if not (self._spec.earlier or self._spec.noise):
            replicates = precision.replicates_for(self._target, self._of)
            advice = f"Use {replicates:,} replicates, a larger x0 or a longer study."
        return InputError(
            f"the target of {self._target:.1%} is not reached with up to {n} visits, and "
            f"{obstacle}. With {n}, the relative error of {in_words([name])} is {error:.1%}. "
            + advice
        )

    def _refuse_beyond_limit(self, experiment: Experiment) -> None:
        """Recounts can pin p down without limit, so the limit is that of the rates alone."""
        if (
            experiment.structure.has_effects or experiment.structure.is_mixed
        ):  # no limit is worked out, so the search finds out
            return
        rates = tuple(name for name in experiment.unknowns if name in experiment.model.values)
        aims = [self._of] if self._of else experiment.interest
        interest = tuple(name for name in aims if name in (*rates, GROWTH_RATE))
        if experiment.earlier or not rates or (aims and not interest):
            return
        experiment = replace(experiment, unknowns=rates, interest=interest)
        if not np.isfinite(matrix := complete_information(experiment)).all():
            return
        limit = Precision.of(matrix, experiment, self._replicates)
        name, error = limit.worst()
        if error > self._target:
            raise InputError(
                f"no number of visits reaches the target of {self._target:.1%}: even a record of "
                f"every birth and death leaves {in_words([name])} with a relative error of "
                f"{error:.1%}. Use at least {limit.replicates_for(self._target):,} replicates, a "
                "larger x0 or a longer study."
            )


def complete_information(experiment: Experiment) -> Floats:
    """The information of watching without a break, which no counts can exceed; NaN if unknown.

    It is the sum of r' r'ᵀ / r over the birth and death rates r, times the time spent at each size.
    """
    sizes, occupation = _time_at_sizes(experiment)
    total = np.zeros((len(experiment.unknowns),) * 2)
    for table in experiment.timeline.constant.rate_table(sizes, experiment.unknowns):
        rate, gradient = table[0], table[1:]
        if gradient[:, rate == 0].any():  # one such event would settle that the rate is above 0
            return total + np.inf
        weights = np.divide(occupation, rate, out=np.zeros_like(rate), where=rate > 0)
        total += gradient * weights @ gradient.T
    return total


def _time_at_sizes(experiment: Experiment) -> tuple[Floats, Floats]:
    """Sizes and their occupation times: from the chain, or if that is too large, from the mean.

    The mean will do if the rates are linear, or the size stays near it. Or else the times are NaN.
    """
    model, x0, end = experiment.model, experiment.x0, experiment.horizon
    for cap in (cap for cap in CAPS if cap >= x0):
        birth, death = truncated_rates(model, cap)
        initial = experiment.timeline.initial.pmf(np.arange(len(birth)))
        occupation = occupation_times(birth, death, initial, end)
        if occupation.sum() > (1 - 1e-7) * end:
            return np.arange(len(occupation), dtype=float), occupation
    nodes, weights = np.polynomial.legendre.leggauss(200)
    mean = real_moments(experiment.timeline, end * (1 + nodes) / 2, 1e-10, x0).mean
    is_fair = model.is_branching
    is_fair = is_fair or Diffusion().leading_error(experiment, np.array([end])) <= LARGEST_BOUND
    return mean.clip(0), end * weights / 2 * (1 if is_fair else np.nan)
