"""Kind `design`: the optimal times in each cell."""

import functools
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import AfterValidator

from engine import Prior, optimal_design
from engine.arrays import Floats
from engine.design.optimal import checked_rival
from engine.design.priors import parse_prior
from engine.design.problem import OPTIMIZERS, Problem
from engine.quantities import MIN_GAP, SEED, N
from sweeps.kinds.base import (
    P_AXIS,
    T_MAX_AXIS,
    X0_AXIS,
    Axis,
    Cell,
    Result,
    Variable,
    seed_for,
    visits,
)
from sweeps.kinds.information import Judged
from sweeps.schedules import Schedule, times_of
from sweeps.schema import number, one_of

_parsed = functools.cache(parse_prior)


def _valid_prior(text: str) -> str:
    _parsed(text)
    return "".join(text.lower().split())


class DesignKind(Judged):
    """Runs `optimal_design`."""

    name = "design"

    min_gap: Annotated[float, number(MIN_GAP)] | None = None
    priors: dict[str, Annotated[str, AfterValidator(_valid_prior)]] = {}  # noqa: RUF012
    optimizer: Annotated[str, one_of(OPTIMIZERS, "optimizer")] = "gradient"
    seed: Annotated[int, number(SEED)] = 0
    compare: Schedule | None = None

    def axes(self) -> list[Axis]:
        """n, the model's parameters, p, t_max and x0. A parameter with a prior needs no axis."""
        return [Axis(N), *self._model_axes(self._priors()), P_AXIS, T_MAX_AXIS, X0_AXIS]

    def variables(self, axes: Mapping[str, Floats]) -> list[Variable]:
        """The criterion, the times, and how other schedules compare."""
        visit = (visits(int(axes["n"][-1])),)
        compared = [
            Variable("times_compared", "time in the schedule compared", visit, time_power=1),
            Variable("efficiency_compared", "efficiency of the schedule compared"),
        ]
        return [
            *self._matrix_variables({**self._medians(), **axes}, " at the optimal times"),
            Variable("times", "optimal time", visit, time_power=1),
            Variable("efficiency_equal", "efficiency of equal spacing"),
            *(compared if self.compare else []),
        ]

    def cost(self, cell: Cell) -> float:
        """The engine's estimate."""
        arguments = self._arguments(cell)
        if self.compare:
            checked_rival(arguments.pop("compare"), arguments["n"], arguments["t_max"])
        return Problem.pose(**arguments).seconds()

    def compute(self, cell: Cell) -> Result:
        """The optimal design."""
        design = optimal_design(**(arguments := self._arguments(cell)))
        return (
            vars(design)
            | self._matrix_result(design)
            | {"times_compared": arguments.get("compare")}
        )

    def _arguments(self, cell: Cell) -> dict[str, Any]:
        model, n, t_max = self._model({**self._medians(), **cell}), int(cell["n"]), cell["t_max"]
        return {
            "model": model,
            "n": n,
            "t_max": t_max,
            "p": cell["p"],
            "x0": cell["x0"],
            "priors": self._priors(),
            "seed": seed_for(cell, self.seed),
            **self._options("criterion", "min_gap", "optimizer"),
            **({"compare": times_of(self.compare, model, n, t_max)} if self.compare else {}),
        }

    def _priors(self) -> dict[str, Prior]:
        model = self._model_class
        return {
            "p" if name.lower() == "p" else model.spell(name): _parsed(text)
            for name, text in self.priors.items()
        }

    def _medians(self) -> dict[str, float]:
        return {name: float(prior.quantile(0.5)) for name, prior in self._priors().items()}

    def _scales_with_time(self) -> bool:
        return super()._scales_with_time() and not self.min_gap and not self.priors
