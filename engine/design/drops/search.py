"""Drop values: the detection probabilities at which the optimal times leave t_max."""

import math
from collections.abc import Iterable
from typing import Any

from engine.design.drops.brackets import (
    DEFAULT_WIDTH,
    WIDTH,
    Bracket,
    Drop,
    Probe,
    Wanted,
    next_step,
)
from engine.design.optimizers.local import Peak
from engine.design.problem import Problem
from engine.design.space import early_counts
from engine.errors import InputError, warn_inaccurate
from engine.information.fisher import warn_if_unreliable
from engine.models import Model, PureBirth
from engine.quantities import DEFAULT_RTOL, Quantity

N_WITH_DROPS = Quantity(
    "n", "the number of counts in a search for drop values", 2, 1000, whole=True
)
# Searches cost most near here.
TYPICAL_P = 0.8


def drop_values(
    model: Model,
    n: int,
    t_max: float = 1.0,
    *,
    x0: int = 1,
    width: float = DEFAULT_WIDTH,
    rtol: float = DEFAULT_RTOL,
    method: str = "auto",
) -> list[Drop]:
    """For each of the first n - 1 optimal times, the p at which it first leaves t_max.

    Args:
        model: The population.
        n: The number of counts.
        t_max: The end of the study.
        x0: The population at time 0.
        width: The widest bracket to accept. Brackets are cells of a grid of powers of two.
        rtol: Relative accuracy of the information.
        method: As for `fisher_information`.

    Raises:
        InputError: For a value out of range, or work beyond the limits on cost.
    """

    def problem_at(p: float) -> Problem:
        return pose_probe(model, n, t_max, p=p, x0=x0, rtol=rtol, method=method)

    n, width = int(N_WITH_DROPS.check(n)), WIDTH.check(width)
    problem_at(TYPICAL_P)  # refuses at once what would be refused halfway through
    probes: dict[float, Probe] = {}
    while isinstance(step := next_step(n, width, probes), Wanted):
        probes.update((p, probe(problem_at(p), rtol)) for p in step.needed)
    warn_if_unsure(step)
    return [bracket.drop for bracket in step]


def pose_probe(model: Model, n: int, t_max: float, **options: Any) -> Problem:
    """The design problem at one p."""
    if not isinstance(model, PureBirth):
        raise InputError(
            "drop values are for pure birth, where the last count is always at t_max, not for "
            f"{model!r}. Sweep designs over p instead."
        )
    return Problem.pose(model, n, t_max, **options)


def probe(problem: Problem, rtol: float) -> Probe:
    """A full search at one p, with the contest between each time's early and late designs."""
    best, estimate, peaks, _ = problem.solve()
    warn_if_unreliable(estimate, problem.choice, rtol, problem.experiment.unknowns)

    def highest(peaks: Iterable[Peak]) -> float:
        return max((peak.height for peak in peaks), default=math.nan)

    counted = [(early_counts(peak.places), peak) for peak in peaks]
    leads = [
        highest(peak for early, peak in counted if early > i)
        - highest(peak for early, peak in counted if early <= i)
        for i in range(problem.window.n - 1)
    ]
    times, value = problem.window.times(best.places), problem.criterion.value_of(estimate.matrix)
    method = problem.choice.method
    error = problem.search_rtol if method.meets_rtol else 0.0
    return Probe(
        times.tolist(), value, early_counts(best.places), leads, error, method.name, estimate.error
    )


def warn_if_unsure(brackets: list[Bracket]) -> None:
    """Say so if, at both ends of a bracket, the contest was closer than the values' error."""
    for i, (_, below, above) in enumerate(brackets):
        if below and above and not (-below.leads[i] > below.error or above.leads[i] > above.error):
            warn_inaccurate(
                f"drop {i + 1} may lie outside its bracket: the designs on its two sides differ "
                "by less than their error. Use a wider width or a smaller rtol."
            )
