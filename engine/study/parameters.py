"""The map from the unknowns to the values of the parameters under some covariates.

As in a generalised linear model, link(value) = link(baseline) + Σ coefficient × covariate. The
baseline keeps the parameter's name, and a coefficient is named as in `mu:dose`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.errors import InputError, suggest
from popdesign.engine.models.base import COMPLEX_STEP, Model
from popdesign.engine.observation import DISPERSION, CountDistribution, Start
from popdesign.engine.observation.series import EFFORT, ERROR
from popdesign.engine.quantities import P, Quantity
from popdesign.engine.study.noise import Noise

# Moves a value by so much on the link's scale. Written so, it keeps a value that is on a bound.
Link = Callable[[Any, Any], Any]


def log(value: Any, shift: Any) -> Any:
    """The link of a rate or a size."""
    return value * np.exp(shift)


def logit(value: Any, shift: Any) -> Any:
    """The link of a probability."""
    return value / (value + (1 - value) * np.exp(-shift))


def identity(value: Any, shift: Any) -> Any:
    """The link of a number that may have either sign."""
    return value + shift


def usual_link(quantity: Quantity) -> Link:
    """The link that keeps a parameter within its range."""
    if quantity.low < 0:
        return identity
    return logit if quantity.high == 1 else log


class Hill(NamedTuple):
    """A saturating response, dose^slope / (ec50^slope + dose^slope), to the covariate `dose`.

    Its two parameters are named as in `lam:hill(dose).ec50`, after its own `name`.
    """

    name: str
    dose: str
    ec50: float = 1.0
    slope: float = 1.0

    @property
    def values(self) -> dict[str, float]:
        """Its parameters, by name."""
        return {f"{self.name}.ec50": self.ec50, f"{self.name}.slope": self.slope}

    def response(self, covariates: Mapping[str, Any], values: Mapping[str, Any]) -> Any:
        """At the parameters in `values`."""
        dose, (ec50, slope) = covariates[self.dose], (values[name] for name in self.values)
        odds = np.exp(slope * np.log(np.maximum(dose, 1e-30 * np.real(ec50)) / ec50))
        return odds / (1 + odds)


class Effect(NamedTuple):
    """The effect of one covariate on one parameter, by its `usual_link` unless another is given.

    Attributes:
        reference: The effect vanishes where the covariate has this value.
        hill: A response that multiplies the covariate.
        term: The term of a formula that it comes from. A factor has an effect for each later level.
    """

    parameter: str
    covariate: str
    coefficient: float = 0.0
    link: Link | None = None
    reference: float = 0.0
    hill: Hill | None = None
    term: str = ""

    @property
    def name(self) -> str:
        """The name of the coefficient."""
        return f"{self.parameter}:{self.covariate}"

    @property
    def covariates(self) -> tuple[str, ...]:
        """All that it depends on."""
        return (self.covariate, self.hill.dose) if self.hill else (self.covariate,)

    @property
    def values(self) -> dict[str, float]:
        """The coefficient and the parameters of any response, by name."""
        return {self.name: self.coefficient} | (self.hill.values if self.hill else {})

    def at(self, values: Mapping[str, float]) -> "Effect":
        """The same effect, with some of those changed."""
        coefficient, *shape = (values.get(name, own) for name, own in self.values.items())
        hill = self.hill and Hill(self.hill.name, self.hill.dose, *shape)
        return self._replace(coefficient=coefficient, hill=hill)


@dataclass(frozen=True)
class ParameterMap:
    """Everything that may be an unknown, at its value where no covariate has an effect."""

    model: Model
    counts: CountDistribution
    start: Start
    effects: tuple[Effect, ...] = ()
    noise: Noise | None = None

    def __post_init__(self) -> None:
        for effect in self.effects:
            if effect.parameter not in (names := self._quantities):
                raise InputError(
                    f"{effect.covariate} is to affect {effect.parameter!r}, which is no parameter "
                    f"that can vary. {suggest(effect.parameter, names)}"
                )

    @cached_property
    def values(self) -> Mapping[str, Any]:
        """The parameters and the coefficients, by name."""
        return (
            self.model.parameters | self.counts.parameters | self.start.parameters | self._further
        )

    @property
    def constant(self) -> Self:
        """For code that assumes one set of values for all groups and times. It refuses others."""
        if self.noise:
            raise InputError(
                "this needs rates that are the same at all times and in all series, but the growth "
                "rate has noise. Leave the noise out."
            )
        if self.effects:
            raise InputError(
                f"{self.effects[0].covariate} changes {self.effects[0].parameter}, but this needs "
                "rates and counts that are the same at all times and in all series. Leave the "
                "covariate out."
            )
        return self

    def at(self, values: Mapping[str, float]) -> Self:
        """The same map, with some of its `values` changed."""
        counts, start, rates = self.split(values)
        model = self.model.replace(**rates) if rates else self.model
        effects = tuple(effect.at(values) for effect in self.effects)
        return type(self)(model, counts, start, effects, self.noise and self.noise.split(values)[0])

    def resolve(
        self, covariates: Mapping[str, Any], changed: Mapping[str, Any] | None = None
    ) -> dict[str, Any]:
        """The parameters under some covariates. One that is not given has no effect.

        Those, and any `changed` values, may be complex arrays that broadcast together.
        """
        values = {**self.values, **(changed or {})}
        for effect in self.effects:
            if effect.covariate in covariates:
                name, link = effect.parameter, effect.link
                shift = values[effect.name] * (covariates[effect.covariate] - effect.reference)
                shift = shift * effect.hill.response(covariates, values) if effect.hill else shift
                values[name] = (link or usual_link(self._quantities[name]))(values[name], shift)
        if EFFORT.name in covariates:
            values[P.name] = self.counts.with_effort(values[P.name], covariates[EFFORT.name])
        if ERROR.name in covariates:
            values[DISPERSION.name] = values[DISPERSION.name] + covariates[ERROR.name] ** 2
        return {name: x for name, x in values.items() if name not in self._further}

    def jacobian(
        self, covariates: Mapping[str, float], unknowns: Sequence[str]
    ) -> dict[str, Floats]:
        """The gradient in the unknowns of each parameter, under some covariates."""
        steps = 1j * COMPLEX_STEP * np.eye(len(unknowns))
        stepped = {name: self.values[name] + steps[i] for i, name in enumerate(unknowns)}
        resolved, zeros = self.resolve(covariates, stepped), np.zeros(len(unknowns))
        return {name: zeros + np.imag(value) / COMPLEX_STEP for name, value in resolved.items()}

    def split(self, values: Mapping[str, Any]) -> tuple[CountDistribution, Start, dict[str, Any]]:
        """The counts' distribution and the start at these values, and the model's own ones."""
        counts, others = self.counts.split(values)
        start, others = self.start.split(others)
        return counts, start, {n: x for n, x in others.items() if n not in self._further}

    @cached_property
    def _further(self) -> dict[str, Any]:
        """The values of the effects and of the noise."""
        own = {name: x for effect in self.effects for name, x in effect.values.items()}
        return own | (self.noise.parameters if self.noise else {})

    @cached_property
    def _quantities(self) -> dict[str, Quantity]:
        own = self.model.form(self.model.values)
        every = (*own, *self.counts.quantities, *self.start.quantities)
        return {quantity.name: quantity for quantity in every if not quantity.whole}
