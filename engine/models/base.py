"""What every population model has."""

import copy
import inspect
from collections.abc import Collection, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from popdesign.engine.arrays import Floats
from popdesign.engine.errors import InputError, spelling
from popdesign.engine.quantities import X0, Quantity, is_array, is_labelled

LAM = Quantity("lam", "the birth rate")
MU = Quantity("mu", "the death rate")
CEILING = Quantity("ceiling", "the largest possible population", 1, X0.high, whole=True)

# Complex-step differentiation: f(x + ih) = f(x) + ih f'(x) + O(h²), with no difference taken. Any
# h will do whose square is lost in rounding, and which does not underflow.
COMPLEX_STEP = 1e-100

# A birth rate and a death rate. Each is a number or an array, and may be complex.
Rates = tuple[Any, Any]


class _Signature:
    """Shows a model's own parameters to `help` and to completion in notebooks."""

    def __get__(self, _: object, model: "type[Model]") -> inspect.Signature:
        ordered, named = inspect.signature(lambda *ordered, **named: None).parameters.values()
        own = (inspect.Parameter(n, named.KEYWORD_ONLY, default=self) for n in _names(model))
        return inspect.Signature([ordered, *own, named])

    def __repr__(self) -> str:
        return "..."


def _names(model: "type[Model]") -> list[str]:
    return list(dict.fromkeys(q.name for q in model.quantities + model.other_quantities))


def _shown(value: Any) -> str:
    return (
        np.array2string(value, separator=", ", threshold=8) if is_array(value) else f"{value:.12g}"
    )


