"""What a kind of sweep declares. The pipeline knows kinds through this alone."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import BeforeValidator, Field

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.design.drops.brackets import Wanted
from popdesign.engine.design.spec import DesignSpec
from popdesign.engine.models import MODELS
from popdesign.engine.models.base import Model
from popdesign.engine.models.logistic import PureBirth
from popdesign.engine.observation import COUNT_DISTRIBUTIONS, DISPERSION, INITIAL_SIZES, MEAN_X0
from popdesign.engine.options import Spec, select
from popdesign.engine.quantities import T_MAX, X0, N, P, Quantity
from popdesign.sweeps import models
from popdesign.sweeps.models import ModelFile, ProbedRates
from popdesign.sweeps.options import normalised, with_options
from popdesign.sweeps.schema import Settings

# A number for each axis, or a label for a setting that the grid varies.
Cell = Mapping[str, Any]
# The same for many cells; or the values that each axis has.
Axes = Mapping[str, NDArray[Any]]
# The value of each variable, or what a probe or a trial found, by name.
Result = dict[str, ArrayLike]

# The settings that can be axes, with their meanings.
VARIABLE_SETTINGS = {
    "method": "method",
    "criterion": "criterion",
    "priors": "set of priors",
    "schedule": "schedule",
    "initial": "distribution of the initial size",
    "observation": "distribution of a count",
}
# The settings that come from reading a model file, and what to say of a store that has others.
MODEL_FILE_SETTINGS = {
    "model_source": "another version of the model's file",
    "model_helpers": "another version of a file that the model imports",
    "model_rates": "other rates, so the model, or something that it imports or reads, has changed",
    "model_folder": "another folder",
}


class Axis(NamedTuple):
    """Something that a grid can vary. With a default, it is a dimension even if not given."""

    quantity: Quantity
    default: float | None = None
    required: bool = True


class Dimension(NamedTuple):
    """A dimension of a result that is no axis of the grid."""

    name: str
    long_name: str
    labels: Sequence[int] | Sequence[str]


class Variable(NamedTuple):
    """One result of each cell: a number, or an array that is padded with NaN."""

    name: str
    long_name: str
    dimensions: tuple[Dimension, ...] = ()
    time_power: int = 0  # stretching time by s multiplies it by s to this power
    flags: tuple[str, ...] = ()  # the meanings of 0, 1, ..., if it is a code
    is_count: bool = False  # it counts something, and a run reports the total
    is_derived: bool = False  # it comes from `Kind.derived`, and not from `compute`
    masks: tuple[str, ...] = ()  # the meanings of 1, 2, 4, ..., if it is a sum of bit flags


class Kind(Settings, ABC):
    """A kind of sweep. Its fields are the settings that stand beside `kind` in a sweep file."""

    name: ClassVar[str]

    model: Annotated[str, BeforeValidator(models.model_name)] = PureBirth.name
    # The parts of a `ModelFile`. They travel to the workers, and all but its folder into the store.
    # Stores before format 4 have only its source.
    model_source: str | None = None
    model_helpers: dict[str, str] = Field({})
    model_rates: ProbedRates | None = None
    model_folder: Path = Field(Path(), exclude=True)
    # For each setting that is an axis, the value that each of its labels stands for.
    varied: dict[str, dict[str, str | tuple[float, ...] | dict[str, str]]] = Field({})

    def at(self, cell: Cell) -> Self:
        """The settings of one cell. A method that takes a cell must be called on these."""
        if not self.varied:
            return self
        return self.model_copy(update={name: x[cell[name]] for name, x in self.varied.items()})

    def variants(self) -> list[Self]:
        """Settings that between them take every label."""
        first = {name: next(iter(values)) for name, values in self.varied.items()}
        others = (first | {name: x} for name in first for x in list(self.varied[name])[1:])
        return [self.at(labels) for labels in (first, *others)]

    def grouped(self, cells: Axes) -> Iterator[tuple[Self, Integers]]:
        """Each of the settings that some cells have, and the positions of those cells."""
        group = np.zeros(count_of(cells), np.int64)
        for name, values in self.varied.items():
            group = group * len(values) + np.unique(cells[name], return_inverse=True)[1]
        for rows in (np.flatnonzero(group == one) for one in np.unique(group)):
            yield self.at({name: cells[name][rows[0]] for name in self.varied}), rows

    def axes(self) -> list[Axis]:
        """What the grid may vary, in the order of the dataset's dimensions."""
        t_max, x0 = Axis(T_MAX, DesignSpec.t_max), Axis(X0, float(DesignSpec.x0))
        return [Axis(N), *self._model_axes(), Axis(P, DesignSpec.p), t_max, x0]

    @abstractmethod
    def variables(self, axes: Axes) -> list[Variable]:
        """The results, for a grid with these axes. The first is the one to summarise."""

    @abstractmethod
    def cost(self, cell: Cell) -> float:
        """Rough seconds. Raises InputError for a cell that is invalid or beyond the limits."""

    @abstractmethod
    def compute(self, task: Any, /) -> Result:
        """The variables of one cell, by name; or the findings of one probe or trial."""

    def compute_many(self, cells: Axes) -> dict[str, Floats] | None:
        """What `compute` gives for each of some cells, in rows; or None if they must go one by one.

        This is for cells so quick that a call for each would cost more than its work.
        """
        return None

    def derived(self, cells: Axes, values: Mapping[str, Floats]) -> dict[str, Floats]:
        """The variables that follow from the others, with a row for each of some done cells."""
        return {}

    def joined(self, other: Self) -> Self:
        """These settings, with room for the results of `other` where a store can hold both."""
        varied = {name: other.varied.get(name, {}) | own for name, own in self.varied.items()}
        return self.model_copy(update={"varied": varied})

    def with_model_file(self, file: ModelFile | None) -> Self:
        """These settings, with what was read from their model's file if it has one."""
        if file is None:
            return self
        parts = file.source, dict(file.helpers), file.rates, file.folder
        return self.model_copy(update=dict(zip(MODEL_FILE_SETTINGS, parts, strict=True)))

    def has_model_of(self, other: "Kind") -> bool:
        """Whether both have one model, as far as their records can tell. This runs no model."""
        if (self.model, self.model_source) != (other.model, other.model_source):
            return False
        if self.model_rates is None or other.model_rates is None:
            return True
        is_same_text = self.model_helpers == other.model_helpers
        return is_same_text and models.are_same_rates(self.model_rates, other.model_rates)

    def with_imports_of(self, other: Self) -> Self:
        """These stored settings, with `other`'s text for each file whose old imports had to go.

        Such a model is known by its rates, or else by computing some of its cells again.
        """
        rewritten = (n for n, text in self.model_helpers.items() if models.has_old_imports(text))
        helpers = {n: other.model_helpers[n] for n in rewritten if n in other.model_helpers}
        source = (other if models.has_old_imports(self.model_source or "") else self).model_source
        changes = {"model_source": source, "model_helpers": self.model_helpers | helpers}
        return self.model_copy(update=changes)

    @property
    def model_file(self) -> ModelFile | None:
        """The user's model file, unless the model is built in."""
        if self.model_source is None:
            return None
        helpers = tuple(self.model_helpers.items())
        return ModelFile(
            self.model, self.model_source, helpers, self.model_rates, self.model_folder
        )

    def normalised(self) -> Self:
        """These settings in their one spelling. A user's model file is run to learn its names."""
        return normalised(self, self._model_class)

    @property
    def tasks_per_cell(self) -> int:
        """About how many calls of `compute` a cell takes."""
        return 1

    def warm_up(self) -> None:
        """Load and compile what `compute` needs, so that no cell is charged for it."""

    def shared(self, cells: Axes) -> tuple[Axes, Floats]:
        """For each cell, one that gives its results, and by how much to stretch that one's time.

        Pure birth depends on lam and t_max only through their product.
        """
        if not self._scales_with_time():
            return dict(cells), np.ones(count_of(cells))
        stretch = cells["t_max"]
        products, position = np.unique(cells["lam"] * stretch, return_inverse=True)
        # 0.1 × 3 and 0.3 × 1 differ in the last bit.
        rounded = np.array([float(f"{product:.15g}") for product in products])
        return {**cells, "lam": rounded[position], "t_max": np.ones_like(stretch)}, stretch

    def _scales_with_time(self) -> bool:
        return False

    @property
    def _model_class(self) -> type[Model]:
        return models.model_from(file) if (file := self.model_file) else MODELS[self.model]

    def _model_axes(self) -> list[Axis]:
        usual, other = self._model_class.quantities, self._model_class.other_quantities
        needed = [q for q in usual if q in other or not other]
        return [Axis(q, required=q in needed) for q in dict.fromkeys(usual + other)]

    def _model_values(self, cell: Mapping[str, Any]) -> dict[str, Any]:
        quantities = self._model_class.quantities + self._model_class.other_quantities
        return {q.name: cell[q.name] for q in quantities if q.name in cell}

    def _model(self, cell: Cell) -> Model:
        return self._model_class(**self._model_values(cell))


