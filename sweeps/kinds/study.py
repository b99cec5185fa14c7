"""Kind `study`: designs checked by simulating counts and fitting them, many times over."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Annotated, Self

import numpy as np
from pydantic import model_validator

from popdesign.engine.arrays import Floats
from popdesign.engine.design.criteria import CRITERIA
from popdesign.engine.design.optimal import design_for
from popdesign.engine.design.problem import DesignProblem
from popdesign.engine.design.schedules import equal_spacing
from popdesign.engine.design.spec import DesignSpec
from popdesign.engine.errors import InputError, UnreliableError
from popdesign.engine.inference.spec import FitSpec
from popdesign.engine.inference.studies.refits import Refitter
from popdesign.engine.inference.studies.summaries import predicted_covariance
from popdesign.engine.inference.uncertainty.regions import LEVEL
from popdesign.engine.information.evaluation import information_for
from popdesign.engine.information.spec import InformationSpec
from popdesign.engine.models.growth import GROWTH_RATE
from popdesign.engine.models.queues import Poisson
from popdesign.engine.observation import FixedSize
from popdesign.engine.options import NOISE, select
from popdesign.engine.quantities import Quantity
from popdesign.engine.simulation.paths import fastest_method, simulate, simulate_study
from popdesign.engine.study.parameters import ParameterMap
from popdesign.sweeps.designs import SEARCH_OPTIONS, USUAL_DESIGNS, Designs
from popdesign.sweeps.kinds import codes, study_results
from popdesign.sweeps.kinds.base import Axes, Cell, Dimension, Result, Variable, visits
from popdesign.sweeps.kinds.information import CAUTIONS, CriterionKind
from popdesign.sweeps.kinds.replicated import Costs, Replicated, Trial
from popdesign.sweeps.options import argument, with_options
from popdesign.sweeps.schema import number

_POPULATIONS = Quantity("populations", "the number of populations", 1, 10_000, whole=True)


@with_options([*SEARCH_OPTIONS, *select(FitSpec, only=("transition", "bounds"))])
class StudyKind(CriterionKind, Replicated):
    """An arm is a design. Its set-up finds the times and their information."""

    name = "study"

    priors: dict[str, str]
    transition: str
    designs: Designs = USUAL_DESIGNS
    populations: Annotated[int, number(_POPULATIONS)] = 1
    level: Annotated[float, number(LEVEL)] = 0.95
    area: bool = True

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

    def joined(self, other: Self) -> Self:
        """These settings with the other's designs first, and with at least as many replicates."""
        most = max(self.replicates, other.replicates)
        changes = {"designs": other.designs | self.designs, "replicates": most}
        return super().joined(other).model_copy(update=changes)

    def found_variables(self, axes: Axes) -> list[Variable]:
        """Each design's times and information, and each replicate's counts and fit."""
        each = self.arms, self.numbers, self.populations, visits(int(axes["n"][-1]))
        method = self._method_variable.name
        return study_results.found(*each, self._unknowns(axes), self.area, method)

    def summary_variables(self, axes: Axes) -> list[Variable]:
        """How well each design did, and was predicted to do."""
        unknowns = self._unknowns(axes)
        variables = [*study_results.summaries(self.arms, unknowns, self.area), CAUTIONS]
        if self._follows_growth(unknowns):
            variables += study_results.growth_summaries(self.arms, self.numbers)
        return study_results.with_medians(variables)

    def derived(self, cells: Axes, values: Mapping[str, Floats]) -> dict[str, Floats]:
        """The medians and the shares follow from the replicates."""
        return study_results.derived(values)

    def summarise(self, cell: Cell, found: Mapping[str, Floats]) -> Result:
        """Sum up each design's replicates."""
        unknowns = self._unknowns(cell)
        truth = np.array([{**self.coefficients, **cell}[name] for name in unknowns])
        result = study_results.summarise(found, truth, self.level)
        result[CAUTIONS.name] = study_results.cautions(found, self.transition)
        if self._follows_growth(unknowns):
            result |= study_results.summarise_growth(found, self.experiment(cell, cell["t_max"]))
        return result

    def costs(self, cell: Cell, arm: str) -> Costs:
        """A fit's cost depends on its counts, so this is very rough."""
        n, t_max = int(cell["n"]), cell["t_max"]
        try:
            spec = self._design_spec(cell, arm)
            times = self._given(cell, arm) if spec is None else np.full(n, t_max)
            seconds = DesignProblem.of(spec).seconds if spec else 0.0
        except InputError as error:
            raise type(error)(f"design {arm!r}: {error}") from None
        self.refitter(cell, times).check()
        with suppress(UnreliableError):
            seconds += self._information_seconds(cell, equal_spacing(n, t_max))
        unknowns = len(self._unknowns(cell))
        refit = unknowns**2 * (0.01 + 2e-4 * n * self.populations)  # It only orders the work.
        return Costs(seconds, refit * (3 if self.area else 1))

    def set_up(self, cell: Cell, arm: str) -> Result:
        """The information is that of all the populations together.

        Where it is unreliable there is no prediction, but the simulation is all the more useful.
        """
        design = self._design_spec(cell, arm)
        interest = design.interest if design else self.interest
        truth = self._spec(InformationSpec, cell, seed=0, interest=interest)
        best = design_for(design) if design else None
        times = best.times if best else self._given(cell, arm)
        simulator = codes.SIMULATOR_CODES.index(fastest_method(truth.model, truth.x0, times))
        result: Result = {"times": times, "simulator": simulator}
        cautions = best.accuracy_cautions if best else ()
        result["matrix"] = np.full((len(truth.unknowns),) * 2, np.nan)
        with suppress(UnreliableError):
            found = information_for(truth, times)
            if not truth.without_errors(found.method, times):  # predictions are for every unknown
                result["matrix"] = self.populations * found.matrix
                result[self._method_variable.name] = codes.METHOD_CODES.index(found.method)
                cautions += found.accuracy_cautions
        return result | {"design_cautions": codes.caution_flags(cautions)}

    def replicate(self, trial: Trial) -> Result:
        """Simulate, count, fit, and compare with the truth.

        Every design draws the same random numbers, so that their differences vary less.
        """
        cell, set_up = trial.cell, trial.set_up
        random = np.random.default_rng([self._seed(cell, self.seed), trial.number])
        for_counts, for_area = random.spawn(2)
        refitter = self.refitter(cell, np.array(set_up["times"]))
        truth = refitter.parameters
        method = codes.SIMULATOR_CODES[int(np.array(set_up["simulator"]))]
        study = self._spec(InformationSpec, cell).study(refitter.times, self.populations)
        [paths] = simulate_study(study, for_counts, method)
        result = refitter.fit(paths.counts)
        found: Result = {
            "counts": paths.counts,
            "died_out": sum(map(truth.model.is_stuck_at, paths.sizes[:, -1])),
            "outcome": refitter.outcome(result),
        }
        if result is None:
            return found
        if self.area:
            predicted = predicted_covariance(np.array(set_up["matrix"]))
            region = refitter.region(result, predicted, for_area)
            found |= {"region_area": region.area, "region_area_error": region.area_error}
        found["covered"], found["region_covered"] = refitter.coverage(result)
        errors = [result.standard_errors[name] for name in refitter.truth]
        return found | {
            "estimate": [result.estimates[name] for name in refitter.truth],
            "standard_error": np.array(errors, float),
            "transition": codes.TRANSITION_CODES.index(result.transition),
        }

    def refitter(self, cell: Cell, times: Floats) -> Refitter:
        """What fits counts at these times, which may be padded."""
        truth = self._spec(InformationSpec, cell)
        model, parameters, unknowns = truth.model, truth.timeline.parameters, truth.unknowns
        values = {**model.values, **parameters.values}
        arguments = (effect for effect in parameters.effects if not effect.term)
        others = {"p", *unknowns, *NOISE, *(x for e in arguments for x in (e.parameter, e.name))}
        others -= model.values.keys() & set(NOISE) - set(unknowns)
        known = {name: value for name, value in values.items() if name not in others}
        # The study's `optimizer` is that of its designs.
        spec = self._spec(FitSpec, cell, model=type(model), known=known, optimizer="auto")
        return Refitter(spec, parameters, times[: int(cell["n"])], self.level, truth.visits)

    def warm_up(self) -> None:
        """Run one small simulation and fit too."""
        super().warm_up()
        spec = FitSpec(model=Poisson, transition=self.transition)
        arrivals = ParameterMap(Poisson(5.0), spec.counts, FixedSize(0))
        counts = simulate(arrivals.model, [1.0], x0=0, seed=0).counts
        Refitter(spec, arrivals, np.ones(1), 0.9).fit(counts)

    def _interests(self) -> dict[tuple[str, ...], tuple[str, ...]]:
        interests = super()._interests()
        for name, design in self.designs.items():
            interests["designs", name, "interest"] = design.interest or ()
        return interests

    def _follows_growth(self, unknowns: Sequence[str]) -> bool:
        """A parameter that has the growth rate's name is summed up like any other."""
        is_wanted = any(GROWTH_RATE in names for names in self._interests().values())
        return is_wanted and GROWTH_RATE not in unknowns

    def _design_spec(self, cell: Cell, arm: str) -> DesignSpec | None:
        """What gives the design's times, unless they are given. Its own settings come first."""
        design = self.designs[arm]
        if not design.is_sought:
            return None
        if design.is_robust and not (self.priors or design.priors):
            raise InputError("it needs priors. Add some, as in 'priors: {lam: \"uniform(1, 3)\"}'.")
        changes: dict[str, object] = {"seed": self._seed(cell, 0)}
        if not design.is_robust:
            changes["priors"] = None
        if CRITERIA[self.criterion].robust != design.is_robust:
            changes["criterion"] = "ElogD" if design.is_robust else "D"
        own = {option.name: argument(design, option) for option in SEARCH_OPTIONS}
        changes |= {name: value for name, value in own.items() if value is not None}
        return self._spec(DesignSpec, cell, **changes)

    def _given(self, cell: Cell, arm: str) -> Floats:
        return self.designs[arm].given_times(self._model(cell), int(cell["n"]), cell["t_max"])

    def _scales_with_time(self) -> bool:
        return False
