"""The Fisher information of a schedule of counts."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np

from engine.arrays import Floats
from engine.errors import warn_inaccurate
from engine.information.base import Estimate, Experiment
from engine.information.choice import DEFAULT_RTOL, Choice, choose_method
from engine.information.differences import finite_differences
from engine.information.matrices import HARMLESS_ERROR, is_identified
from engine.information.spec import InformationSpec
from engine.models import Model
from engine.models.growth import GROWTH_RATE
from engine.options import documents
from engine.quantities import N, checked_times
from engine.tables import Display, Tabular, table

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, eq=False)
class Information(Tabular):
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

    def to_dataframe(self) -> "DataFrame":
        """Return the matrix, with the names of the unknowns on its rows and its columns."""
        return table(
            dict(zip(self.parameters, self.matrix.T, strict=True)), parameter=self.parameters
        )

    def to_dataset(self) -> Any:
        """Return an xarray Dataset with `matrix` over `row` and `column`, as a sweep has it."""
        names = self.parameters
        return table({"matrix": self.matrix.ravel()}, row=names, column=names).to_xarray()

    def _display(self) -> Display:
        note = f"Method {self.method}, with an absolute error of {self.error:.2g}."
        return Display("Fisher information", [self.to_dataframe()], [note])


@documents(InformationSpec)
def fisher_information(
    model: Model,
    times: Iterable[float],
    *,
    p: float = InformationSpec.p,
    x0: float = InformationSpec.x0,
    known: Iterable[str] = InformationSpec.known,
    estimate_p: bool = InformationSpec.estimate_p,
    rtol: float = InformationSpec.rtol,
    method: str = InformationSpec.method,
    gradient: bool = False,
    seed: int = InformationSpec.seed,
    interest: Iterable[str] = InformationSpec.interest,
    initial: str = InformationSpec.initial,
    observation: str = InformationSpec.observation,
    dispersion: float | None = None,
    estimate: Iterable[str] = InformationSpec.estimate,
) -> Information:
    """Compute the Fisher information that counts at given times hold about a model's parameters.

    It is the covariance of the score, the gradient of the log-likelihood, over all the counts
    that one population might give. Method 'monte-carlo' aims at a standard error of 0.1%, unless
    `rtol` is 1e-4 or more.

    Args:
        model: The population, at the supposed values of its parameters.
        times: When it is counted, in any order. Equal times are independent recounts.
        {options}
        gradient: Also differentiate in the times. That is exact for method 'exact', and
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
    estimate = choice.evaluate(experiment, given[order])
    derivatives = None
    if gradient:
        derivatives, cautions = _gradient(
            choice, experiment, given[order], np.eye(len(given))[order]
        )
        estimate = replace(estimate, cautions=estimate.cautions + cautions)
    warn_if_unreliable(estimate, choice, spec.rtol, experiment)
    matrix, method = estimate.matrix, choice.method.name
    return Information(matrix, experiment.unknowns, estimate.error, method, derivatives)


def _gradient(
    choice: Choice, experiment: Experiment, times: Floats, directions: Floats
) -> tuple[Floats, tuple[str, ...]]:
    """Return the derivative of the matrix along each direction, and any cautions."""
    method, rtol, k = choice.method, choice.rtol, len(experiment.unknowns)
    if method.gradient is None:
        batch = method.batch(experiment, {}, rtol)
        return finite_differences(batch, times, directions, rtol)[1][:, 0], ()
    found, derivatives = method.gradient(experiment, times, rtol, directions), []
    for i, j in zip(*(upper := np.triu_indices(k)), strict=True):
        weights = np.outer(np.arange(k) == i, np.arange(k) == j) / 2
        derivatives.append(found.gradient(weights + weights.T))
    gradient = np.empty((len(times), k, k))
    gradient[:, *upper] = gradient[:, *upper[::-1]] = np.transpose(derivatives)
    return gradient, found.cautions


def unidentified(matrix: Floats, experiment: Experiment) -> str | None:
    """If something of interest among several unknowns gets no information, a sentence on that."""
    if len(matrix) == 1 or not matrix.any():
        return None
    names = experiment.interest or experiment.unknowns
    lost = compress(names, ~is_identified(matrix, experiment.combinations(names)))
    if listed := ", ".join(lost).replace(GROWTH_RATE, "the growth rate"):
        return f"these counts cannot identify {listed}. Add counts, or make a parameter known."
    return None


def warn_if_unreliable(
    estimate: Estimate, choice: Choice, rtol: float, experiment: Experiment
) -> None:
    """Say so if the error is not known or too large, or the matrix may mislead.

    The default tolerance may be missed by as much as leaves the standard errors right.
    """
    messages, error = (
        [*estimate.cautions, unidentified(estimate.matrix, experiment)],
        estimate.relative_error,
    )
    if math.isnan(error) and not choice.stands_in:
        messages.append(
            "the exact value costs too much here, so the approximation's error is not known."
        )
    elif rtol == DEFAULT_RTOL and error > HARMLESS_ERROR and choice.method.meets_rtol:
        messages.append(f"the standard errors are known only to about {min(error / 2, 1):.0%}.")
    elif DEFAULT_RTOL != rtol < error and (choice.method.meets_rtol or choice.stands_in):
        is_loosened = choice.rtol > rtol or choice.stands_in
        reason = "would cost too much" if is_loosened else "was not reached"
        messages.append(f"rtol = {rtol:g} {reason}; see the reported error for the accuracy.")
    for message in filter(None, messages):
        warn_inaccurate(message)
