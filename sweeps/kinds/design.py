"""Kind `design`: the optimal times in each cell."""

import functools
from collections.abc import Mapping
from typing import Annotated

from pydantic import AfterValidator

from engine import InputError, Prior
from engine.arrays import Floats
from engine.design.constraints import STEP, Constraints
from engine.design.optimal import design_for
from engine.design.problem import OPTIMIZERS
from engine.design.spec import Request
from engine.priors import parse_prior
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
from sweeps.schedules import Schedule, Times, times_of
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
    step: Annotated[float, number(STEP)] | None = None
    allowed: Times | None = None
    fixed: Times = ()
    repeats: bool = True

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
        request = self._request(cell)
        self._rival(request)
        return request.pose().seconds()

    def compute(self, cell: Cell) -> Result:
        """The optimal design."""
        request = self._request(cell)
        design = design_for(request, rival := self._rival(request))
        numbers = {name: value for name, value in vars(design).items() if name[0] != "_"}
        return numbers | self._matrix_result(design) | {"times_compared": rival}

    def _request(self, cell: Cell) -> Request:
        return Request(
            self._model({**self._medians(), **cell}),
            int(cell["n"]),
            cell["t_max"],
            p=cell["p"],
            x0=int(cell["x0"]),
            priors=self._priors(),
            seed=seed_for(cell, self.seed),
            constraints=Constraints(self.step, self.allowed, self.fixed, self.repeats),
            **self._options("criterion", "min_gap", "optimizer"),
        )

    def _rival(self, request: Request) -> Floats | None:
        if not self.compare:
            return None
        times = times_of(self.compare, request.model, request.n, request.t_max)
        if len(times) != request.n:  # they are stored along the dimension of the visits
            raise InputError(
                f"the schedule to compare has {len(times)} times. Give n = {request.n} of them."
            )
        return times

    def _priors(self) -> dict[str, Prior]:
        model = self._model_class
        return {
            "p" if name.lower() == "p" else model.spell(name): _parsed(text)
            for name, text in self.priors.items()
        }

    def _medians(self) -> dict[str, float]:
        return {name: float(prior.quantile(0.5)) for name, prior in self._priors().items()}

    def _scales_with_time(self) -> bool:
        sets_a_scale = self.min_gap or self.priors or self.step or self.allowed or self.fixed
        return super()._scales_with_time() and not sets_a_scale
