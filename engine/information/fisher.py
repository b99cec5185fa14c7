"""The Fisher information of a schedule of counts."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from engine.arrays import Floats
from engine.errors import warn_inaccurate
from engine.information.base import Estimate, Experiment
from engine.information.choice import Choice, choose_method
from engine.information.differences import differenced
from engine.models import Model
from engine.quantities import DEFAULT_RTOL, N, checked_times

_SINGULAR = 1e-11


@dataclass(frozen=True, eq=False)
class Information:
    """A Fisher information matrix.

    Attributes:
        matrix: One row and one column for each of `parameters`.
        parameters: The names of the unknowns.
        error: An absolute error that covers every entry; for 'monte-carlo', four standard errors.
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
    known: Iterable[str] = (),
    estimate_p: bool = False,
    rtol: float = DEFAULT_RTOL,
    method: str = "auto",
    gradient: bool = False,
    seed: int = 0,
) -> Information:
    """What counts at `times` tell of the model's parameters.

    Args:
        model: The population, at the parameters' supposed values.
        times: When it is counted, in any order. Equal times are independent recounts.
        p: The chance that an individual is seen in a count.
        x0: The population at time 0.
        known: The parameters that need not be estimated.
        estimate_p: Whether p is one of the unknowns.
        rtol: Relative accuracy. 'auto' loosens it, and warns, if it would cost too much.
        method: 'auto', 'exact' or 'diffusion'; for pure birth also 'monte-carlo', 'recurrence' or
            'approximation'.
        gradient: Also differentiate in the times: exactly for pure birth's exact method, and
            otherwise by differences. Tied times move apart in the order given.
        seed: For 'monte-carlo'. It aims at a standard error of 0.1%, unless `rtol` is 1e-4 or more.

    Raises:
        InputError: For a value out of range, or work beyond the limits on cost.
    """
    given = checked_times(times)
    N.check(len(given))
    order = np.argsort(given, kind="stable")
    experiment = Experiment.checked(model, p, x0, given.max(), known, estimate_p, seed)
    choice = choose_method(method, experiment, given[order], rtol)
    if gradient:
        estimate = _with_slopes(choice, experiment, given[order], np.eye(len(given))[order])
    else:
        estimate = choice.method.evaluate(experiment, given[order], choice.rtol)
    warn_of_doubts(estimate, choice, rtol, experiment.unknowns)
    slopes = estimate.slopes if gradient else None
    return Information(
        estimate.matrix, experiment.unknowns, estimate.error, choice.method.name, slopes
    )


def _with_slopes(
    choice: Choice, experiment: Experiment, times: Floats, directions: Floats
) -> Estimate:
    method, rtol, _ = choice
    if method.slopes is None:
        slopes = differenced(method.batch(experiment, {}, rtol), times, directions, rtol)[1][:, 0]
        return replace(method.evaluate(experiment, times, rtol), slopes=slopes)
    found = method.slopes(experiment, times, rtol, directions)
    if method.is_random:
        return replace(method.evaluate(experiment, times, rtol), slopes=found.slopes)
    return found


def unidentified(matrix: Floats, unknowns: tuple[str, ...]) -> str | None:
    """If some mix of several unknowns gets no information, a sentence that names them."""
    if len(unknowns) == 1 or not matrix.any():
        return None
    scale = np.sqrt(np.diag(matrix).clip(1e-300))
    sizes, mixes = np.linalg.eigh(matrix / scale / scale[:, None])
    lost = np.abs(mixes[:, sizes < _SINGULAR]).max(axis=1, initial=0) > 0.01
    names = ", ".join(name for name, is_lost in zip(unknowns, lost, strict=True) if is_lost)
    return (
        f"these counts cannot identify {names}. Add counts, or make a parameter known."
        if names
        else None
    )


def warn_of_doubts(
    estimate: Estimate, choice: Choice, rtol: float, unknowns: tuple[str, ...]
) -> None:
    """Say so if the error is not known or too large, or the matrix may mislead."""
    doubts = [*estimate.cautions, unidentified(estimate.matrix, unknowns)]
    rtol = choice.rtol if choice.method.is_random and rtol == DEFAULT_RTOL else rtol
    if math.isnan(estimate.error):
        doubts.append(
            "the exact value costs too much here, so the approximation's error is not known."
        )
    elif choice.method.heeds_rtol and estimate.error > rtol * np.abs(estimate.matrix).max() > 0:
        reason = "would cost too much" if choice.rtol > rtol else "was not reached"
        doubts.append(f"rtol = {rtol:g} {reason}; see the reported error for the accuracy.")
    for doubt in filter(None, doubts):
        warn_inaccurate(doubt)