@with_options(select(Spec, only=("initial", "observation")))
class Counted(Kind):
    """A kind that takes any distribution of the initial size, and of the counts."""

    initial: str
    observation: str

    def axes(self) -> list[Axis]:
        """A mean may be fractional, and negative binomial counts need a dispersion."""
        axes = super().axes()
        if any(INITIAL_SIZES[kind.initial].quantities for kind in self.variants()):
            axes = [a._replace(quantity=MEAN_X0) if a.quantity is X0 else a for a in axes]
        if DISPERSION.name not in (axis.quantity.name for axis in axes):
            is_needed = any(kind.has_dispersion for kind in self.variants())
            axes.append(Axis(DISPERSION, required=is_needed))
        return axes

    def _dispersion(self, cell: Cell) -> float | None:
        """A user's model may have a parameter of the same name, and other cells may need it."""
        if DISPERSION.name in self._model_values(cell):
            return None
        labels = self.varied.get("observation", ())
        if any(DISPERSION in COUNT_DISTRIBUTIONS[label].quantities for label in labels):
            return cell[DISPERSION.name] if self.has_dispersion else None
        return cell.get(DISPERSION.name)

    def _seed(self, cell: Cell, seed: int) -> int:
        """A dispersion that is only for other cells must not change this one's numbers."""
        if (
            self.varied
            and not self.has_dispersion
            and DISPERSION.name not in self._model_values(cell)
        ):
            cell = {name: value for name, value in cell.items() if name != DISPERSION.name}
        return seed_for(cell, seed)

    @property
    def has_dispersion(self) -> bool:
        """Whether the distribution of the counts has one."""
        return DISPERSION in COUNT_DISTRIBUTIONS[self.observation].quantities


