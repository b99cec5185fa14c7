"""The unknowns of a fit. Estimators work on x, their logarithms."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from engine.arrays import Floats
from engine.errors import InputError
from engine.inference.parameters.parameter_constraints import ParameterConstraint
from engine.models.base import CEILING, Model
from engine.quantities import P, Quantity

FEASIBLE = 1e-7
_LEAST_P, _BELOW_ONE = 0.01, 1 - 1e-7


@dataclass(frozen=True, eq=False)
class ParameterSpace:
    """`low` and `high` bound x. `fixed` holds what is known, p included."""

    model: type[Model]
    names: tuple[str, ...]
    fixed: dict[str, float]
    low: Floats
    high: Floats
    constraints: tuple[ParameterConstraint, ...]

    @classmethod
    def checked(
        cls,
        model: type[Model],
        scales: Floats,
        p: float,
        estimate_p: bool,
        known: Mapping[str, float],
        bounds: Mapping[str, tuple[float, float]],
        constraints: Iterable[str],
        mentioned: Iterable[str],
    ) -> Self:
        """Without bounds, an unknown may lie far beyond any of the data's `scales`."""
        said = {*known, *bounds, *mentioned} - {"p"}
        usual = said <= {quantity.name for quantity in model.quantities}
        form = (
            model.quantities
            if usual
            else model.form(said | {q.name for q in model.other_quantities})
        )
        if CEILING in form and CEILING.name not in known:
            raise InputError(
                f"the ceiling of model {model.name} cannot be estimated. Give it as known, as in "
                "ceiling=55."
            )
        quantities = {quantity.name: quantity for quantity in (*form, P)}
        known = ({} if estimate_p else {"p": p}) | dict(known)
        fixed = {name: quantities[name].check(value) for name, value in known.items()}
        names = tuple(name for name in quantities if name not in fixed)
        if not names or fixed.get("p") == 0:
            raise InputError(
                "every parameter is known, or p is 0, so there is nothing to estimate."
            )
        low, high = np.log(
            [_limits(quantities[name], bounds.get(name), scales) for name in names]
        ).T
        return cls(
            model,
            names,
            fixed,
            low,
            high,
            tuple(ParameterConstraint.parse(text, list(quantities)) for text in constraints),
        )

    def values(self, theta: Any) -> dict[str, Any]:
        """Every parameter by name. The last axis of x is over the unknowns."""
        return self.fixed | dict(zip(self.names, np.exp(theta).T, strict=True))

    def build(self, theta: Floats) -> tuple[Model, float]:
        """The model and p."""
        values = self.values(theta)
        p = float(values.pop("p"))
        return self.model(**values), p

    def allows(self, theta: Floats) -> Any:
        """Whether each x is within the bounds and constraints."""
        allowed = ((theta >= self.low) & (theta <= self.high)).all(axis=-1)
        for constraint in self.constraints:
            slack = constraint.slack(self.values(theta))
            allowed &= (np.abs(slack) if constraint.is_equality else -slack) < FEASIBLE
        return allowed

    def pinned(self, index: int, at: float) -> Self:
        """With one unknown held at a value of x."""
        low, high = self.low.copy(), self.high.copy()
        low[index] = high[index] = at
        return replace(self, low=low, high=high)


def by_name(model: type[Model], given: Mapping[str, Any]) -> dict[str, Any]:
    """With each key spelt as the model spells it."""
    return {
        "p" if word.lower() == "p" else model.spell(word): value for word, value in given.items()
    }


def _limits(
    quantity: Quantity, bounds: tuple[float, float] | None, scales: Floats
) -> tuple[float, float]:
    tiny = _LEAST_P if quantity is P else 1e-8 * scales.min()
    huge = _BELOW_ONE if quantity.high == 1 or quantity.name == "rho" else 1e4 * scales.max()
    if bounds is None:
        return tiny, huge
    low, high = bounds
    if not 0 <= low < high or low >= quantity.high:
        raise InputError(
            f"the bounds of {quantity.name} are {low:g} to {high:g}. Give 0 <= low < high, within "
            "its range."
        )
    high = huge if np.isinf(high) or huge == _BELOW_ONE <= high else high
    return low or min(tiny, 1e-6 * high), high
