"""What the kinds that compute Fisher information share."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, Self, TypeVar

import numpy as np
from pydantic import model_validator

from popdesign.engine.arrays import Floats
from popdesign.engine.design.criteria import CRITERIA
from popdesign.engine.design.result import Design
from popdesign.engine.design.spec import DesignSpec
from popdesign.engine.errors import InputError
from popdesign.engine.information.base import Experiment, Structure
from popdesign.engine.information.choice import FALLBACKS, choose_method, preferred
from popdesign.engine.information.evaluation import information_for
from popdesign.engine.information.matrices import standard_errors
from popdesign.engine.information.result import Information
from popdesign.engine.information.spec import InformationSpec, unknowns_of
from popdesign.engine.models import Model
from popdesign.engine.models.growth import GROWTH_RATE, growth_depends_on, growth_gradient
from popdesign.engine.models.logistic import PureBirth
from popdesign.engine.observation import COUNT_DISTRIBUTIONS, INITIAL_SIZES
from popdesign.engine.options import ESTIMABLE, Spec, Topic, options_of, select
from popdesign.sweeps.kinds.base import (
    AXIS_OPTIONS,
    Axes,
    Cell,
    Counted,
    Dimension,
    Kind,
    Result,
    Variable,
)
from popdesign.sweeps.kinds.codes import (
    CAUTION_MASKS,
    METHOD_CODES,
    Mask,
    caution_flags,
    method_variable,
)
from popdesign.sweeps.models import is_model_file
from popdesign.sweeps.options import argument, spelt_interest, with_options
from popdesign.sweeps.schema import SettingError

SomeSpec = TypeVar("SomeSpec", bound=Spec)

ERROR = Variable("error", "absolute error of the Fisher information", time_power=2)
CAUTIONS = Variable("cautions", "cautions about accuracy", masks=tuple(map(str, CAUTION_MASKS)))
_STANDARD_ERROR = "standard_error"


@with_options(select(InformationSpec, only=("method", "rtol")))
class InformationKind(Kind):
    """A kind that computes the information, by some method and to some accuracy."""

    method: str

    @property
    def structure(self) -> Structure:
        """What decides which methods apply to its cells. A model file is not run for this."""
        model = Model if is_model_file(self.model) else self._model_class
        start, counts = (getattr(self, n, getattr(Spec, n)) for n in ("initial", "observation"))
        has_effects, is_noisy = (
            any(getattr(self, name, None) for name in names)
            for names in (("formula", "covariates"), ("environment", "heterogeneity"))
        )
        laws = INITIAL_SIZES[start], COUNT_DISTRIBUTIONS[counts]
        return Structure(model, *laws, self._further, has_effects, is_noisy)

    def warm_up(self) -> None:
        """Solve one small problem by the same kernels."""
        with suppress(InputError):  # the cells will say what the method refuses
            if model := preferred(self.method, self.structure).example:
                for method in dict.fromkeys(["auto", self.method]):
                    spec = InformationSpec(model=model, p=0.5, rtol=1e-3, method=method)
                    information_for(spec, np.arange(1.0, 4.0) / 3, gradient=True)

    def poses_same_problem(self, other: "InformationKind") -> bool:
        """Whether equal cells of both have the same optimal design, however it is computed."""
        return self.has_model_of(other) and self.problem_settings() == other.problem_settings()

    def problem_settings(self) -> list[object]:
        """Those that bear on the optimal design. Code that came with a store is not run."""
        kind = self if self.model_source else self.normalised()
        options = select(DesignSpec, without=AXIS_OPTIONS)
        posing = (o for o in options if o.topic not in (Topic.COMPUTATION, Topic.PLAN))
        settings = (getattr(kind, option.name, option.default) or None for option in posing)
        varied = {name: x for name, x in kind.varied.items() if name not in ("method", "schedule")}
        return [kind.model, kind.model_source, varied, *settings]

    def _spec(self, spec: type[SomeSpec], cell: Cell, **changes: Any) -> SomeSpec:
        """The specification that this kind's settings make with a cell's values."""
        fields = type(self).model_fields
        options = (option for name, option in options_of(spec).items() if name in fields)
        arguments = {option.name: argument(self, option) for option in options}
        arguments |= {name: cell[name] for name in AXIS_OPTIONS if name in cell}
        return spec.from_arguments(arguments | {"model": self._model(cell)} | changes)

    def _scales_with_time(self) -> bool:
        sets_a_scale = (getattr(self, o.name, None) for o in select(DesignSpec) if o.is_time)
        # A variable has one power of time, and criteria differ in theirs.
        is_mixed = "criterion" in self.varied or "priors" in self.varied
        is_free = not (any(sets_a_scale) or is_mixed or self._further or self.structure.has_effects)
        return self.model == PureBirth.name and is_free

    @property
    def _further(self) -> set[str]:
        """The unknowns that are not the model's own."""
        return set()

    @property
    def _method_variable(self) -> Variable:
        return Variable(method_variable(self.varied), "method that was used", flags=METHOD_CODES)


