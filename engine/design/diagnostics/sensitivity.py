"""Sensitivity: what a design loses if a visit is missed, or a rate was guessed wrongly."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.design.objective import CachedObjective, Objective
from popdesign.engine.design.problem import DesignProblem
from popdesign.engine.design.search import solve
from popdesign.engine.errors import InputError
from popdesign.engine.information.method import ROUGH_RTOL
from popdesign.engine.quantities import Quantity

FACTOR = Quantity("factor", "the factor by which a guess is wrong", 1, 1000, above_low=True)
_SUSPECT = 0.05  # rounding can leave a singular matrix this efficient


@dataclass(frozen=True)
class WrongGuess:
    """A design's efficiency if one parameter is in truth `factor` times its guess.

    Attributes:
        parameter: Its name.
        factor: The true value over the guess.
        efficiency: Against the design that would have been best, as a rough search finds it.
            NaN if the model cannot have that value, or no design can be trusted there.
    """

    parameter: str
    factor: float
    efficiency: float


def missed_visits(problem: DesignProblem, objective: Objective, times: Floats) -> Floats:
    """The efficiency that is left without each visit in turn."""
    cached = CachedObjective(objective, times)
    [top] = cached.values(times[None])
    if not np.isfinite(top):
        return np.zeros(len(times))
    if len(times) == 1:
        return np.exp([min(objective.without_counts() - top, 0)])
    others = np.array([np.delete(times, i) for i in range(len(times))])
    left: Floats = np.exp((cached.values(others) - top).clip(max=0))
    for i in np.flatnonzero(left < _SUSPECT):
        if problem.experiment.unidentified(problem.estimate(others[i]).matrix):
            left[i] = 0
    return left


def wrong_guesses(problem: DesignProblem, times: Floats, factor: float) -> list[WrongGuess]:
    """The efficiency with each unknown of the model divided, and multiplied, by the factor."""
    return [
        WrongGuess(name, by, _efficiency(truth, times) if truth else np.nan)
        for name, by, truth in truths(problem, times, factor)
    ]


def truths(
    problem: DesignProblem, times: Floats, factor: float
) -> Iterator[tuple[str, float, DesignProblem | None]]:
    """Yield each case of `wrong_guesses`: the name, the factor, and any problem that it makes."""
    spec, factor = problem.spec, FACTOR.check(factor)
    criterion, rtol = "D" if spec.priors else spec.criterion, max(ROUGH_RTOL, spec.rtol)
    local = replace(spec, criterion=criterion, priors={}, optimizer="gradient", rtol=rtol)
    for name, guess in local.model.parameters.items():
        for by in (1 / factor, factor) if guess and name in problem.experiment.unknowns else ():
            try:
                model = local.model.replace(**{name: by * guess})
                truth = replace(DesignProblem.of(replace(local, model=model)), near=times)
            except InputError:
                truth = None
            yield name, by, truth


def _efficiency(truth: DesignProblem, times: Floats) -> float:
    """If the user chose the diffusion, visits that come too late for it count as missed."""
    in_time = times if truth.choice.fallback else times[times <= truth.trusted_until]
    if not len(in_time):
        return 0.0
    try:
        efficiency = solve(truth).efficiency(in_time)
        if efficiency == 0:
            truth.estimate(in_time)  # raises if the cause is an overflow
    except InputError:
        return np.nan
    return efficiency
