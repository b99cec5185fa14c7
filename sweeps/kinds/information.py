"""What the kinds that compute Fisher information share."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BeforeValidator

from engine import Design, Information, Loss, PureBirth, optimal_design
from engine.arrays import Floats
from engine.design.criteria import CRITERIA
from engine.information.choice import METHODS
from engine.information.spec import unknowns_of
from engine.quantities import DEFAULT_RTOL, RTOL
from sweeps.kinds.base import Dimension, Kind, Result, Variable
from sweeps.schema import listed, number, one_of

ERROR = Variable("error", "absolute error of the Fisher information", time_power=2)
METHOD = Variable("method", "method that was used", flags=tuple(METHODS))


class Computed(Kind):
    """Has a method and an accuracy."""

    method: Annotated[str, one_of(["auto", *METHODS], "method")] = "auto"
    rtol: Annotated[float, number(RTOL)] = DEFAULT_RTOL

    def warm_up(self) -> None:
        """One small design by the same kernels."""
        if self.model == PureBirth.name and self.method != "diffusion":
            method = "recurrence" if self.method == "recurrence" else "exact"
            optimal_design(PureBirth(1.0), 2, p=0.5, rtol=1e-4, method=method)
        elif self.method != "diffusion":
            optimal_design(Loss(1.0, 1.0, 2), 1, p=0.5, known=["mu"], rtol=1e-4)

    def _scales_with_time(self) -> bool:
        return self.model == PureBirth.name


class Judged(Computed):
    """Has unknowns, and a criterion for their matrix."""

    criterion: Annotated[str, one_of(CRITERIA, "criterion")] = "D"
    known: Annotated[tuple[str, ...], BeforeValidator(listed)] = ()
    estimate_p: bool = False

    def _matrix_variables(self, given: Mapping[str, Floats | float], where: str) -> list[Variable]:
        """With one unknown, the value is the whole matrix."""
        unknowns = unknowns_of(
            self._model_class,
            self._model_values(given),
            [*map(self._model_class.spell, self.known)],
            self.estimate_p,
        )
        criterion = CRITERIA[self.criterion]
        is_plain = len(unknowns) == 1 and criterion.name != "A" and not criterion.robust
        meaning = "Fisher information" if is_plain else criterion.meaning
        sides = tuple(Dimension(side, "unknown parameter", unknowns) for side in ("row", "column"))
        return [
            Variable("value", meaning + where, time_power=-2 if criterion.name == "A" else 2),
            ERROR,
            METHOD,
            *([] if is_plain else [Variable("matrix", "Fisher information", sides, time_power=2)]),
        ]

    def _matrix_result(self, found: Information | Design) -> Result:
        method = list(METHODS).index(found.method)
        return {"error": found.error, "method": method, "matrix": found.matrix}

    def _options(self, *more: str) -> dict[str, Any]:
        return self.model_dump(include={"method", "rtol", "known", "estimate_p", *more})

    def _scales_with_time(self) -> bool:
        return super()._scales_with_time() and not self.estimate_p
