"""Kind `design`: the optimal times in each cell."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from popdesign.engine.design.criteria import CRITERIA
from popdesign.engine.design.optimal import design_for
from popdesign.engine.design.problem import DesignProblem
from popdesign.engine.design.spec import DesignSpec
from popdesign.engine.errors import InputError
from popdesign.engine.options import by_parameter, options_of, select
from popdesign.sweeps.kinds.base import AXIS_OPTIONS, Axes, Axis, Cell, Result, Variable, visits
from popdesign.sweeps.kinds.information import MatrixKind
from popdesign.sweeps.options import argument, with_options
from popdesign.sweeps.schedules import Schedule, times_of


@with_options(select(DesignSpec, without=AXIS_OPTIONS))
class DesignKind(MatrixKind):
    """Runs `optimal_design`."""

    name = "design"

    compare: Schedule | None = None

    def axes(self) -> list[Axis]:
        """A parameter with a prior needs no axis."""
        given = set.intersection(*(set(kind.medians()) for kind in self.variants()))
        axes = super().axes()
        return [a._replace(required=False) if a.quantity.name in given else a for a in axes]

    def variables(self, axes: Axes) -> list[Variable]:
        """The criterion, the times, and how other schedules compare."""
        visit = (visits(int(axes["n"][-1])),)
        compared = [
            Variable("times_compared", "time in the schedule compared", visit, time_power=1),
            Variable("efficiency_compared", "efficiency of the schedule compared"),
        ]
        first, *others = (kind.completed(axes) for kind in self.variants())
        if any(self._unknowns(other) != self._unknowns(first) for other in others):
            raise InputError("the sets of priors name other forms of the model. Use one form.")
        return [
            *self._matrix_variables(first, " at the optimal times"),
            Variable("times", "optimal time", visit, time_power=1),
            Variable("efficiency_equal", "efficiency of equal spacing"),
            *(compared if self.compare else []),
        ]

    def cost(self, cell: Cell) -> float:
        """The engine's estimate."""
        return DesignProblem.of(self._design_spec(cell)).seconds

    def compute(self, cell: Cell) -> Result:
        """The optimal design."""
        design = design_for(spec := self._design_spec(cell))
        return {
            **self._matrix_result(design, cell),
            "value": design.value,
            "times": design.times,
            "efficiency_equal": design.efficiency_equal,
            "times_compared": spec.compare or (),
            "efficiency_compared": design.efficiency_compared,
        }

    def _design_spec(self, cell: Cell) -> DesignSpec:
        changes: dict[str, Any] = {"seed": self._seed(cell, self.seed), "compare": None}
        if "criterion" in self.varied and not CRITERIA[self.criterion].robust:
            changes["priors"] = None  # they are for the other criteria
        spec = self._spec(DesignSpec, self.completed(cell), **changes)
        if not self.compare:
            return spec
        times = times_of(self.compare, spec.model, spec.n, spec.t_max)
        if len(times) != spec.n:  # they are stored along the dimension of the visits
            raise InputError(
                f"the schedule to compare has {len(times)} times. Give n = {spec.n} of them."
            )
        return replace(spec, compare=tuple(times))

    def completed(self, cell: Mapping[str, Any]) -> Mapping[str, Any]:
        """A parameter without an axis takes the median of its prior."""
        return {**self.medians(), **cell}

    def medians(self) -> dict[str, float]:
        """The median of each prior."""
        priors = by_parameter(self._model_class, argument(self, options_of(DesignSpec)["priors"]))
        return {name: float(prior.quantile(0.5)) for name, prior in priors.items()}
