"""The Fisher information of a schedule of counts, or of arrays of problems that broadcast."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from popdesign.engine.arrays import Floats
from popdesign.engine.cautions import Caution, warn_of
from popdesign.engine.errors import InputError
from popdesign.engine.information.choice import METHODS, preferred
from popdesign.engine.information.evaluation import information_for
from popdesign.engine.information.result import Information
from popdesign.engine.information.spec import InformationSpec, known_names
from popdesign.engine.models import Model
from popdesign.engine.models.base import given_arrays
from popdesign.engine.options import documents, options_of
from popdesign.engine.quantities import N, are_schedules, checked_schedules, is_array

# Beside the model's parameters and the times, these may be arrays.
ARRAY_OPTIONS = ("p", "x0", "dispersion")
_NAME = np.array(list(METHODS)).dtype


@documents(InformationSpec)
def fisher_information(
    model: Model,
    times: Iterable[float] | ArrayLike,
    *,
    p: ArrayLike = InformationSpec.p,
    x0: ArrayLike = InformationSpec.x0,
    known: Iterable[str] = InformationSpec.known,
    estimate_p: bool = InformationSpec.estimate_p,
    rtol: float = InformationSpec.rtol,
    method: str = InformationSpec.method,
    gradient: bool = False,
    seed: int = InformationSpec.seed,
    interest: Iterable[str] = InformationSpec.interest,
    initial: str = InformationSpec.initial,
    observation: str = InformationSpec.observation,
    dispersion: ArrayLike | None = None,
    estimate: Iterable[str] = InformationSpec.estimate,
    environment: float = InformationSpec.environment,
    synchrony: float = InformationSpec.synchrony,
    heterogeneity: float = InformationSpec.heterogeneity,
    populations: int = 1,
    formula: Iterable[str] = InformationSpec.formula,
    coefficients: Mapping[str, float] | None = None,
    covariates: Mapping[str, Any] | None = None,
) -> Information:
    """Compute the Fisher information that counts at given times hold about a model's parameters.

    It is the covariance of the score, the gradient of the log-likelihood, over all the counts
    that one population might give. Method 'monte-carlo' aims at a standard error of 0.1%, unless
    `rtol` is 1e-4 or more.

    The model's values, `p`, `x0` and `dispersion` may be arrays, and `times` may hold many
    schedules along its last axis. They broadcast together as in numpy, and each element of the
    result is what a call of its own would give. Arrays of xarray and pandas broadcast by the names
    of their dimensions and are paired by their labels, which the result keeps.

    Args:
        model: The population, at the assumed values of its parameters.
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

        Three birth rates, each with two detection probabilities:

        >>> model = popdesign.PureBirth(lam=[[1], [2], [3]])
        >>> found = popdesign.fisher_information(model, [0.5, 1], p=[0.5, 0.9])
        >>> found.matrix.shape
        (3, 2, 1, 1)
        >>> round(found.matrix[1, 1].item(), 4)
        1.3625
    """
    arguments, schedules = locals(), checked_schedules(times)
    if arrays_of(model, times, arguments):
        found = _information_over(arguments, schedules, gradient)
    else:
        found = information_for(InformationSpec.from_arguments(arguments), schedules, gradient)
    warn_of(found.accuracy_cautions)
    return found


def arrays_of(model: object, times: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `fisher_information` that are to be broadcast, as they were given."""
    if not isinstance(model, Model):
        return {}
    arrays = given_arrays(model)
    for name in ARRAY_OPTIONS:
        if is_array(value := options.get(name)):
            arrays[name] = value
    if are_schedules(times):
        arrays["times"] = times
    return arrays


