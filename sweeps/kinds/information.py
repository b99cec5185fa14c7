"""What the kinds that compute Fisher information share."""

from collections.abc import Mapping
from typing import Any, Self, TypeVar

import numpy as np
from pydantic import ValidationError, model_validator

from engine import InputError, Loss, PureBirth
from engine.arrays import Floats
from engine.design.optimal import design_for
from engine.design.spec import DesignSpec
from engine.information.base import Experiment
from engine.information.choice import choose_method
from engine.information.evaluation import information_for
from engine.information.spec import InformationSpec, unknowns_of
from engine.options import ESTIMABLE, Spec, Topic, options_of, select
from sweeps.kinds.base import AXIS_OPTIONS, Cell, Counted, Kind, Variable
from sweeps.kinds.codes import CAUTION_MASKS, METHOD_CODES, method_variable
from sweeps.models import is_model_file
from sweeps.options import argument, spelt_interest, with_options

SomeSpec = TypeVar("SomeSpec", bound=Spec)

ERROR = Variable("error", "absolute error of the Fisher information", time_power=2)
CAUTIONS = Variable("cautions", "cautions about accuracy", masks=tuple(map(str, CAUTION_MASKS)))


@with_options(select(InformationSpec, only=("method", "rtol")))
class InformationKind(Kind):
    """A kind that computes the information, by some method and to some accuracy."""

    method: str

    @property
    def is_pure_birth(self) -> bool:
        """Whether its cells are the problem for which pure birth has methods of its own."""
        return self.model == PureBirth.name

    def warm_up(self) -> None:
        """Solve one small design by the same kernels."""
        if self.method == "diffusion":
            return
        if self.model == PureBirth.name:
            method = "recurrence" if self.method == "recurrence" else "exact"
            design_for(DesignSpec(model=PureBirth(1.0), n=2, p=0.5, rtol=1e-4, method=method))
        if not self.is_pure_birth:
            spec = InformationSpec(model=Loss(1.0, 1.0, 8), p=0.5, rtol=1e-3)
            information_for(spec, np.arange(1.0, 4.0), gradient=True)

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
        return self.model == PureBirth.name and not any(sets_a_scale) and not is_mixed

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

    @model_validator(mode="after")
    def _interest_is_unknown(self) -> Self:
        """A model file is not run here, so its names are checked with the cells."""
        if is_model_file(self.model):
            return self
        for place, words in self._interests().items():
            try:
                self._check_interest(words)
            except InputError as error:
                raise ValidationError.from_exception_data(
                    self.name,
                    [
                        {
                            "type": "value_error",
                            "loc": place,
                            "input": words,
                            "ctx": {"error": error},
                        }
                    ],
                ) from None
        return self

    def normalised(self) -> Self:
        """`estimate: [p]` is kept as `estimate_p`, which is what earlier stores say."""
        others = tuple(name for name in self.estimate if name != "p")
        changes = {"estimate": others, "estimate_p": "p" in self._further}
        return super().normalised().model_copy(update=changes)

    @property
    def is_pure_birth(self) -> bool:
        """That needs binomial counts from a fixed size, and no other unknown."""
        is_usual = (self.initial, self.observation) == (Spec.initial, Spec.observation)
        return super().is_pure_birth and is_usual and not self._further

    def supposed(self, cell: Mapping[str, Any]) -> Mapping[str, Any]:
        """The cell, with a value for each parameter of the model."""
        return cell

    def experiment(self, cell: Cell, end: float) -> Experiment:
        """What a cell counts, up to this time."""
        return self._spec(InformationSpec, self.supposed(cell)).experiment(end)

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
        return {*self.estimate, *["p"] * self.estimate_p}

    def _spec(self, spec: type[SomeSpec], cell: Cell, **changes: Any) -> SomeSpec:
        return super()._spec(spec, cell, **{"dispersion": self._dispersion(cell)} | changes)

    def _unknowns(self, given: Mapping[str, Any]) -> tuple[str, ...]:
        model = self._model_class
        known = options_of(InformationSpec)["known"].normalise(self.known, model)
        return unknowns_of(model, self._model_values(given), known, self._further)

    def _information_seconds(self, cell: Cell, times: Floats) -> float:
        spec = self._spec(InformationSpec, cell)
        return choose_method(spec.method, spec.experiment(times[-1]), times, spec.rtol).seconds

    def _scales_with_time(self) -> bool:
        return super()._scales_with_time() and not self._further