class Model:
    """A birth-death process, with a value for each of its parameters.

    A population of size z grows by one at the birth rate, and shrinks by one at the death rate.
    This is the base class of `Linear`, `Ricker` and the other models. Give a model its values in
    order or by name, and read them back as attributes. A parameter named `ceiling` bounds the
    population, and is never estimated. For `fisher_information` alone, values may be arrays.

    `custom_model` is the simplest way to make a model of your own. A subclass is faster, and has
    exact derivatives. It sets `name` and `quantities`, and defines `rates`. Derivatives are taken
    by complex steps, so `rates` must accept complex arrays: use arithmetic and numpy's functions,
    but not `abs`, `if` or the `math` module.

    Args:
        ordered: The parameters' values, in the order of `quantities`.
        named: The parameters' values, by name.

    Attributes:
        name: The model's name in messages, commands and sweep files.
        quantities: The name, meaning and allowed range of each parameter.
        other_quantities: A second parameterisation, if there is one. `natural` converts it.
        is_branching: Whether both rates are proportional to the size, so that individuals live
            and breed independently. Such a model has exact shortcuts.
        is_logistic: Whether the rates are those of `SIS`, or of a special case of it. The moment
            equations then have a closed form.
        is_pure_birth: Whether the rates are those of `PureBirth`, which has methods of its own.

    Raises:
        InputError: If a parameter is missing, unknown, given twice or out of its range.

    Examples:
        >>> from popdesign import Model, Quantity
        >>> class Fighting(Model):
        ...     name = "fighting"
        ...     quantities = (Quantity("lam", "the birth rate"), Quantity("b", "the fighting rate"))
        ...
        ...     @staticmethod
        ...     def rates(z, lam, b):
        ...         return lam * z, b * z**2
        >>> model = Fighting(lam=2, b=0.25)
        >>> model.b
        0.25
        >>> [float(rate) for rate in model.rates_at(10)]
        [20.0, 25.0]
    """

    name: ClassVar[str]
    quantities: ClassVar[tuple[Quantity, ...]] = ()
    other_quantities: ClassVar[tuple[Quantity, ...]] = ()
    is_branching: ClassVar[bool] = False
    is_logistic: ClassVar[bool] = False
    is_pure_birth: ClassVar[bool] = False
    __signature__ = _Signature()

    def __init_subclass__(cls) -> None:
        """A model with other rates or parameters does not inherit the shortcuts of its parent."""
        source = next(c for c in cls.__mro__ if vars(c).keys() & {"rates", "quantities"})
        for trait in ("is_branching", "is_logistic", "is_pure_birth"):
            if trait not in vars(cls):
                setattr(cls, trait, vars(source).get(trait, False))

    @staticmethod
    def rates(z: Any, *args: Any, **kwargs: Any) -> Rates:
        """The birth and death rates of a whole population, for any values of the parameters.

        Args:
            z: The population's size. Like the parameters, it may be a complex array.
            *args: The parameters in `quantities`, in order.
            **kwargs: The same parameters, by name.

        Returns:
            The birth rate and the death rate.
        """
        raise NotImplementedError

    def __init__(self, *ordered: ArrayLike, **named: ArrayLike) -> None:
        names = [quantity.name for quantity in self.quantities]
        given = dict(zip(names, ordered, strict=False))
        for word, value in named.items():
            given[word if word in names else self.spell(word)] = value
        if len(given) != len(ordered) + len(named):
            raise InputError(
                f"a parameter is given twice. Model {self.name} takes {', '.join(names)}."
            )
        self._given: dict[str, Any] = {
            q.name: q.check_each(x) if is_array(x := given[q.name]) else q.check(x)
            for q in self.form(given)
        }
        self._has_arrays = any(type(x) is not float for x in self._given.values())
        self._labelled = {name: copy.deepcopy(x) for name, x in given.items() if is_labelled(x)}

    @property
    def _values(self) -> dict[str, float]:
        """Arrays would broadcast with sizes, so whatever works on a single model refuses them."""
        if self._has_arrays:
            raise InputError(
                f"model {self.name} was given an array of values, which only fisher_information "
                "takes. Give one value for each parameter, or run a sweep."
            )
        return self._given

    @classmethod
    def spell(cls, word: str) -> str:
        """The name of the parameter that a word means.

        Args:
            word: A name in any letter case, or an alias such as 'lambda'.

        Returns:
            The parameter's own name.

        Raises:
            InputError: If the model has no such parameter.

        Examples:
            >>> import popdesign
            >>> popdesign.Linear.spell("Lambda")
            'lam'
        """
        return spelling(word, _names(cls), f"parameter of {cls.name}:")

    @classmethod
    def form(cls, given: Collection[str]) -> tuple[Quantity, ...]:
        """The parameterisation that some names make up.

        Args:
            given: The names of parameters, in any order.

        Returns:
            Either `quantities` or `other_quantities`.

        Raises:
            InputError: If the names match neither.

        Examples:
            >>> import popdesign
            >>> [quantity.name for quantity in popdesign.Linear.form(["rho", "alpha"])]
            ['alpha', 'rho']
        """
        forms = [form for form in (cls.quantities, cls.other_quantities) if form]
        for form in forms:
            if {quantity.name for quantity in form} == set(given):
                return form
        needs = "; or else ".join(", ".join(q.name for q in form) for form in forms)
        raise InputError(
            f"model {cls.name} needs {needs}. It was given {', '.join(given) or 'none'}."
        )

    @classmethod
    def natural(cls, values: Mapping[str, Any]) -> Mapping[str, Any]:
        """Convert values in either parameterisation to the arguments of `rates`.

        Args:
            values: The parameters' values, by name.

        Returns:
            The values of the parameters in `quantities`, by name.

        Examples:
            >>> import popdesign
            >>> popdesign.Linear.natural({"alpha": 1, "rho": 0.5})
            {'lam': 2.0, 'mu': 1.0}
        """
        return values

    @property
    def values(self) -> dict[str, float]:
        """The value of every parameter by name, in the parameterisation that was given."""
        return dict(self._given)

    @property
    def parameters(self) -> dict[str, float]:
        """The values that can be estimated, by name. These are all but the ceiling."""
        return {name: value for name, value in self._values.items() if name != CEILING.name}

    @property
    def largest(self) -> float:
        """The largest possible size, which is the ceiling, or infinity if there is none."""
        return self._values.get(CEILING.name, np.inf)

    def replace(self, **values: ArrayLike) -> Self:
        """Copy the model, with some values changed.

        Args:
            **values: The new values, by name.

        Returns:
            A new model of the same class.

        Examples:
            >>> import popdesign
            >>> popdesign.Linear(lam=2, mu=1).replace(mu=0.5)
            Linear(lam=2, mu=0.5)
        """
        return type(self)(**(self._given | self._labelled | values))

    def rates_at(self, sizes: Any, changed: Mapping[str, Any] | None = None) -> Rates:
        """The birth and death rates at some sizes, without the checks of `rate_table`.

        Args:
            sizes: A size or an array of sizes. They need not be whole numbers.
            changed: Values to use in place of the model's own. Arrays broadcast with `sizes`.

        Returns:
            An array of birth rates, and one of death rates.

        Examples:
            >>> import popdesign
            >>> birth, death = popdesign.Linear(lam=2, mu=1).rates_at(10, {"mu": 0.5})
            >>> float(birth), float(death)
            (20.0, 5.0)
        """
        sizes = np.asarray(sizes)  # Python's own floats would raise an error where they overflow.
        with np.errstate(all="ignore"):
            birth, death = self.rates(sizes, **self.natural({**self._values, **(changed or {})}))
        birth, death, _ = np.broadcast_arrays(birth, death, sizes)
        return birth, death

    def rate_table(self, sizes: Floats, unknowns: Sequence[str] = ()) -> tuple[Floats, Floats]:
        """The birth and death rates at whole sizes, and their derivatives.

        There are no deaths at size 0, and no births at the ceiling.

        Args:
            sizes: An array of sizes.
            unknowns: The parameters in which to differentiate.

        Returns:
            An array for births and one for deaths, each with a column for each size. The first
            row holds the rates, and each later row their derivatives in one of the unknowns.

        Raises:
            InputError: If a rate is negative, or a rate or a derivative is not finite.

        Examples:
            >>> import popdesign
            >>> import numpy as np
            >>> births, deaths = popdesign.Linear(lam=2, mu=1).rate_table(np.arange(3.0), ["lam"])
            >>> births.round(6).tolist()
            [[0.0, 2.0, 4.0], [0.0, 1.0, 2.0]]
        """
        values, tables = self._values, np.zeros((2, 1 + len(unknowns), len(sizes)))
        births, deaths = tables
        with np.errstate(all="ignore"):
            births[0], deaths[0] = self.rates(sizes, **self.natural(values))
            for row, name in enumerate(unknowns, 1):
                if name in values:
                    stepped = values | {name: values[name] + 1j * COMPLEX_STEP}
                    birth, death = self.rates(sizes, **self.natural(stepped))
                    births[row], deaths[row] = np.imag(birth), np.imag(death)
            tables[:, 1:] /= COMPLEX_STEP
        np.copyto(deaths, 0, where=sizes == 0)
        if self.largest < np.inf:
            np.copyto(births, 0, where=sizes >= self.largest)
        if not np.isfinite(tables).all() or tables[:, 0].min(initial=0) < 0:
            is_bad = ~np.isfinite(tables).all(axis=1) | (tables[:, 0] < 0)
            side, at = np.argwhere(is_bad)[0]
            raise InputError(
                f"the {('birth', 'death')[side]} rate of {self!r} at size {sizes[at]:g} is "
                f"{tables[side, 0, at]:g}. Rates must be 0 or more, and they and their "
                "derivatives must be finite."
            )
        return births, deaths

    def is_stuck_at(self, size: float) -> bool:
        """Whether a population of some size is extinct for good.

        Args:
            size: The population's size.

        Returns:
            True if the size is 0, and 0 is an absorbing state.

        Examples:
            >>> import popdesign
            >>> popdesign.Linear(lam=2, mu=1).is_stuck_at(0)
            True
            >>> popdesign.Migration(lam=2, mu=1, a=0.5).is_stuck_at(0)
            False
        """
        return size == 0 and not self.rate_table(np.zeros(1))[0].any()

    def check_start(self, x0: object) -> int:
        """Check that a population can start at some size.

        Args:
            x0: The size at time 0.

        Returns:
            The size, as an integer.

        Raises:
            InputError: If it is no whole number, is above the ceiling, or is extinct for good.

        Examples:
            >>> import popdesign
            >>> popdesign.SIS(lam=4, mu=0.5, ceiling=55).check_start(2.0)
            2
        """
        size = X0.check(x0)
        if size > self.largest:
            raise InputError(f"x0 is {size:g}, above the ceiling of {self.largest:g}. Lower it.")
        if self.is_stuck_at(size):
            raise InputError(
                f"x0 is 0, but nothing is born from 0 in model {self.name}. Give 1 or more."
            )
        return int(size)

    def __getattr__(self, name: str) -> float:
        if name in vars(self).get("_given", ()):
            return self._given[name]  # type: ignore[no-any-return]
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    @property
    def _key(self) -> tuple[object, ...]:
        items = self._given.items()
        return tuple((n, x.shape, x.tobytes()) if is_array(x) else (n, x) for n, x in items)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self._key == other._key

    def __hash__(self) -> int:
        return hash((self.name, self._key))

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={_shown(value)}" for name, value in self._given.items())
        return f"{type(self).__name__}({listed})"


def given_arrays(model: Model) -> dict[str, Any]:
    """Those of a model's values that are arrays, with any labels that they came with."""
    if not model._has_arrays:  # noqa: SLF001
        return {}
    return {name: x for name, x in model.values.items() if is_array(x)} | model._labelled  # noqa: SLF001


def unchecked(model: Model, values: Mapping[str, float]) -> Model:
    """A copy with other values, which may be out of range, as a covariate that it takes may be."""
    other = copy.copy(model)
    other._given = model.values | dict(values)  # noqa: SLF001
    return other
