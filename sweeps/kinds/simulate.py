"""Kind `simulate`: summaries of simulated counts at n equal steps."""

from typing import Annotated

from popdesign.engine.assumptions import Assumptions
from popdesign.engine.design.schedules import equal_spacing
from popdesign.engine.models.logistic import PureBirth
from popdesign.engine.observation import count_distribution, initial_size
from popdesign.engine.options import NOISE, select
from popdesign.engine.quantities import PATHS, SEED
from popdesign.engine.simulation.paths import SIMULATORS, simulate
from popdesign.sweeps.kinds.base import Axes, Cell, Counted, Result, Variable, visits
from popdesign.sweeps.options import with_options
from popdesign.sweeps.schema import number, one_of

_FURTHER = select(Assumptions, only=(*NOISE, "formula", "coefficients", "covariates"))


@with_options(_FURTHER)
class SimulateKind(Counted):
    """Runs `simulate`."""

    name = "simulate"

    method: Annotated[str, one_of(SIMULATORS, "method")] = "exact"
    paths: Annotated[int, number(PATHS)] = 1000
    seed: Annotated[int, number(SEED)] = 0
    survive: bool = False

    def variables(self, axes: Axes) -> list[Variable]:
        """Summaries over the paths, at each time."""
        visit = (visits(int(axes["n"][-1])),)
        return [
            Variable("count_mean", "mean count", visit),
            Variable("count_sd", "standard deviation of the count", visit),
            Variable("extinct", "share of paths at size 0", visit),
            Variable("times", "time", visit),
        ]

    def cost(self, cell: Cell) -> float:
        """The rough seconds, as if the rates stayed as they start."""
        model = self._model(cell)
        if self.method == "branching":  # one path costs nothing, and shows if the model is linear
            simulate(model, [0.0], method=self.method)
        count_distribution(self.observation, cell["p"], self._dispersion(cell))
        rate = sum(model.rates_at(float(initial_size(self.initial, cell["x0"], model).moments[0])))
        return 1e-3 + 5e-8 * self.paths * float(cell["n"] + rate * cell["t_max"])

    def compute(self, cell: Cell) -> Result:
        """Simulate and summarise."""
        paths = simulate(
            self._model(cell),
            equal_spacing(int(cell["n"]), cell["t_max"]),
            x0=cell["x0"],
            p=cell["p"],
            seed=self._seed(cell, self.seed),
            paths=self.paths,
            survive=self.survive,
            method=self.method,
            initial=self.initial,
            observation=self.observation,
            dispersion=self._dispersion(cell),
            **{option.name: getattr(self, option.name) for option in _FURTHER},
        )
        return {
            "count_mean": paths.counts.mean(axis=0),
            "count_sd": paths.counts.std(axis=0),
            "extinct": (paths.sizes == 0).mean(axis=0),
            "times": paths.times,
        }

    def warm_up(self) -> None:
        """Simulate one short path."""
        simulate(PureBirth(1.0), [1.0], method=self.method)
