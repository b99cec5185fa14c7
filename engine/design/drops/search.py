"""Drop values: the detection probabilities at which the optimal times leave t_max."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

from popdesign.engine.cautions import Caution, CautionKind, Cautions, warn_of
from popdesign.engine.design.drops import brackets
from popdesign.engine.design.drops.brackets import Bracket, Drop, Probe, Wanted
from popdesign.engine.design.problem import DesignProblem
from popdesign.engine.design.search import solve
from popdesign.engine.design.space import early_counts
from popdesign.engine.design.spec import DesignSpec
from popdesign.engine.errors import InputError
from popdesign.engine.models import Model
from popdesign.engine.options import documents
from popdesign.engine.quantities import Quantity
from popdesign.engine.tables import Display, Tabular, table

if TYPE_CHECKING:
    from pandas import DataFrame

N_WITH_DROPS = Quantity(
    "n", "the number of counts in a search for drop values", 2, 1000, whole=True
)
TYPICAL_P = 0.8  # searches cost most near here


class Drops(list[Drop], Tabular):
    """A list with a `Drop` for each time that can leave the end of the study."""

    accuracy_cautions: Cautions = ()

    def to_dataframe(self) -> "DataFrame":
        """Return the bracket and the outcome of each drop."""
        columns = {key: [getattr(drop, key) for drop in self] for key in ("low", "high", "outcome")}
        frame = table(columns, drop_number=range(1, len(self) + 1))
        return frame.astype({"low": float, "high": float})

    def _display(self) -> Display:
        return Display("Drop values of p", [self.to_dataframe().map(str)])


@documents(DesignSpec)
def drop_values(
    model: Model,
    n: int,
    t_max: float = DesignSpec.t_max,
    *,
    x0: float = DesignSpec.x0,
    width: float = brackets.DEFAULT_WIDTH,
    rtol: float = DesignSpec.rtol,
    method: str = DesignSpec.method,
) -> Drops:
    """Find the detection probabilities at which the optimal times leave the end of the study.

    When few individuals of a pure birth process are seen, all n counts are best made at t_max. As
    p grows, the first n - 1 optimal times jump away from it one by one. This brackets each jump.

    Args:
        model: The population, which must be a `PureBirth`.
        {options}
        width: The width of a bracket, whose ends lie on a grid of powers of two. A bracket is
            wider, with a warning, where the information is not accurate enough for that.

    Returns:
        A list with a `Drop` for each of the first n - 1 times.

    Raises:
        InputError: For a value out of range, or work beyond the limits on cost.

    Examples:
        >>> import popdesign
        >>> [drop] = popdesign.drop_values(popdesign.PureBirth(lam=2), n=2)
        >>> round(drop.low, 4)
        0.5712
    """
    drops = drops_for(DesignSpec.from_arguments(locals()), width)
    warn_of(drops.accuracy_cautions)
    return drops


def drops_for(spec: DesignSpec, width: float) -> Drops:
    """`drop_values` for a specification, whose own p is ignored. It does not warn."""
    width = brackets.WIDTH.check(width)
    # This refuses at once what would be refused halfway through.
    drops_problem(replace(spec, p=TYPICAL_P))
    probes: dict[float, Probe] = {}
    while isinstance(step := brackets.next_step(spec.n, width, probes), Wanted):
        probes.update((p, probe(drops_problem(replace(spec, p=p)))) for p in step.needed)
    drops = Drops(bracket.drop for bracket in step)
    drops.accuracy_cautions = drop_cautions(step, probes.values())
    return drops


def drops_problem(spec: DesignSpec) -> DesignProblem:
    """The design problem of one probe. Refuses one that has no drop values."""
    N_WITH_DROPS.check(spec.n)
    if not spec.structure.is_pure_birth:
        raise InputError(
            "drop values are for pure birth, where the last count is always at t_max, not for "
            f"{spec.model!r}. Sweep designs over p instead."
        )
    return DesignProblem.of(spec)


def probe(problem: DesignProblem) -> Probe:
    """Solve at one p, and compare the best designs that have each time early and at the end."""
    best, spec = solve(problem), problem.spec
    problem = best.problem  # which may have another method
    estimate, optima = best.estimate(), best.local_optima
    cautions = problem.choice.cautions(estimate, spec.rtol, problem.experiment)
    counted = [(early_counts(optimum.scaled), optimum.value) for optimum in optima]
    leads = [
        max((value for early, value in counted if early > i), default=math.nan)
        - max((value for early, value in counted if early <= i), default=math.nan)
        for i in range(spec.n - 1)
    ]
    method, value = problem.choice.method, problem.criterion.value_of(estimate.matrix)
    error = problem.strategy.rtol if method.meets_rtol else 0.0
    times, early = best.times.tolist(), counted[0][0]
    return Probe(times, value, early, leads, error, method.name, estimate.error, cautions)


def drop_cautions(found: list[Bracket], probes: Iterable[Probe]) -> Cautions:
    """One caution of each kind that the probes have, and one for each bracket that was widened."""
    of_probes = {CautionKind(kind): text for one in probes for kind, text in one.cautions}
    widened = (
        f"the bracket of drop {i + 1} is wider than was asked, since nearer to the drop the two "
        "designs differ by less than their error."
        for i, bracket in enumerate(found)
        if bracket.is_close(i)
    )
    return (
        *(Caution(*pair) for pair in of_probes.items()),
        *(Caution(CautionKind.UNSURE_BRACKET, message) for message in widened),
    )
