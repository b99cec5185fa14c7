"""The Fisher information of a schedule of counts."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from engine.arrays import Floats
from engine.errors import AccuracyWarning, InputError
from engine.information.base import Estimate, Experiment
from engine.information.choice import Choice, choose_method
from engine.information.differences import with_slopes
from engine.models import Model
from engine.quantities import DEFAULT_RTOL, TIME, N


@dataclass(frozen=True, eq=False)
class Information:
    """A Fisher information matrix.

    Attributes:
        matrix: One row and one column for each of `parameters`.
        parameters: The names of the unknowns.
        error: An absolute error that covers every entry.
        method: The method that was used.
        gradient: If asked for, the derivative of `matrix` in each time, along the first axis.
    """

    matrix: Floats
    parameters: tuple[str, ...]
    error: float
    method: str
    gradient: Floats | None = None


def fisher_information(
    model: Model,
    times: Iterable[float],
    *,
    p: float = 1.0,
    x0: int = 1,
    rtol: float = DEFAULT_RTOL,
    method: str = "auto",
    gradient: bool = False,
) -> Information:
    """What counts at `times` tell of the model's parameters.

    Args:
        model: The population, at the parameters' supposed values.
        times: When it is counted, in any order. Equal times are independent recounts.
        p: The chance that an individual is seen in a count.
        x0: The population at time 0.
        rtol: Relative accuracy. 'auto' loosens it, and warns, if it would cost too much.
        method: 'auto', 'exact', 'recurrence' or 'approximation'.
        gradient: Also differentiate in the times. Tied times move apart in the order given.

    Raises:
        InputError: For a value out of range, or work beyond the limits on cost.
    """
    experiment, given = Experiment(model, p, x0), checked_times(times)
    order = np.argsort(given, kind="stable")
    choice = choose_method(method, experiment, given[order], rtol)
    if gradient:
        directions = np.eye(len(given))[order]
        estimate = with_slopes(choice.method, experiment, given[order], choice.rtol, directions)
    else:
        estimate = choice.method.evaluate(experiment, given[order], choice.rtol, None)
    warn_if_inaccurate(estimate, choice, rtol)
    slopes = estimate.slopes if gradient else None
    return Information(
        estimate.matrix, experiment.unknowns, estimate.error, choice.method.name, slopes
    )


def checked_times(times: Iterable[float]) -> Floats:
    """The times as an array."""
    if isinstance(times, str) or not np.iterable(times):
        raise InputError(f"times is {times!r}, but it must be a list such as [0.5, 1].")
    checked = np.array([TIME.check(time) for time in times])
    N.check(len(checked))
    return checked


def warn_if_inaccurate(estimate: Estimate, choice: Choice, rtol: float) -> None:
    """Say so if the error is not known, or is more than was asked for."""
    size = float(np.abs(estimate.matrix).max())
    if math.isnan(estimate.error):
        message = "the exact value costs too much here, so the approximation's error is not known."
    elif choice.method.heeds_rtol and estimate.error > rtol * size > 0:
        reason = "would cost too much" if choice.rtol > rtol else "was not reached"
        message = f"rtol = {rtol:g} {reason}; see the reported error for the accuracy."
    else:
        return
    warnings.warn(message, AccuracyWarning, stacklevel=3)