class Search(Kind):
    """A kind whose cells take several probes. A probe is the cell with one more value."""

    probed: ClassVar[str]
    usual_probes: ClassVar[int]

    @property
    def tasks_per_cell(self) -> int:
        """The usual number of probes."""
        return self.usual_probes

    @abstractmethod
    def advance(self, cell: Cell, findings: Mapping[float, Result]) -> Wanted | Result:
        """The probes wanted next, or the cell's variables. JSON must not change `findings`."""


# The options of a design that a sweep file gives in its grid.
AXIS_OPTIONS = ("n", "p", "t_max", "x0", "dispersion")


def count_of(cells: Axes) -> int:
    """The number of cells, given one array for each axis."""
    return len(next(iter(cells.values())))


def visits(most: int) -> Dimension:
    """The dimension along which a schedule's times lie."""
    return Dimension("visit", "number of the count", range(1, most + 1))


def seed_for(cell: Cell, seed: int) -> int:
    """A cell's own seed, from its values and not its position, so that a grid can grow.

    Labels are left out, so a cell is the same whether a setting is an axis or not.
    """
    numbers = ((name, float(x)) for name, x in cell.items() if not isinstance(x, str))
    text = repr((seed, sorted(numbers)))
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:6])


def describe(cell: Cell) -> str:
    """A cell's values, for people."""
    return ", ".join(f"{n}={x if isinstance(x, str) else f'{x:.12g}'}" for n, x in cell.items())