@with_options([*select(InformationSpec, without=AXIS_OPTIONS), *select(DesignSpec, ["criterion"])])
class CriterionKind(InformationKind, Counted):
    """A kind that also has unknowns, and a criterion for their matrix."""

    criterion: str
    known: tuple[str, ...]
    estimate_p: bool
    estimate: tuple[str, ...]
    interest: tuple[str, ...]
    seed: int
    coefficients: dict[str, float]
    covariates: dict[str, float | str]

    @model_validator(mode="after")
    def _interest_is_unknown(self) -> Self:
        """A model file is not run here, so its names are checked with the cells."""
        if is_model_file(self.model):
            return self
        for place, words in self._interests().items():
            try:
                self._check_interest(words)
            except InputError as error:
                raise SettingError(str(error), place) from None
        return self

    def normalised(self) -> Self:
        """`estimate: [p]` is kept as `estimate_p`, which is what earlier stores say."""
        others = tuple(name for name in self.estimate if name != "p")
        changes = {"estimate": others, "estimate_p": "p" in self._further}
        return super().normalised().model_copy(update=changes)

    def completed(self, cell: Mapping[str, Any]) -> Mapping[str, Any]:
        """The cell, with a value for each parameter of the model."""
        return cell

    def experiment(self, cell: Cell, end: float) -> Experiment:
        """What a cell counts, up to this time."""
        return self._spec(InformationSpec, self.completed(cell)).experiment(end)

    def _interests(self) -> dict[tuple[str, ...], tuple[str, ...]]:
        """Each setting of `interest`, by the keys that lead to it in the file."""
        return {("interest",): self.interest}

    def _check_interest(self, words: tuple[str, ...]) -> None:
        names = spelt_interest(words, self._model_class)
        own = self._model_values(dict.fromkeys(names))
        if lacking := [n for n in ESTIMABLE if n in names and n not in {*self._further, *own}]:
            fix = "estimate_p: true" if lacking[0] == "p" else f"estimate: [{lacking[0]}]"
            raise InputError(f"{lacking[0]} is of interest, but is not estimated. Add '{fix}'.")
        if known := set(names).intersection(self.normalised().known):
            raise InputError(f"{min(known)} is of interest, but is known. Remove it from one.")

    @property
    def _further(self) -> set[str]:
        return {*self.estimate, *["p"] * self.estimate_p, *self.coefficients}

    def _spec(self, spec: type[SomeSpec], cell: Cell, **changes: Any) -> SomeSpec:
        return super()._spec(spec, cell, **{"dispersion": self._dispersion(cell)} | changes)

    def _unknowns(self, given: Mapping[str, Any]) -> tuple[str, ...]:
        model = self._model_class
        known = options_of(InformationSpec)["known"].normalise(self.known, model)
        values, further = self._model_values(given), [*self._further.difference(self.coefficients)]
        known = (*known, *(name for name in self.covariates if name in values))
        return unknowns_of(model, values, known, [*further, *self.coefficients])

    def _information_seconds(self, cell: Cell, times: Floats) -> float:
        spec = self._spec(InformationSpec, cell)
        return choose_method(spec.method, spec.experiment(times[-1]), times, spec.rtol).seconds


