"""A user's own model, from two rate functions."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from engine.errors import InputError
from engine.models.base import CEILING, Model
from engine.quantities import Quantity

Rate = Callable[..., Any]
_RESERVED = {
    "n",
    "p",
    "x0",
    "t_max",
    "status",
    "seconds",
    "value",
    "error",
    "times",
    "visit",
    "method",
    "matrix",
}
_STEP, _LEAST_SCALE = 1e-3, 1e-4


def custom_model(birth: Rate, death: Rate, name: str = "custom") -> type[Model]:
    """A kind of model, to be called with its parameters' values like any other.

    Each function takes the size z and then the parameters that it needs, by any names, and
    returns the whole population's rate. It may work on arrays or on single numbers. Parameters
    are 0 or more; one named `ceiling` bounds the population.
    """
    birth_rate, death_rate = _Rate(birth, "birth"), _Rate(death, "death")
    names = list(dict.fromkeys(birth_rate.names + death_rate.names))
    if taken := _RESERVED.intersection(names):
        raise InputError(f"a parameter cannot be named {min(taken)!r}. Give it another name.")
    if set(names) <= {CEILING.name}:
        raise InputError("the rate functions have no parameter. Write them like birth(z, lam).")
    members = {
        "name": name,
        "quantities": tuple(
            CEILING if n == CEILING.name else Quantity(n, f"the parameter {n}") for n in names
        ),
        "rates": staticmethod(
            lambda _z, **values: (birth_rate(_z, values), death_rate(_z, values))
        ),
    }
    return type(name, (Model,), members)


class _Rate:
    """Lets any function take arrays, and carry a complex step by finite differences."""

    def __init__(self, function: Rate, role: str) -> None:
        if not callable(function):
            raise InputError(
                f"{role} is {function!r}, but it must be a function like {role}(z, lam)."
            )
        self._function, self._role = function, role
        self.names = list(inspect.signature(function).parameters)[1:]

    def __call__(self, z: Any, values: dict[str, Any]) -> Any:
        arguments = np.broadcast_arrays(z, *(values[name] for name in self.names))
        real = [argument.real.astype(float) for argument in arguments]
        rate = here = self._evaluate(real)
        for i, argument in enumerate(arguments):
            if np.iscomplexobj(argument):
                # Forward differences of fourth order never leave the values that are allowed.
                # A tiny size is stepped as 0 is, or immigration would swamp its slope.
                is_tiny = real[i] == 0 if i else np.abs(real[i]) < _LEAST_SCALE
                step = _STEP * np.where(is_tiny, _LEAST_SCALE, real[i])
                ahead = (
                    self._evaluate([*real[:i], real[i] + k * step, *real[i + 1 :]])
                    for k in (1, 2, 3, 4)
                )
                rise = sum(
                    w * (f - here) for w, f in zip((4, -3, 4 / 3, -1 / 4), ahead, strict=True)
                )
                rate = rate + 1j * argument.imag * rise / step
        return rate

    def _evaluate(self, arguments: list[Any]) -> Any:
        try:
            try:
                return np.asarray(self._function(*arguments), float)
            except (TypeError, ValueError):
                return np.vectorize(self._function, otypes=[float])(*arguments)
        except Exception as error:
            raise InputError(
                f"the {self._role} function raised {type(error).__name__}: {error}"
            ) from error
