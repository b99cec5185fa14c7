"""The Fisher information of a schedule of counts."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from engine.arrays import Floats
from engine.errors import warn_inaccurate
from engine.information.base import Estimate, Experiment
from engine.information.choice import Choice, choose_method
from engine.information.differences import finite_differences
from engine.information.spec import InformationSpec
from engine.models import Model
from engine.options import documents
from engine.quantities import N, checked_times

# An eigenvalue of the correlation matrix below this is within the rounding of the exact methods.
SINGULAR = 1e-11


@dataclass(frozen=True, eq=False)
class Information:
    """The Fisher information of a schedule of counts, as `fisher_information` returns it.

    Its inverse is the asymptotic covariance of the estimates from one population.

    Attributes:
        matrix: The information, with one row and one column for each of `parameters`.
        parameters: The names of the unknowns.
        error: An absolute error that covers every entry. For method 'monte-carlo' it is four
            standard errors, and it is NaN where it is not known.
        method: The method that was used.
        gradient: If it was asked for, the derivative of `matrix` in each time, along the first
            axis. `error` does not cover it.

    Examples:
        >>> import popdesign
        >>> found = popdesign.fisher_information(popdesign.Linear(1, 0.5), [0.5, 1], x0=5)
        >>> found.parameters, found.matrix.shape, found.method
        (('lam', 'mu'), (2, 2), 'exact')
    """

    matrix: Floats
    parameters: tuple[str, ...]
    error: float
    method: str
    gradient: Floats | None = None


@documents(InformationSpec)
def fisher_information(
    model: Model,
    times: Iterable[float],
    *,
    p: float = InformationSpec.p,
    x0: int = InformationSpec.x0,
    known: Iterable[str] = InformationSpec.known,
    estimate_p: bool = InformationSpec.estimate_p,
    rtol: float = InformationSpec.rtol,
    method: str = InformationSpec.method,
    gradient: bool = False,
    seed: int = InformationSpec.seed,
) -> Information:
    """Compute the Fisher information that counts at given times hold about a model's parameters.

    It is the covariance of the score, the gradient of the log-likelihood, over all the counts
    that one population might give. Method 'monte-carlo' aims at a standard error of 0.1%, unless
    `rtol` is 1e-4 or more.

    Args:
        model: The population, at the supposed values of its parameters.
        times: When it is counted, in any order. Equal times are independent recounts.
        {options}
        gradient: Also differentiate in the times. That is exact for pure birth's exact method, and
            otherwise by finite differences. Tied times move apart in the order given.

    Returns:
        The matrix, with the names of its unknowns, its error and the method used.

    Raises:
        InputError: For a value out of range, or work beyond the limits on cost.

    Examples:
        >>> import popdesign
        >>> found = popdesign.fisher_information(popdesign.PureBirth(lam=2), [0.5, 1], p=0.9)
        >>> round(found.matrix.item(), 4)
        1.3625
    """
    return information_for(InformationSpec.from_arguments(locals()), times, gradient)


def information_for(
    spec: InformationSpec, times: Iterable[float], gradient: bool = False
) -> Information:
    """`fisher_information` for a specification."""
    given = checked_times(times)
    N.check(len(given))
    order = np.argsort(given, kind="stable")
    experiment = spec.experiment(given.max())
    choice = choose_method(spec.method, experiment, given[order], spec.rtol)
    if gradient:
        estimate = _with_gradient(choice, experiment, given[order], np.eye(len(given))[order])
    else:
        estimate = choice.method.evaluate(experiment, given[order], choice.rtol)
    warn_if_unreliable(estimate, choice, spec.rtol, experiment.unknowns)
    derivatives = estimate.gradient if gradient else None
    return Information(
        estimate.matrix, experiment.unknowns, estimate.error, choice.method.name, derivatives
    )


def _with_gradient(
    choice: Choice, experiment: Experiment, times: Floats, directions: Floats
) -> Estimate:
    method, rtol, _ = choice
    if method.gradient is None:
        gradient = finite_differences(method.batch(experiment, {}, rtol), times, directions, rtol)[
            1
        ][:, 0]
        return replace(method.evaluate(experiment, times, rtol), gradient=gradient)
    found = method.gradient(experiment, times, rtol, directions)
    if method.is_random:
        return replace(method.evaluate(experiment, times, rtol), gradient=found.gradient)
    return found


def unidentified(matrix: Floats, unknowns: tuple[str, ...]) -> str | None:
    """If some combination of several unknowns gets no information, a sentence that names them."""
    if len(unknowns) == 1 or not matrix.any():
        return None
    scale = np.sqrt(np.diag(matrix).clip(1e-300))
    eigenvalues, directions = np.linalg.eigh(matrix / scale / scale[:, None])
    lost = np.abs(directions[:, eigenvalues < SINGULAR]).max(axis=1, initial=0) > 0.01
    names = ", ".join(name for name, is_lost in zip(unknowns, lost, strict=True) if is_lost)
    return (
        f"these counts cannot identify {names}. Add counts, or make a parameter known."
        if names
        else None
    )


def warn_if_unreliable(
    estimate: Estimate, choice: Choice, rtol: float, unknowns: tuple[str, ...]
) -> None:
    """Say so if the error is not known or too large, or the matrix may mislead."""
    messages = [*estimate.cautions, unidentified(estimate.matrix, unknowns)]
    rtol = choice.rtol if choice.method.is_random and rtol == InformationSpec.rtol else rtol
    if math.isnan(estimate.error):
        messages.append(
            "the exact value costs too much here, so the approximation's error is not known."
        )
    elif choice.method.meets_rtol and estimate.error > rtol * np.abs(estimate.matrix).max() > 0:
        reason = "would cost too much" if choice.rtol > rtol else "was not reached"
        messages.append(f"rtol = {rtol:g} {reason}; see the reported error for the accuracy.")
    for message in filter(None, messages):
        warn_inaccurate(message)