def _information_over(arguments: Mapping[str, Any], times: Floats, gradient: bool) -> Information:
    """`fisher_information` for its arguments, and checked times along the last axis."""
    model, n = arguments["model"], int(N.check(times.shape[-1]))
    arguments = {**arguments, "known": known_names(arguments.get("known", ()), model)}
    given = {name: arguments[name] for name in ARRAY_OPTIONS if is_array(arguments[name])}
    checks: dict[str, Any] = {name: options_of(InformationSpec)[name].check for name in given}
    options = {name: checks[name].check_each(value) for name, value in given.items()}
    shape = _broadcast_shape({**model.values, **options}, times)
    parameters = {name: np.broadcast_to(x, shape).ravel() for name, x in model.values.items()}
    options = {name: np.broadcast_to(x, shape).ravel() for name, x in options.items()}
    times = np.broadcast_to(times, (*shape, n)).reshape(-1, n)

    def at(i: int) -> dict[str, Any]:
        values = {name: x[i] for name, x in parameters.items()}
        return {"model": type(model)(**values)} | {name: x[i] for name, x in options.items()}

    try:  # The first element checks the options, and names the unknowns.
        first = at(0) if len(times) else _harmless(model, options)
        spec = InformationSpec.from_arguments(arguments | first)
    except InputError as error:
        try:
            InformationSpec.from_arguments(arguments | _harmless(model, options))
        except InputError:
            raise error from None  # The fault lies with the options.
        raise _placed(error, 0, shape) from None
    given = {name: np.broadcast_to(getattr(spec, name), len(times)) for name in ("p", "x0")}
    found, is_done = in_bulk(spec, given | options | parameters, times, gradient)
    k = len(found.parameters)
    cautions: dict[Caution, None] = {}
    for i in np.flatnonzero(~is_done).tolist():
        try:
            one = information_for(replace(spec, **at(i)), times[i], gradient)
        except InputError as error:
            raise _placed(error, i, shape) from None
        found.matrix[i], found.error[i], found.method[i] = one.matrix, one.error, one.method
        cautions |= dict.fromkeys(one.accuracy_cautions)
        if found.gradient is not None:
            found.gradient[i] = one.gradient
    return Information(
        found.matrix.reshape(*shape, k, k),
        found.parameters,
        found.error.reshape(shape),
        found.method.reshape(shape),
        None if found.gradient is None else found.gradient.reshape(*shape, n, k, k),
        tuple(cautions),
    )


def in_bulk(
    spec: InformationSpec, values: Mapping[str, Floats], times: Floats, gradient: bool = False
) -> tuple[Information, Any]:
    """Room for the result of each row, with the small problems filled in; and which those are."""
    (count, n), k, method = times.shape, len(spec.unknowns), preferred(spec.method, spec.structure)
    matrices, slopes = np.empty((count, k, k)), np.empty((count, n, k, k)) if gradient else None
    names = np.full(count, method.name, _NAME)
    found = Information(matrices, spec.unknowns, np.empty(count), names, slopes)
    return found, method.in_bulk(values, times, spec.rtol, found)


def _harmless(model: Model, arrays: Collection[str]) -> dict[str, Any]:
    """A model, and options in place of the arrays, with values that nothing refuses."""
    form = model.form(model.values)
    values = {q.name: q.high if q.whole else np.clip(0.5, q.low, q.high) for q in form}
    return {"model": type(model)(**values)} | {x: 1.0 if x == "x0" else 0.5 for x in arrays}


def _placed(error: InputError, element: int, shape: tuple[int, ...]) -> InputError:
    index = ", ".join(map(str, np.unravel_index(element, shape)))
    return type(error)(f"at index [{index}] of the arrays, {error}")


def _broadcast_shape(arrays: Mapping[str, Any], times: Floats) -> tuple[int, ...]:
    shapes = {name: np.shape(x) for name, x in arrays.items()} | {"the schedules": times.shape[:-1]}
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = " and ".join(f"{shape} for {name}" for name, shape in shapes.items() if shape)
        raise InputError(
            f"the shapes {listed} do not broadcast together. For every combination, give each "
            "array an axis of its own, as in values[:, None]."
        ) from None
