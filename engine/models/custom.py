"""A user's own model, from two rate functions."""

import copyreg
import inspect
import pickle
import uuid
import weakref
from collections.abc import Callable, MutableMapping
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from popdesign.engine.errors import InputError
from popdesign.engine.models.base import CEILING, Model
from popdesign.engine.quantities import Quantity

Rate = Callable[..., Any]
# Sweep files and results already use these names.
_SETTINGS = {"n", "p", "x0", "t_max", "method"}
_RESULTS = {"status", "seconds", "value", "error", "times", "visit", "matrix", "cautions"}
# The relative step of a fourth-order difference. Its truncation and rounding errors balance near
# the fifth root of the machine epsilon, which is 7e-4.
_STEP = 1e-3
# The step at 0 is relative to this. It is a compromise: a smaller step loses digits beside a
# constant term, and a larger one feels the curvature. Both sides are checked by
# test_neither_crowding_nor_immigration_enters_the_growth_rate.
_LEAST_SCALE = 1e-4
_WEIGHTS = (4, -3, 4 / 3, -1 / 4)  # of the forward differences over 1, 2, 3 and 4 steps


def custom_model(birth: Rate, death: Rate, name: str = "custom") -> type[Model]:
    """Make a class of model from your own birth and death rates.

    Each function takes the size z, and then the parameters that it needs, by any names. It returns
    the rate of the whole population, and may work on arrays or on single numbers. A name that both
    functions use is one parameter. Parameters are 0 or more, and one named `ceiling` bounds the
    population. Derivatives are taken by finite differences. The model can be pickled, with its
    functions, and so can its fits and designs.

    Args:
        birth: The birth rate, as a function such as `birth(z, lam)`.
        death: The death rate, as a function such as `death(z, mu)`.
        name: The model's name in messages.

    Returns:
        A subclass of `Model`. Call it with the parameters' values, or give it to `fit`.

    Raises:
        InputError: If a rate is not a function, if there is no parameter to estimate, or if a
            parameter has a reserved name such as `p`, `n` or `x0`.

    Examples:
        >>> import popdesign
        >>> def birth(z, lam, threshold):
        ...     return lam * z * z / (threshold + z)
        >>> Allee = popdesign.custom_model(birth, lambda z, mu: mu * z, name="Allee")
        >>> model = Allee(lam=1, threshold=6, mu=0.5)
        >>> model
        Allee(lam=1, threshold=6, mu=0.5)
        >>> [float(rate) for rate in model.rates_at(2)]
        [0.5, 1.0]
    """
    return _model_class(birth, death, name, uuid.uuid4().hex)


class _CustomModelType(type):
    """The type of the classes that `custom_model` makes, which pickle cannot find by name."""

    made_of: tuple[Rate, Rate, str, str]


def _reduce(model: _CustomModelType) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """cloudpickle also takes lambdas, and the functions of a script or a notebook."""
    import cloudpickle

    birth, death, name, key = model.made_of
    try:
        return _unpickled, (cloudpickle.dumps((birth, death)), name, key)
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise pickle.PicklingError(
            f"model {name} cannot be pickled, because its rate functions use something that "
            f"cannot be ({error}). Let them use only numbers, arrays and functions."
        ) from None


def _unpickled(functions: bytes, name: str, key: str) -> type[Model]:
    """A process has one class for each model, so that its instances stay equal."""
    if (model := _CLASSES.get(key)) is None:
        birth, death = pickle.loads(functions)
        model = _model_class(birth, death, name, key)
    return model


copyreg.pickle(_CustomModelType, _reduce)
_CLASSES: MutableMapping[str, type[Model]] = weakref.WeakValueDictionary()


def _model_class(birth: Rate, death: Rate, name: str, key: str) -> type[Model]:
    birth_rate, death_rate = _Rate(birth, "birth"), _Rate(death, "death")
    names = list(dict.fromkeys(birth_rate.names + death_rate.names))
    if taken := (_SETTINGS | _RESULTS).intersection(names):
        raise InputError(f"a parameter cannot be named {min(taken)!r}. Give it another name.")
    if set(names) <= {CEILING.name}:
        raise InputError("the rate functions have no parameter. Write them like birth(z, lam).")
    own = [CEILING if n == CEILING.name else Quantity(n, f"the parameter {n}") for n in names]
    rates = staticmethod(lambda _z, **values: (birth_rate(_z, values), death_rate(_z, values)))
    members = {"name": name, "quantities": tuple(own), "rates": rates}
    made = _CustomModelType(name, (Model,), members | {"made_of": (birth, death, name, key)})
    return _CLASSES.setdefault(key, cast("type[Model]", made))


class _Rate:
    """A user's rate function, made to take arrays and to mimic a complex step by differences."""

    def __init__(self, function: Rate, role: str) -> None:
        if not callable(function):
            raise InputError(
                f"{role} is {function!r}, but it must be a function like {role}(z, lam)."
            )
        self._function, self._role = function, role
        self.names = list(inspect.signature(function).parameters)[1:]

    def __call__(self, z: Any, values: dict[str, ArrayLike]) -> Any:
        arguments = np.broadcast_arrays(z, *(values[name] for name in self.names))
        real = [argument.real.astype(float) for argument in arguments]
        rate = here = self._evaluate(real)
        for i, argument in enumerate(arguments):
            if np.iscomplexobj(argument):
                # Forward differences never make an argument negative.
                # A tiny size is stepped as 0 is, or immigration would swamp its derivative.
                is_tiny = real[i] == 0 if i else np.abs(real[i]) < _LEAST_SCALE
                step = _STEP * np.where(is_tiny, _LEAST_SCALE, real[i])
                rise = sum(
                    w * (self._evaluate([*real[:i], real[i] + k * step, *real[i + 1 :]]) - here)
                    for k, w in enumerate(_WEIGHTS, 1)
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