class MatrixKind(CriterionKind):
    """Where the distributions vary, a cell estimates only the names that its own ones have."""

    def derived(self, cells: Axes, values: Mapping[str, Floats]) -> dict[str, Floats]:
        """The standard errors follow from the matrix, or from the value if that is the matrix."""
        matrices = values["matrix"] if "matrix" in values else values["value"][:, None, None]
        errors = np.empty((len(matrices), 0))
        for kind, rows in self.grouped(cells):
            found = kind.standard_errors({n: x[rows] for n, x in cells.items()}, matrices[rows])
            errors = errors if errors.size else np.empty((len(matrices), found.shape[1]))
            errors[rows] = found
            for method in FALLBACKS if kind.interest and kind.method == "auto" else ():
                is_used = values[self._method_variable.name][rows] == METHOD_CODES.index(method)
                for i in rows[is_used]:
                    cell = {name: x[i : i + 1].tolist()[0] for name, x in cells.items()}
                    errors[i, kind.unbounded_at(cell, method, values["times"][i])] = np.nan
        return {_STANDARD_ERROR: errors}

    def unbounded_at(self, cell: Cell, method: str, padded_times: Floats) -> Mask:
        """Which standard errors a fallback must not give."""
        times, cell = padded_times[~np.isnan(padded_times)], dict(self.completed(cell))
        without = self._spec(InformationSpec, cell).without_errors(method, times)
        return np.isin(_with_growth(self._unknowns(cell)), without)

    def standard_errors(self, cells: Axes, matrices: Floats) -> Floats:
        """A row for each of some cells, which all have these settings."""
        values = self._model_values(self.completed(cells))
        model = self._model({name: np.ravel(x)[0] for name, x in values.items()})
        unknowns = self._unknowns(values)
        own = [i for i, name in enumerate(unknowns) if name not in self._inapplicable]
        errors = np.full((len(matrices), len(unknowns) + 1), np.nan)
        names = [unknowns[i] for i in own]
        errors[:, [*own, -1]] = _errors_over(matrices[:, own][..., own], names, model, values)
        return errors[:, : len(_with_growth(unknowns))]

    @property
    def _inapplicable(self) -> set[str]:
        """The names to estimate that only the distributions of other cells have."""
        names = set[str]()
        for setting, laws in (("initial", INITIAL_SIZES), ("observation", COUNT_DISTRIBUTIONS)):
            own = laws[getattr(self, setting)].quantities
            others = (q for label in self.varied.get(setting, ()) for q in laws[label].quantities)
            names |= {quantity.name for quantity in others if quantity not in own}
        return names.intersection(self.estimate) if names else names

    def _spec(self, spec: type[SomeSpec], cell: Cell, **changes: Any) -> SomeSpec:
        if self.varied:
            changes["estimate"] = tuple(n for n in self.estimate if n not in self._inapplicable)
        return super()._spec(spec, cell, **changes)

    def _matrix_variables(self, given: Mapping[str, Any], where: str) -> list[Variable]:
        """The matrix is left out if it is the criterion."""
        unknowns, criterion = self._unknowns(given), CRITERIA[self.criterion]
        is_plain = len(unknowns) == 1 and criterion.power() == 1 and not criterion.robust
        is_plain &= not self.interest and "criterion" not in self.varied
        meaning = "Fisher information" if is_plain else criterion.meaning_for(self.interest)
        meaning = "value of the criterion" if "criterion" in self.varied else meaning
        sides = tuple(Dimension(side, "unknown parameter", unknowns) for side in ("row", "column"))
        each = Dimension("parameter", "unknown parameter, or growth rate", _with_growth(unknowns))
        return [
            Variable("value", meaning + where, time_power=2 * criterion.power()),
            ERROR,
            self._method_variable,
            CAUTIONS,
            *([] if is_plain else [Variable("matrix", "Fisher information", sides, time_power=2)]),
            Variable(
                _STANDARD_ERROR, "standard error from one population", (each,), -1, is_derived=True
            ),
        ]

    def _matrix_result(self, found: Information | Design, cell: Cell) -> Result:
        matrix = found.matrix
        if self.varied and self._inapplicable:
            unknowns = self._unknowns(self.completed(cell))
            own = [unknowns.index(name) for name in found.parameters]
            matrix = np.full((len(unknowns), len(unknowns)), np.nan)
            matrix[np.ix_(own, own)] = found.matrix
        return {
            ERROR.name: found.error,
            self._method_variable.name: METHOD_CODES.index(found.method),
            CAUTIONS.name: caution_flags(found.accuracy_cautions),
            "matrix": matrix,
        }


def _with_growth(unknowns: tuple[str, ...]) -> tuple[str, ...]:
    """A user's model may have a parameter of that name."""
    return tuple(dict.fromkeys([*unknowns, GROWTH_RATE]))


def _errors_over(
    matrices: Floats, unknowns: Sequence[str], model: Model, values: Mapping[str, Floats]
) -> Floats:
    """A row for each matrix: the standard error of each unknown, and then of the growth rate.

    `values` has the model's parameters for each matrix. The growth rate's is NaN where no unknown
    bears on it.
    """
    count, k = len(matrices), len(unknowns)
    combinations = np.tile(np.eye(k + 1, k), (count, 1, 1))
    has_growth = np.zeros(count, bool)
    with suppress(InputError):  # a user's rates need not be defined between whole sizes
        has_growth |= growth_depends_on(model, unknowns, values)
        gradients = np.broadcast_to(growth_gradient(model, unknowns, values).T, (count, k))
        combinations[has_growth, k] = gradients[has_growth]
    errors, is_finite = np.full((count, k + 1), np.nan), np.isfinite(matrices).all(axis=(1, 2))
    errors[is_finite] = standard_errors(matrices[is_finite], combinations[is_finite])
    errors[~has_growth, k] = np.nan
    return errors
