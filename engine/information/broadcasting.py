"""The information over arrays of parameters and schedules, which broadcast as in numpy."""

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from engine.arrays import Floats
from engine.cautions import Caution
from engine.errors import InputError
from engine.information.choice import METHODS
from engine.information.evaluation import information_for, is_accurate
from engine.information.pure_birth.exact import EXACT
from engine.information.pure_birth.small import are_small, small_information
from engine.information.result import Information
from engine.information.spec import InformationSpec, known_names
from engine.models import Model
from engine.models.base import given_arrays
from engine.options import options_of
from engine.quantities import N, Quantity, are_schedules, is_array, is_labelled

# Beside the model's parameters and the times, these may be arrays.
ARRAY_OPTIONS = ("p", "x0", "dispersion")
# Compiled code does not see Ctrl-C, so it gets this many problems at a time.
_BATCH = 4096
_NAME = np.array(list(METHODS)).dtype


def arrays_of(model: object, times: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `fisher_information` that are to be broadcast, as they were given."""
    if not isinstance(model, Model):
        return {}
    arrays = {name: options[name] for name in ARRAY_OPTIONS if is_array(options.get(name))}
    return given_arrays(model) | arrays | ({"times": times} if are_schedules(times) else {})


def check_labels(arrays: Mapping[str, Any]) -> None:
    """Refuse to pair by position what its labels would pair otherwise."""

    def labels(x: Any, last: int | None) -> object:
        if hasattr(x, "dims"):
            return [(dim, x[dim].values.tolist()) for dim in x.dims[:last]]
        return [(axis.name, axis.tolist()) for axis in x.axes[:last]]

    each = {n: labels(x, -1 if n == "times" else None) for n, x in arrays.items() if is_labelled(x)}
    if any(one != other for one, other in pairwise(each.values())):
        raise InputError(
            f"{' and '.join(each)} have different labels, which the engine cannot align. Call "
            "popdesign.fisher_information."
        )


def information_over(arguments: Mapping[str, Any], times: Floats, gradient: bool) -> Information:
    """`fisher_information` for its arguments, and checked times along the last axis."""
    model, n = arguments["model"], int(N.check(times.shape[-1]))
    arguments = {**arguments, "known": known_names(arguments.get("known", ()), model)}
    given = {name: arguments[name] for name in ARRAY_OPTIONS if is_array(arguments[name])}
    options = {name: _quantity(name).check_each(value) for name, value in given.items()}
    shape = _broadcast_shape({**model.values, **options}, times)
    parameters, options = (
        {name: np.broadcast_to(x, shape).ravel() for name, x in arrays.items()}
        for arrays in (model.values, options)
    )
    times = np.broadcast_to(times, (*shape, n)).reshape(-1, n)

    def at(i: int) -> dict[str, Any]:
        values = {name: x[i] for name, x in parameters.items()}
        return {"model": type(model)(**values)} | {name: x[i] for name, x in options.items()}

    spec = _first_spec(arguments, options, lambda: at(0), shape)
    k, is_done = len(spec.unknowns), np.zeros(len(times), bool)
    found = Information(
        np.empty((len(times), k, k)),
        spec.unknowns,
        np.empty(len(times)),
        np.full(len(times), EXACT.name, _NAME),
        np.empty((len(times), n, k, k)) if gradient else None,
    )
    if spec.is_exact_pure_birth:
        p, x0 = (np.broadcast_to(options.get(o, getattr(spec, o)), len(times)) for o in ("p", "x0"))
        is_done = _fill_small(found, parameters["lam"], times, p, x0, spec.rtol)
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


def _quantity(name: str) -> Quantity:
    quantity = options_of(InformationSpec)[name].check
    assert isinstance(quantity, Quantity)
    return quantity


def _first_spec(
    arguments: Mapping[str, Any],
    arrays: Collection[str],
    first: Callable[[], Mapping[str, Any]],
    shape: tuple[int, ...],
) -> InformationSpec:
    """The specification of the first element, which checks the options and names the unknowns.

    Harmless values stand in for those of an empty array. They also show whether a fault lies with
    the first element, or with the options.
    """

    def with_harmless_values() -> InformationSpec:
        model = arguments["model"]
        values = {
            q.name: q.high if q.whole else np.clip(0.5, q.low, q.high)
            for q in model.form(model.values)
        }
        options = {name: 1.0 if name == "x0" else 0.5 for name in arrays}
        return InformationSpec.from_arguments(
            {**arguments, **options, "model": type(model)(**values)}
        )

    if 0 in shape:
        return with_harmless_values()
    try:
        return InformationSpec.from_arguments({**arguments, **first()})
    except InputError as error:
        fault = error
    with suppress(InputError):
        with_harmless_values()
        fault = _placed(fault, 0, shape)
    raise fault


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


def _fill_small(
    out: Information, lam: Floats, times: Floats, p: Floats, x0: Floats, rtol: float
) -> Any:
    """Compute the small problems of pure birth together, and say which those were."""
    gradient = out.gradient is not None
    with np.errstate(over="ignore"):
        is_small = are_small(lam, times.max(axis=1), p, x0, times.shape[1], gradient)
    rows = np.flatnonzero(is_small)
    for i in np.split(rows, range(_BATCH, len(rows), _BATCH)) if len(rows) else ():
        order = times[i].argsort(axis=1, kind="stable")
        found = small_information(lam[i], times[i[:, None], order], p[i], x0[i], rtol, gradient)
        out.matrix[i, 0, 0], out.error[i] = found.values, found.errors
        if out.gradient is not None:
            out.gradient[i[:, None], order, 0, 0] = found.gradients
        is_small[i] = is_accurate(found.values, found.errors, rtol)
    return is_small
