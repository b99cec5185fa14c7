"""The exact information of any birth-death model, from the chain itself.

Transition matrices and their derivatives come from a short step of uniformisation, squared
again and again. Perfect counts add their information transition by transition. Imperfect ones
need a filter.
"""

import math

import numpy as np

from engine.arrays import Floats
from engine.errors import TooCostlyError
from engine.information.base import Estimate, Experiment, Method, one_by_one
from engine.information.finite_state import filters
from engine.information.merging.levels import (
    FINEST_RTOL,
    cheaper_walk,
    merging_seconds,
    usual_nodes,
)
from engine.markov.generator import transition_jets
from engine.markov.truncation import MOST_JET_STATES, size_bound

# What is cut off has scores far larger than usual, so its chance is held this far below rtol.
_TAIL_FACTOR = 1e-4
_FLOPS = 2e10


def state_ceiling(experiment: Experiment, rtol: float) -> int | None:
    """A size that is hardly ever passed before the horizon, or None if that is too large."""
    if ("ceiling", rtol) not in experiment.cache:
        initial, tail = experiment.observation.initial, max(rtol * _TAIL_FACTOR, 1e-18)
        experiment.cache["ceiling", rtol] = size_bound(
            experiment.model, initial, experiment.horizon, tail
        )
    ceiling: int | None = experiment.cache["ceiling", rtol]
    return ceiling


def _information(
    experiment: Experiment, times: Floats, rtol: float, margin: float = 1.0
) -> tuple[Floats, float]:
    """The matrix, and the error from merging, if any. `margin` gives more of everything else."""
    ceiling = state_ceiling(experiment, rtol)
    if ceiling is None:
        raise TooCostlyError(
            f"{experiment.model!r} needs over {MOST_JET_STATES} states. Use method 'diffusion'."
        )
    if experiment.p == 0:
        return np.zeros((len(experiment.unknowns),) * 2), 0.0
    sizes = np.arange(int(min(margin * ceiling, experiment.model.largest)) + 1)
    if ("transitions", len(sizes)) not in experiment.cache:
        rates = experiment.model.rate_table(sizes.astype(float), experiment.unknowns)
        experiment.cache["transitions", len(sizes)] = transition_jets(*rates)
    steps = [
        experiment.cache["transitions", len(sizes)](gap) for gap in np.diff(times, prepend=0.0)
    ]
    start = np.zeros((len(steps[0]), 1, len(sizes)))
    start[0, 0], counts = experiment.observation.initial.pmf(sizes), experiment.observation.counts
    if counts.is_perfect:
        return _over_transitions(start[0, 0], steps), 0.0
    seen = counts.table(
        np.arange(counts.largest_count(sizes[-1]) + 1), sizes[:, None], experiment.unknowns
    )
    if _cost(experiment, len(times), rtol)[1]:
        cut = max(rtol, FINEST_RTOL) * _TAIL_FACTOR / len(times)
        return filters.over_merged_nodes(start, steps, seen, experiment.p, cut, 0.8 * rtol)
    return filters.over_sequences(start, steps, seen, rtol * _TAIL_FACTOR / 100 / margin**20), 0.0


def _over_transitions(chance: Floats, steps: list[Floats]) -> Floats:
    total = np.zeros((len(steps[0]) - 1,) * 2)
    for step in steps:
        total += filters.squared_scores(step * chance[:, None])
        chance = chance @ step[0]
    return total


def _cost(experiment: Experiment, n: int, rtol: float) -> tuple[float, bool]:
    """Seconds, and whether to merge nodes."""
    ceiling = state_ceiling(experiment, rtol)
    if ceiling is None:
        return math.inf, False
    product = 2 * (1 + 2 * len(experiment.unknowns)) * (ceiling + 1) ** 2 / _FLOPS
    seconds = n * (5e-4 + 8 * ceiling * product)
    if experiment.p == 0 or experiment.observation.counts.is_perfect:
        return seconds, False
    counts = min(ceiling + 1, experiment.p * ceiling + 10, 10 * math.sqrt(ceiling))
    every, nodes = counts ** min(n - 1, 50) * (product + 4e-8 * ceiling), 2 * usual_nodes(n, rtol)
    merged = n * (7 * nodes * product + merging_seconds(nodes * counts, nodes))
    walk, is_merged = cheaper_walk(every, merged, rtol)
    return seconds + walk, is_merged


def _evaluate(experiment: Experiment, times: Floats, rtol: float) -> Estimate:
    """The ceiling and the pruning are checked by doing it again with more of everything.

    Merging errs far more than they do, so there they are only charged for.
    """
    matrix, error = _information(experiment, times, rtol, 1.2)
    if error:
        error += 0.1 * max(rtol, FINEST_RTOL) * np.abs(matrix).max()
    else:
        error = np.abs(matrix - _information(experiment, times, rtol)[0]).max()
    # Each squaring doubles the rounding error, so it grows with the number of events.
    sizes = np.arange((state_ceiling(experiment, rtol) or 0) + 1.0)
    rounding = 1e-11 + 1e-15 * np.add(*experiment.model.rate_table(sizes)).max() * times[-1]
    return Estimate(matrix, float(error + rounding * np.abs(matrix).max()))


FINITE_STATE = Method(
    "exact",
    lambda experiment, times, rtol: _cost(experiment, len(times), rtol)[0],
    _evaluate,
    one_by_one(lambda *arguments: _information(*arguments)[0]),
)
