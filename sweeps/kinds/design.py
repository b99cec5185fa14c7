"""Kind `design`: the optimal times in each cell."""

from collections.abc import Mapping
from typing import Annotated, Any

from engine import optimal_design
from engine.arrays import Floats
from engine.design.criteria import CRITERIA
from engine.design.optimal import Problem
from engine.quantities import MIN_GAP, N
from sweeps.kinds.base import (
    P_AXIS,
    T_MAX_AXIS,
    X0_AXIS,
    Axis,
    Cell,
    Kind,
    Result,
    Variable,
    visits,
)
from sweeps.schema import number, one_of


class DesignKind(Kind):
    """Runs `optimal_design`."""

    name = "design"

    criterion: Annotated[str, one_of(CRITERIA, "criterion")] = "D"
    min_gap: Annotated[float, number(MIN_GAP)] | None = None

    def axes(self) -> list[Axis]:
        """n, the model's parameters, p, t_max and x0."""
        return [Axis(N), *self._model_axes(), P_AXIS, T_MAX_AXIS, X0_AXIS]

    def variables(self, axes: Mapping[str, Floats]) -> list[Variable]:
        """The criterion, the times, and how equal spacing compares."""
        return [
            Variable("value", "Fisher information at the optimal times", time_power=2),
            Variable("error", "absolute error of the Fisher information", time_power=2),
            Variable("times", "optimal time", (visits(int(axes["n"][-1])),), time_power=1),
            Variable("efficiency_equal", "efficiency of equal spacing"),
        ]

    def cost(self, cell: Cell) -> float:
        """The engine's estimate."""
        n, t_max = int(cell["n"]), cell["t_max"]
        return Problem.pose(self._experiment(cell), n, t_max, **self._options()).seconds()

    def compute(self, cell: Cell) -> Result:
        """The optimal design."""
        study = self._experiment(cell)
        design = optimal_design(
            study.model, int(cell["n"]), cell["t_max"], p=study.p, x0=study.x0, **self._options()
        )
        return {
            name: getattr(design, name) for name in ("value", "error", "times", "efficiency_equal")
        }

    def _options(self) -> dict[str, Any]:
        return self.model_dump(exclude={"model"})

    def _scales_with_time(self) -> bool:
        return super()._scales_with_time() and not self.min_gap
