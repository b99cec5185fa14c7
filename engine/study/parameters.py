"""The map from the unknowns to the values of the parameters under some covariates.

As in a generalised linear model, link(value) = link(baseline) + Σ coefficient × covariate. The
baseline keeps the parameter's name, and a coefficient is named as in `mu:dose`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.errors import InputError, suggest
from popdesign.engine.models.base import COMPLEX_STEP, Model
from popdesign.engine.observation import CountDistribution, Start
from popdesign.engine.quantities import Quantity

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


class Effect(NamedTuple):
    """The effect of one covariate on one parameter, by its `usual_link` unless another is given.

    It vanishes where the covariate is at `reference`, so the baseline is the value there.
    """

    parameter: str
    covariate: str
    coefficient: float = 0.0
    link: Link | None = None
    reference: float = 0.0

    @property
    def name(self) -> str:
        """The name of the coefficient."""
        return f"{self.parameter}:{self.covariate}"


@dataclass(frozen=True)
class ParameterMap:
    """Everything that may be an unknown, at its value where no covariate has an effect."""

    model: Model
    counts: CountDistribution
    start: Start
    effects: tuple[Effect, ...] = ()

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
        coefficients = {effect.name: effect.coefficient for effect in self.effects}
        return self.model.parameters | self.counts.parameters | self.start.parameters | coefficients

    @property
    def constant(self) -> Self:
        """For code that assumes one set of values for all groups and times. It refuses effects."""
        if self.effects:
            raise InputError(
                f"{self.effects[0].covariate} changes {self.effects[0].parameter}, but this needs "
                "rates and counts that are the same at all times and in all series. Leave the "
                "covariate out."
            )
        return self

    @property
    def common_model(self) -> Model:
        """The model, for what follows from its rates alone. It refuses effects on those."""
        if not self.has_common_rates:
            raise InputError("covariates act on the rates, so there is no single growth rate.")
        return self.model

    @property
    def has_common_rates(self) -> bool:
        """Whether no covariate acts on the rates."""
        return not any(effect.parameter in self.model.values for effect in self.effects)

    def at(self, values: Mapping[str, float]) -> Self:
        """The same map, with some of its `values` changed."""
        counts, start, rates = self.split(values)
        effects = (e._replace(coefficient=values.get(e.name, e.coefficient)) for e in self.effects)
        model = self.model.replace(**rates) if rates else self.model
        return replace(self, model=model, counts=counts, start=start, effects=tuple(effects))

    def resolve(
        self, covariates: Mapping[str, Any], changed: Mapping[str, Any] | None = None
    ) -> dict[str, Any]:
        """The parameters under some covariates.

        Those, and any `changed` values, may be complex arrays that broadcast together.
        """
        values = {**self.values, **(changed or {})}
        for effect in self.effects:
            name = effect.parameter
            shift = values.pop(effect.name) * (covariates[effect.covariate] - effect.reference)
            values[name] = (effect.link or usual_link(self._quantities[name]))(values[name], shift)
        return values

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
        for effect in self.effects:
            others.pop(effect.name, None)
        return counts, start, others

    @cached_property
    def _quantities(self) -> dict[str, Quantity]:
        own = self.model.form(self.model.values)
        every = (*own, *self.counts.quantities, *self.start.quantities)
        return {quantity.name: quantity for quantity in every if not quantity.whole}
