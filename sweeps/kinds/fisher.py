"""Kind `fisher`: the information of a schedule that is given, not sought."""

from collections.abc import Mapping
from typing import Annotated

import numpy as np
from pydantic import BeforeValidator

from engine import InputError, becker_kersting, fisher_information
from engine.arrays import Floats
from engine.design.schedules import equal_spacing
from engine.errors import spelling
from engine.information.choice import choose_method
from engine.quantities import N, Quantity
from sweeps.kinds.base import (
    P_AXIS,
    T_MAX_AXIS,
    X0_AXIS,
    Axis,
    Cell,
    Kind,
    Result,
    Variable,
    visits,
)
from sweeps.schema import to_number

_NAMED = ("equal", "becker-kersting", "becker-kersting-approximate")
_FRACTIONS = [Quantity(f"t{i}", f"time {i} as a fraction of t_max", 0, 1) for i in range(1, 13)]
_FRACTION = Quantity("a time", "each time, as a fraction of t_max,", 0, 1)


def _schedule(value: object) -> str | tuple[float, ...]:
    if not isinstance(value, list | tuple):
        return spelling(str(value), _NAMED, "schedule")
    N.check(len(value))
    return tuple(sorted(to_number(_FRACTION, fraction) for fraction in value))


class FisherKind(Kind):
    """Runs `fisher_information`."""

    name = "fisher"

    schedule: Annotated[str | tuple[float, ...], BeforeValidator(_schedule)] | None = None

    def axes(self) -> list[Axis]:
        """As for a design, and t1, t2, ... for times that vary."""
        n = Axis(N, required=isinstance(self.schedule, str))
        fractions = [Axis(fraction, required=False) for fraction in _FRACTIONS]
        return [n, *self._model_axes(), P_AXIS, T_MAX_AXIS, X0_AXIS, *fractions]

    def variables(self, axes: Mapping[str, Floats]) -> list[Variable]:
        """The information, its error, and the times."""
        most = len(self._times({name: values[-1] for name, values in axes.items()}))
        return [
            Variable("value", "Fisher information", time_power=2),
            Variable("error", "absolute error of the Fisher information", time_power=2),
            Variable("times", "time", (visits(most),), time_power=1),
        ]

    def cost(self, cell: Cell) -> float:
        """The engine's estimate."""
        return choose_method(
            self.method, self._experiment(cell), self._times(cell), self.rtol
        ).seconds

    def compute(self, cell: Cell) -> Result:
        """The information."""
        study, times = self._experiment(cell), self._times(cell)
        information = fisher_information(
            study.model, times, p=study.p, x0=study.x0, rtol=self.rtol, method=self.method
        )
        return {"value": information.matrix.item(), "error": information.error, "times": times}

    def _times(self, cell: Cell) -> Floats:
        given = [fraction.name for fraction in _FRACTIONS if fraction.name in cell]
        if given and self.schedule:
            raise InputError(f"both a schedule and {given[0]} give the times. Remove one of them.")
        if self.schedule == "equal":
            return equal_spacing(int(cell["n"]), cell["t_max"])
        if isinstance(self.schedule, str):
            approximate = self.schedule.endswith("approximate")
            return becker_kersting(
                cell["lam"], int(cell["n"]), cell["t_max"], approximate=approximate
            )
        if not self.schedule and (not given or given[-1] != f"t{len(given)}"):
            raise InputError(
                "the times are not all given. Add 'schedule: equal' beside kind, or the axes "
                "t1, t2, ... with none left out."
            )
        fractions = list(self.schedule or (cell[name] for name in given))
        if given and cell.get("n") == len(fractions) + 1:
            fractions.append(1.0)
        if cell.get("n", len(fractions)) != len(fractions):
            raise InputError(
                f"n is {cell['n']:g}, but {len(fractions)} times are given. Leave n out."
            )
        return np.sort([fraction * cell["t_max"] for fraction in fractions])
