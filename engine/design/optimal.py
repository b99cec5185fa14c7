"""The best times at which to count."""

import logging
import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from engine.arrays import Floats
from engine.design.priors import Prior
from engine.design.problem import Problem
from engine.design.schedules import equal_spacing
from engine.errors import AccuracyWarning, InputError
from engine.information.diffusion import DIFFUSION
from engine.information.fisher import unidentified, warn_of_doubts
from engine.models import Model
from engine.quantities import DEFAULT_RTOL, checked_times

logger = logging.getLogger(__name__)

_LONG_SECONDS = 60


@dataclass(frozen=True, eq=False)
class Design:
    """An optimal schedule.

    Attributes:
        times: When to count.
        value: The criterion there.
        matrix: The Fisher information there, at the model's own values.
        parameters: The names of its rows and columns.
        error: An absolute error that covers every entry of `matrix`.
        method: The method that was used.
        criterion: The criterion's name.
        efficiency_equal: The efficiency of equally spaced counts, at most 1.
        efficiency_compared: That of the schedule given as `compare`, or NaN.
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


def optimal_design(
    model: Model,
    n: int,
    t_max: float = 1.0,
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
    compare: Iterable[float] | None = None,
) -> Design:
    """The n times up to t_max that tell most about the model's parameters.

    Times may be tied, and the last need not be t_max. The answer depends on the arguments alone.

    Args:
        model: The population, at the parameters' supposed values.
        n: The number of counts.
        t_max: The end of the study.
        p: The chance that an individual is seen. At 0, every count is at t_max.
        x0: The population at time 0.
        known: As for `fisher_information`, as are `estimate_p`, `rtol` and `method`.
        criterion: 'D', 'A', 'E' or 'T'; with priors 'ED', 'ElogD', 'maximin' or
            'maximin-efficiency'.
        priors: For some parameters, or for p, a prior to use in place of the supposed value.
        min_gap: The least time between counts, and before the first. By default 0, or
            t_max / 100 for the diffusion.
        optimizer: 'gradient', or the slower 'cross-entropy'.
        seed: For the cross-entropy optimiser.
        compare: The times of another schedule, whose efficiency is wanted.

    Raises:
        InputError: For a value out of range, an ill-posed criterion, parameters that no such
            design can identify, or work beyond the limits on cost.
    """
    problem = Problem.pose(
        model, n, t_max, p=p, x0=x0, known=known, estimate_p=estimate_p, rtol=rtol, method=method,
        criterion=criterion, priors=priors, min_gap=min_gap, optimizer=optimizer, seed=seed,
    )  # fmt: skip
    rival = None if compare is None else checked_rival(compare, n, t_max)
    if (seconds := problem.seconds()) > _LONG_SECONDS:
        logger.info(
            "This design will take roughly %.0f min. Fewer counts are far quicker.", seconds / 60
        )
    best, estimate, _, landscape = problem.solve()
    unknowns, goal = problem.experiment.unknowns, problem.criterion
    if goal.name != "T" and (reason := unidentified(estimate.matrix, unknowns)):
        raise InputError(f"even at the best times, {reason}")
    warn_of_doubts(estimate, problem.choice, rtol, unknowns)
    trusted_until = problem.window.t_max if problem.choice.method is DIFFUSION else t_max
    if trusted_until < t_max:
        warnings.warn(
            f"the counts are kept before time {trusted_until:.4g}, when too few are left for the "
            "diffusion.",
            AccuracyWarning,
            stacklevel=2,
        )

    def efficiency(times: Floats | None) -> float:
        if times is None or times[-1] > trusted_until or not math.isfinite(best.height):
            return math.nan
        return float(np.exp(min(landscape.heights(times[None])[0] - best.height, 0)))

    return Design(
        problem.window.times(best.places),
        goal.value(best.height, len(unknowns)) if goal.robust else goal.value_of(estimate.matrix),
        estimate.matrix,
        unknowns,
        estimate.error,
        problem.choice.method.name,
        goal.name,
        efficiency(equal_spacing(n, t_max)),
        efficiency(rival),
    )


def checked_rival(times: Iterable[float], n: int, t_max: float) -> Floats:
    """A schedule that can be compared with a design of n counts."""
    rival = np.sort(checked_times(times))
    if len(rival) != n or rival[-1] > t_max:
        raise InputError(
            f"the schedule to compare has {len(rival)} times up to {rival[-1]:g}. Give n = {n} of "
            f"them, up to t_max = {t_max:g}."
        )
    return rival
