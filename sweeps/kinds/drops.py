"""Kind `drops`: the detection probabilities at which the optimal times leave t_max."""

import math
from collections.abc import Mapping
from typing import Annotated

from popdesign.engine.design.drops import search
from popdesign.engine.design.drops.brackets import DEFAULT_WIDTH, WIDTH, Probe, Wanted, next_step
from popdesign.engine.design.problem import DesignProblem
from popdesign.engine.design.spec import DesignSpec
from popdesign.engine.quantities import N, P
from popdesign.sweeps.kinds.base import (
    Axes,
    Axis,
    Cell,
    Dimension,
    Result,
    Search,
    Variable,
    visits,
)
from popdesign.sweeps.kinds.codes import APPROXIMATE_METHODS, METHOD_CODES, caution_flags
from popdesign.sweeps.kinds.information import CAUTIONS, ERROR, InformationKind
from popdesign.sweeps.schema import number

OUTCOMES = ("found", "none", "returns")


def _accuracy(probes: list[Probe]) -> tuple[float, float]:
    """The largest error, and the method of the least accurate probe.

    An approximation is less accurate than any other method, and an unknown error than any known.
    """

    def error(probe: Probe) -> float:
        return math.inf if math.isnan(probe.value_error) else probe.value_error

    name = max(probes, key=lambda probe: (probe.method in APPROXIMATE_METHODS, error(probe))).method
    return max(probes, key=error).value_error, METHOD_CODES.index(name) if name else math.nan


class DropsKind(InformationKind, Search):
    """Takes the steps of `drop_values`, one probe at a time."""

    name = "drops"
    probed = "p"
    usual_probes = 30  # the scan takes 17, and the secant steps about a dozen

    width: Annotated[float, number(WIDTH)] = DEFAULT_WIDTH

    def axes(self) -> list[Axis]:
        """A design's axes, without p."""
        return [Axis(search.N_WITH_DROPS), *(a for a in super().axes() if a.quantity not in (N, P))]

    def variables(self, axes: Axes) -> list[Variable]:
        """The brackets, and the optimal designs at their ends."""
        n = int(axes["n"][-1])
        drop = (Dimension("drop_number", "number of the time that drops", range(1, n)),)
        return [
            Variable("drop_low", "p just below the drop", drop),
            Variable("drop_high", "p just above the drop", drop),
            Variable("drop_outcome", "outcome of the search", drop, flags=OUTCOMES),
            Variable("value_low", "optimal information just below the drop", drop, time_power=2),
            Variable("value_high", "optimal information just above the drop", drop, time_power=2),
            Variable("times_low", "optimal time just below the drop", (*drop, visits(n)), 1),
            Variable("times_high", "optimal time just above the drop", (*drop, visits(n)), 1),
            ERROR,
            self._method_variable,
            CAUTIONS,
        ]

    def cost(self, cell: Cell) -> float:
        """The cost of the usual number of probes, at a costly p."""
        return self.usual_probes * self._problem({**cell, "p": search.TYPICAL_P}).seconds

    def compute(self, cell: Cell) -> Result:
        """Solve the design of one probe."""
        return search.probe(self._problem(cell))._asdict()

    def advance(self, cell: Cell, findings: Mapping[float, Result]) -> Wanted | Result:
        """Ask for the next probes, or return the brackets."""
        n = int(cell["n"])
        # The findings are the fields of a Probe, from `compute`.
        probes = {p: Probe(**found) for p, found in findings.items()}  # type: ignore[arg-type]
        step = next_step(n, self.width, probes)
        if isinstance(step, Wanted):
            return step
        result: Result = {"drop_outcome": [OUTCOMES.index(b.drop.outcome) for b in step]}
        for end, sides in (("low", [b.below for b in step]), ("high", [b.above for b in step])):
            ends = [getattr(bracket.drop, end) for bracket in step]
            result[f"drop_{end}"] = [math.nan if p is None else p for p in ends]
            result[f"value_{end}"] = [side.value if side else math.nan for side in sides]
            result[f"times_{end}"] = [side.times if side else [math.nan] * n for side in sides]
        # Every search probes p = 0.5, also one that finds no drop.
        decisive = [probes[0.5], *(p for b in step for p in b[1:] if p)]
        error, method = _accuracy(decisive)
        result[CAUTIONS.name] = caution_flags(search.drop_cautions(step, decisive))
        return result | {"error": error, self._method_variable.name: method}

    def _problem(self, cell: Cell) -> DesignProblem:
        return search.drops_problem(self._spec(DesignSpec, cell))
