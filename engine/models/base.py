"""What every population model has."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from engine.arrays import Floats
from engine.errors import InputError, spelling
from engine.quantities import X0, Quantity

LAM = Quantity("lam", "the birth rate")
MU = Quantity("mu", "the death rate")
CEILING = Quantity("ceiling", "the largest possible population", 1, X0.high, whole=True)

# f(x + ih) = f(x) + ih f'(x) to the last bit, with no difference taken.
COMPLEX_STEP = 1e-100


class Model:
    """A birth-death process, with a value for each of its parameters.

    A subclass gives its `name`, its `quantities` and its `rates`. A quantity named `ceiling`
    bounds the population, and is always known. The values can be read as attributes.
    """

    name: ClassVar[str]
    quantities: ClassVar[tuple[Quantity, ...]]
    # Another set of quantities that describes the same model; see `natural`.
    other_quantities: ClassVar[tuple[Quantity, ...]] = ()

    @staticmethod
    def rates(z: Any, *args: Any, **kwargs: Any) -> tuple[Any, Any]:
        """The birth and death rates of populations of size z. Arguments may be complex arrays."""
        raise NotImplementedError

    def __init__(self, *ordered: float, **named: float) -> None:
        names = [quantity.name for quantity in self.quantities]
        given = dict(zip(names, ordered, strict=False))
        for word, value in named.items():
            given[self.spell(word)] = value
        if len(given) != len(ordered) + len(named):
            raise InputError(
                f"a parameter is given twice. Model {self.name} takes {', '.join(names)}."
            )
        self._values = {q.name: q.check(given[q.name]) for q in self.form(given)}

    @classmethod
    def spell(cls, word: str) -> str:
        """The name of the parameter that `word` means."""
        names = dict.fromkeys(q.name for q in cls.quantities + cls.other_quantities)
        return spelling(word, names, f"parameter of {cls.name}:")

    @classmethod
    def form(cls, given: Collection[str]) -> tuple[Quantity, ...]:
        """The set of quantities that these names make up."""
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
        """The arguments of `rates`, from values of either set of quantities."""
        return values

    @property
    def values(self) -> dict[str, float]:
        """Everything that was given, by name."""
        return dict(self._values)

    @property
    def parameters(self) -> dict[str, float]:
        """The values that can be estimated."""
        return {name: value for name, value in self._values.items() if name != CEILING.name}

    @property
    def largest(self) -> float:
        """The ceiling, or infinity."""
        return self._values.get(CEILING.name, np.inf)

    def replace(self, **values: float) -> Self:
        """The same model with some other values."""
        return type(self)(**(self._values | values))

    def rates_at(self, sizes: Any, changed: Mapping[str, Any] | None = None) -> tuple[Any, Any]:
        """Birth and death rates as arrays, unchecked, with arrays for the values in `changed`."""
        with np.errstate(all="ignore"):
            birth, death = self.rates(sizes, **self.natural({**self._values, **(changed or {})}))
        birth, death, _ = np.broadcast_arrays(birth, death, sizes)
        return birth, death

    def rate_table(self, sizes: Floats, unknowns: Sequence[str] = ()) -> tuple[Floats, Floats]:
        """Checked birth and death rates at whole sizes; later rows are their derivatives."""
        rows = [self.rates_at(sizes)]
        for name in unknowns:
            step = {name: self._values[name] + 1j * COMPLEX_STEP} if name in self._values else {}
            birth, death = self.rates_at(sizes, step)
            rows.append((birth.imag / COMPLEX_STEP, death.imag / COMPLEX_STEP))
        births, deaths = (np.array(table, float) for table in zip(*rows, strict=True))
        births[:, sizes >= self.largest] = deaths[:, sizes == 0] = 0
        for word, table in (("birth", births), ("death", deaths)):
            if (bad := ~np.isfinite(table).all(axis=0) | (table[0] < 0)).any():
                raise InputError(
                    f"the {word} rate of {self!r} at size {sizes[bad][0]:g} is "
                    f"{table[0, bad][0]:g}. Rates must be 0 or more, and finite with their slopes."
                )
        return births, deaths

    def is_stuck_at(self, size: float) -> bool:
        """Whether a population of this size is extinct for good."""
        return size == 0 and not self.rate_table(np.zeros(1))[0].any()

    def check_start(self, x0: object) -> int:
        """x0, if the population can start there."""
        size = X0.check(x0)
        if size > self.largest:
            raise InputError(f"x0 is {size:g}, above the ceiling of {self.largest:g}. Lower it.")
        if self.is_stuck_at(size):
            raise InputError(
                f"x0 is 0, but nothing is born from 0 in model {self.name}. Give 1 or more."
            )
        return int(size)

    def __getattr__(self, name: str) -> float:
        if name in vars(self).get("_values", ()):
            return self._values[name]
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self._values == other._values

    def __hash__(self) -> int:
        return hash((self.name, *self._values.items()))

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={value:.12g}" for name, value in self._values.items())
        return f"{type(self).__name__}({listed})"
