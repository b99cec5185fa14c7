"""Kind `study`: designs checked by simulating counts and fitting them, many times over."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from engine import InputError, Poisson, fisher_information, simulate
from engine.arrays import Floats
from engine.design.criteria import CRITERIA
from engine.inference.spec import FitSpec
from engine.inference.studies.refits import Refitter
from engine.inference.studies.summaries import predicted_covariance
from engine.inference.uncertainty.regions import LEVEL
from engine.information.choice import METHODS
from engine.information.spec import unknowns_of
from engine.markov.transitions import TRANSITIONS
from engine.observation import FixedSize, ObservationModel
from engine.quantities import MIN_GAP, SEED, N, Quantity
from engine.simulation.paths import SIMULATORS, fastest_method
from sweeps.designs import USUAL_DESIGNS, Designs, Priors
from sweeps.kinds import study_results
from sweeps.kinds.base import (
    P_AXIS,
    T_MAX_AXIS,
    X0_AXIS,
    Axis,
    Cell,
    Dimension,
    Result,
    Variable,
    seed_for,
    visits,
)
from sweeps.kinds.design import DesignKind
from sweeps.kinds.fisher import FisherKind
from sweeps.kinds.information import Judged
from sweeps.kinds.replicated import Costs, Replicated, Trial
from sweeps.schema import number, one_of, to_number

_POPULATIONS = Quantity("populations", "the number of populations", 1, 10_000, whole=True)
_BOUND = Quantity("a bound", "each bound")


def _bounds(value: object) -> tuple[float, float]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise InputError(f"the bounds are {value!r}. Give the lowest and highest, as in [0, 10].")
    return to_number(_BOUND, value[0]), to_number(_BOUND, value[1])


class StudyKind(Judged, Replicated):
    """An arm is a design. Its set-up finds the times and their information."""

    name = "study"

    designs: Designs = USUAL_DESIGNS
    priors: Priors = {}  # noqa: RUF012
    min_gap: Annotated[float, number(MIN_GAP)] | None = None
    populations: Annotated[int, number(_POPULATIONS)] = 1
    transition: Annotated[str, one_of(["auto", *TRANSITIONS], "transition method")] = "auto"
    bounds: dict[str, Annotated[tuple[float, float], BeforeValidator(_bounds)]] = {}  # noqa: RUF012
    level: Annotated[float, number(LEVEL)] = 0.95
    area: bool = True
    seed: Annotated[int, number(SEED)] = 0

    @model_validator(mode="after")
    def _criterion_is_used(self) -> Self:
        if CRITERIA[self.criterion].robust and not any(d.is_robust for d in self.designs.values()):
            raise InputError(
                f"criterion {self.criterion} is for a robust design, and there is none. Add "
                "'designs: [robust, equal]'."
            )
        return self

    @property
    def arms(self) -> Dimension:
        """The designs."""
        return Dimension("design", "name of the design", list(self.designs))

    def axes(self) -> list[Axis]:
        """As for a design. The model's values are the truth."""
        return [Axis(N), *self._model_axes(), P_AXIS, T_MAX_AXIS, X0_AXIS]

    def joined(self, other: Self) -> Self:
        """With the other's designs first, and as many replicates."""
        most = max(self.replicates, other.replicates)
        return self.model_copy(update={"designs": other.designs | self.designs, "replicates": most})

    def found_variables(self, axes: Mapping[str, Floats]) -> list[Variable]:
        """Each design's times and information, and each replicate's counts and fit."""
        sizes = Dimension("population", "number of the population", range(1, self.populations + 1))
        visit = visits(int(axes["n"][-1]))
        return study_results.found(
            self.arms, self.numbers, self._unknowns(axes), sizes, visit, self.area
        )

    def summary_variables(self, axes: Mapping[str, Floats]) -> list[Variable]:
        """How well each design did, and was predicted to do."""
        return study_results.summaries(self.arms, self._unknowns(axes), self.area)

    def summarise(self, cell: Cell, found: Mapping[str, Floats]) -> Result:
        """Over each design's replicates."""
        truth = np.array([cell[name] for name in self._unknowns(cell)])
        return study_results.summarise(found, truth, self.level)

    def costs(self, cell: Cell, arm: str) -> Costs:
        """A fit's cost hangs on its counts, so this is very rough."""
        try:
            seeker, n = self._seeker(arm), int(cell["n"])
            times = self._given(cell, arm) if seeker is None else np.full(n, cell["t_max"])
            seconds = seeker.cost(cell) if seeker else 0.0
        except InputError as error:
            raise InputError(f"design {arm!r}: {error}") from None
        self.refitter(cell, times).check()
        seconds += FisherKind(**self._shared_settings(), schedule="equal").cost(cell)
        fits = len(self._unknowns(cell)) ** 2 * (3 if self.area else 1)
        return Costs(seconds, fits * (0.01 + 2e-4 * n * self.populations))

    def set_up(self, cell: Cell, arm: str) -> Result:
        """The information is that of all the populations together."""
        seeker, model, x0 = self._seeker(arm), self._model(cell), int(cell["x0"])
        times = seeker.compute(cell)["times"] if seeker else self._given(cell, arm)
        found = fisher_information(model, times, p=cell["p"], x0=x0, **self._options())
        return {
            "times": times,
            "matrix": self.populations * found.matrix,
            "method": list(METHODS).index(found.method),
            "simulator": list(SIMULATORS).index(fastest_method(model, x0, times)),
        }

    def replicate(self, trial: Trial) -> Result:
        """Simulate, count, fit, and compare with the truth.

        Every design draws the same random numbers, so that luck largely cancels between them.
        """
        cell, set_up = trial.cell, trial.set_up
        random = np.random.default_rng([seed_for(cell, self.seed), trial.number])
        for_counts, for_area = random.spawn(2)
        refitter = self.refitter(cell, set_up["times"])
        paths = simulate(
            refitter.model,
            refitter.times,
            x0=int(cell["x0"]),
            p=cell["p"],
            paths=self.populations,
            seed=for_counts,
            method=list(SIMULATORS)[int(set_up["simulator"])],
        )
        result = refitter.fit(paths.counts)
        found: Result = {
            "counts": paths.counts,
            "died_out": sum(map(refitter.model.is_stuck_at, paths.sizes[:, -1])),
            "outcome": refitter.outcome(result),
        }
        if result is None:
            return found
        if self.area:
            predicted = predicted_covariance(np.array(set_up["matrix"]))
            area, error, _ = refitter.region(result, predicted, for_area)
            found |= {"region_area": area, "region_area_error": error}
        return found | study_results.of_fit(refitter, result)

    def refitter(self, cell: Cell, times: Floats) -> Refitter:
        """For counts at these times, which may be padded."""
        model, unknowns = self._model(cell), self._unknowns(cell)
        spec = FitSpec(
            model=type(model),
            p=cell["p"],
            estimate_p=self.estimate_p,
            known={name: value for name, value in model.values.items() if name not in unknowns},
            bounds=self.bounds,
            transition=self.transition,
        )
        observation = ObservationModel(FixedSize(int(cell["x0"])), spec.counts)
        return Refitter(spec, model, observation, np.array(times[: int(cell["n"])]), self.level)

    def warm_up(self) -> None:
        """One small simulation and fit too."""
        super().warm_up()
        spec = FitSpec(model=Poisson, transition=self.transition)
        observation = ObservationModel(FixedSize(0), spec.counts)
        arrivals = Refitter(spec, Poisson(5.0), observation, np.ones(1), 0.9)
        arrivals.fit(simulate(arrivals.model, [1.0], x0=0, seed=0).counts)

    def _unknowns(self, given: Mapping[str, Any]) -> tuple[str, ...]:
        names = self._model_values(given)
        return unknowns_of(
            self._model_class, names, [*map(self._model_class.spell, self.known)], self.estimate_p
        )

    def _shared_settings(self) -> dict[str, Any]:
        return self._options("model", "model_source")

    def _seeker(self, arm: str) -> DesignKind | None:
        """What finds the design's times, unless they are given."""
        design = self.designs[arm]
        if not design.is_sought:
            return None
        criterion = "ElogD" if design.is_robust else "D"
        if CRITERIA[self.criterion].robust == design.is_robust:
            criterion = self.criterion
        priors = self.priors if design.is_robust else {}
        if design.is_robust and not (priors or design.priors):
            raise InputError("it needs priors. Add some, as in 'priors: {lam: \"uniform(1, 3)\"}'.")
        ours = {"criterion": criterion, "priors": priors, "min_gap": self.min_gap}
        own = design.model_dump(exclude_none=True, exclude={"robust"})
        return DesignKind.model_validate(self._shared_settings() | ours | own)

    def _given(self, cell: Cell, arm: str) -> Floats:
        return self.designs[arm].given_times(self._model(cell), int(cell["n"]), cell["t_max"])

    def _scales_with_time(self) -> bool:
        return False
