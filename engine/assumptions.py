"""The specification of a population whose values are all given, for simulations and designs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.errors import InputError, suggest
from popdesign.engine.models.base import Model
from popdesign.engine.observation import (
    DISPERSION,
    CountDistribution,
    SizeDistribution,
    count_distribution,
    initial_size,
)
from popdesign.engine.observation.series import Visits
from popdesign.engine.options import ByParameter, Courses, Spec, Topic, option
from popdesign.engine.quantities import X0, P, Quantity
from popdesign.engine.study.description import Covariate, Group, Study
from popdesign.engine.study.formulas import Formula
from popdesign.engine.study.model_matrix import model_matrices
from popdesign.engine.study.noise import ENVIRONMENT, HETEROGENEITY, SYNCHRONY, Noise
from popdesign.engine.study.parameters import Effect, ParameterMap, identity, log
from popdesign.engine.study.segments import Timeline

_NEVER = 1e300  # the time of a last row, until which the covariates hold


@dataclass(frozen=True, kw_only=True)
class Assumptions(Spec):
    """A model with its values, its start, its counts, its covariates and its noise."""

    model: Model
    x0: float = option(
        1,
        replace(X0, whole=False),
        Topic.POPULATION,
        "The size of the population at time 0, or the mean of that size.",
    )
    dispersion: float | None = option(
        None,
        DISPERSION,
        Topic.COUNTS,
        "What a count with the mean m has in its variance, times m². Binomial and Poisson counts "
        "have none.",
    )
    environment: float = option(
        0.0,
        ENVIRONMENT,
        Topic.VARIATION,
        "The standard deviation of the growth rate between periods of one unit of time.",
        is_time=True,
    )
    synchrony: float = option(
        1.0,
        SYNCHRONY,
        Topic.VARIATION,
        "The share of that variance which all populations have in common.",
    )
    heterogeneity: float = option(
        0.0,
        HETEROGENEITY,
        Topic.VARIATION,
        "The standard deviation of the growth rate between populations.",
        is_time=True,
    )
    coefficients: Mapping[str, float] = option(
        {},
        ByParameter(float, "{'mu:dose': 0.4}"),
        Topic.VARIATION,
        "The value of each coefficient of the formulas.",
    )
    covariates: Mapping[str, tuple[tuple[float, float | str], ...]] = option(
        {},
        Courses(),
        Topic.VARIATION,
        "The value of each covariate, or its values from given times on, as in '0, 1 from 1.5'.",
        is_time=True,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        start = initial_size(self.initial, self.x0, self.model, self.may_start_empty)
        object.__setattr__(self, "x0", start.moments[0])
        _ = self.counts  # refuses a dispersion that is missing, or out of place
        if self.formula or self.coefficients or self.covariates:
            _ = self.timeline

    @property
    def may_start_empty(self) -> bool:
        """Whether a start of 0 is allowed although nothing is born there."""
        return False

    def model_class(self) -> type[Model]:
        """The model must have its values."""
        if not isinstance(self.model, Model):
            raise InputError(f"{self.model!r} is not a model. Give one such as PureBirth(lam=2).")
        return type(self.model)

    @property
    def counts(self) -> CountDistribution:
        """The distribution of a count given the size, where no covariate has an effect."""
        return count_distribution(self.observation, self.p, self.dispersion)

    @property
    def start(self) -> SizeDistribution:
        """That of the size at time 0."""
        return initial_size(self.initial, self.x0, self.model, self.may_start_empty)

    @property
    def noise(self) -> Noise | None:
        """The scatter in the growth rate, if there is any."""
        is_noisy = self.environment or self.heterogeneity
        return Noise(self.environment, self.synchrony, self.heterogeneity) if is_noisy else None

    @property
    def effects(self) -> tuple[Effect, ...]:
        """Those of the formulas, and of any covariate that the model takes as an argument."""
        return self._expanded[0] if self.formula or self.covariates or self.coefficients else ()

    @property
    def visits(self) -> Visits:
        """A row without a count for each time at which a covariate takes a value."""
        times = sorted({0.0, *(time for own in self.covariates.values() for time, _ in own)})
        columns = {
            name: np.array([[x for since, x in own if since <= t][-1] for t in times], object)
            for name, own in self.covariates.items()
        }
        places = [f"the covariates from time {time:g}" for time in times]
        return Visits(np.array(times), np.full(len(times), np.nan), places, columns)

    def study(self, times: Floats, populations: float = 1) -> Study:
        """So many of these populations, counted at sorted times."""
        effects = self.effects
        group = Group(self.start, times, populations, self._expanded[1] if effects else {})
        return Study(self.model, self.counts, [group], (), effects, self.noise)

    @cached_property
    def timeline(self) -> Timeline:
        """The segments that a population passes through."""
        if self.effects:
            return self.study(np.empty(0)).timelines[0]
        return Timeline(ParameterMap(self.model, self.counts, self.start, (), self.noise))

    @cached_property
    def _expanded(self) -> tuple[tuple[Effect, ...], Mapping[str, Covariate]]:
        arguments = [name for name in self.covariates if name in self.model.parameters]
        formulas = [*self.formulas, *map(Formula.of_argument, arguments)]
        used = {name.casefold() for formula in formulas for name in formula.variables}
        for name in (name for name in self.covariates if name.casefold() not in used):
            raise InputError(f"covariate {name} is in no formula. Add one, such as 'mu ~ {name}'.")
        rows = (visits := self.visits).take(np.append(np.arange(len(visits.times)), -1))
        rows.times[-1] = _NEVER
        roles = {formula.parameter: "rate" for formula in formulas}
        effects, [matrix], _ = model_matrices(formulas, roles, [rows])
        names = [name for e in effects if e.parameter not in arguments for name in e.values]
        for name in (name for name in self.coefficients if name not in names):
            advice = suggest(name, names) if names else "Give the formula that has it."
            raise InputError(f"there is no coefficient {name!r}. {advice}")
        for name in (x for x in names if x not in self.coefficients and not x.endswith(".slope")):
            raise InputError(f"{name} has no value. Give it, as in --param '{name}=0.5'.")
        values = {
            name: Quantity(name, "a coefficient", -np.inf).check(value)
            for name, value in self.coefficients.items()
        }

        def completed(effect: Effect) -> Effect:
            if (name := effect.parameter) in arguments:
                own = self.model.values[name]
                return effect._replace(coefficient=1.0, link=identity, reference=own, term="")
            if effect.hill and min(effect.at(values).hill[2:]) <= 0:  # type: ignore[index]
                raise InputError(
                    f"{effect.hill.name} needs an ec50 and a slope above 0. Give such."
                )
            is_factor = name == P.name and self.p == 1 and not self.counts.is_bounded
            return effect.at(values)._replace(link=log if is_factor else None)

        steps = {n: Covariate(x.values[:-1], x.changes[:-1]) for n, x in matrix.in_time.items()}
        return tuple(map(completed, effects)), steps
