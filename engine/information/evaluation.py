"""The information of one schedule, by the method that suits it, with any cautions."""

import math
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from engine.arrays import Floats, Integers
from engine.cautions import Caution, CautionKind, Cautions
from engine.information.base import Estimate, Experiment
from engine.information.boundary import check_interior
from engine.information.choice import DEFAULT_RTOL, Choice, choose_and_evaluate
from engine.information.differences import finite_differences
from engine.information.matrices import HARMLESS_ERROR, is_identified
from engine.information.pure_birth.exact import EXACT, scaled_jet
from engine.information.pure_birth.scaling import ScaledProblem
from engine.information.pure_birth.small import are_small
from engine.information.result import Information
from engine.information.spec import InformationSpec
from engine.models.growth import GROWTH_RATE
from engine.quantities import N


def information_for(spec: InformationSpec, given: Floats, gradient: bool = False) -> Information:
    """`fisher_information` for a specification, and checked times. It does not warn."""
    N.check(len(given))
    order = given.argsort(kind="stable")
    times = given[order]
    if spec.is_exact_pure_birth and (found := _if_small(spec, times, order, gradient)):
        return found
    experiment = spec.experiment(times[-1])
    check_interior(experiment, is_short_allowed=True)
    choice, estimate = choose_and_evaluate(spec.method, experiment, times, spec.rtol)
    derivatives = None
    if gradient:
        derivatives, cautions = _gradient(choice, experiment, times, np.eye(len(given))[order])
        estimate = replace(estimate, cautions=estimate.cautions + cautions)
    cautions = cautions_of(estimate, choice, spec.rtol, experiment)
    matrix, method = estimate.matrix, choice.method.name
    return Information(matrix, experiment.unknowns, estimate.error, method, derivatives, cautions)


def _if_small(
    spec: InformationSpec, times: Floats, order: Integers, gradient: bool
) -> Information | None:
    """Choosing a method would take longer than such a problem does."""
    lam, p, x0, n = spec.model.values["lam"], spec.p, spec.x0, len(times)
    if not are_small(lam, times.item(-1), p, x0, n, gradient):
        return None
    problem = ScaledProblem(lam * times, p, int(x0), np.eye(n) if gradient else np.empty((n, 0)))
    jet, error = scaled_jet(problem, spec.rtol)
    value, error = jet.item(0) / (lam * lam), error / (lam * lam)
    if not is_accurate(value, error, spec.rtol):
        return None
    derivatives = jet[1 + order.argsort(), None, None] / lam if gradient else None
    return Information(np.array([[value]]), ("lam",), error, EXACT.name, derivatives)


def is_accurate(value: Any, error: Any, rtol: float) -> Any:
    """Whether an exact value of one unknown needs no caution. These may be arrays."""
    return error <= value * (HARMLESS_ERROR if rtol == DEFAULT_RTOL else rtol)


def _gradient(
    choice: Choice, experiment: Experiment, times: Floats, directions: Floats
) -> tuple[Floats, Cautions]:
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


def cautions_of(
    estimate: Estimate, choice: Choice, rtol: float, experiment: Experiment
) -> Cautions:
    """The estimate's own, and whether its error is not known or too large, or it may mislead.

    The default tolerance may be missed by as much as leaves the standard errors right.
    """
    found, error = list(estimate.cautions), estimate.relative_error
    if reason := unidentified(estimate.matrix, experiment):
        found.append(Caution(CautionKind.UNIDENTIFIED, reason))
    if math.isnan(error):
        message = "the exact value costs too much here, so the approximation's error is not known."
        found.append(Caution(CautionKind.UNKNOWN_ERROR, message))
    elif rtol == DEFAULT_RTOL and error > HARMLESS_ERROR and choice.method.meets_rtol:
        message = f"the standard errors are known only to about {min(error / 2, 1):.0%}."
        found.append(Caution(CautionKind.TOLERANCE_MISSED, message))
    elif DEFAULT_RTOL != rtol < error and (choice.method.meets_rtol or choice.stands_in):
        is_loosened = choice.rtol > rtol or choice.stands_in
        reason = "would cost too much" if is_loosened else "was not reached"
        message = f"rtol = {rtol:g} {reason}; see the reported error for the accuracy."
        found.append(Caution(CautionKind.TOLERANCE_MISSED, message))
    return tuple(found)
