"""The exact information of any birth-death model, from the chain itself.

Transition matrices and their derivatives come from a short step of uniformisation, squared
again and again. Perfect counts add their information transition by transition. Imperfect ones
need a filter.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from engine.arrays import Floats
from engine.errors import InputError, TooCostlyError
from engine.information.base import Estimate, Experiment, Method, one_by_one
from engine.information.finite_state import filters
from engine.information.merging.levels import (
    FINEST_RTOL,
    cheaper_walk,
    merging_seconds,
    usual_nodes,
)
from engine.markov.moments import solve_moments
from engine.models.logistic import Logistic
from engine.observation.binomial import detection_table

MOST_STATES = 1200
# What is cut off has scores far larger than usual, so its chance is held this far below rtol.
_TAIL_FACTOR = 1e-4
_MOST_STEPS, _MOST_EVENTS = 2e8, 1e12
_FLOPS = 2e10


def state_ceiling(experiment: Experiment, rtol: float) -> int | None:
    """A size that is hardly ever passed before the horizon, or None if that is too large."""
    if ("ceiling", rtol) not in experiment.memo:
        experiment.memo["ceiling", rtol] = _find_ceiling(
            experiment, max(rtol * _TAIL_FACTOR, 1e-18)
        )
    ceiling: int | None = experiment.memo["ceiling", rtol]
    return ceiling


def _find_ceiling(experiment: Experiment, chance: float) -> int | None:
    model, ceiling = experiment.model, experiment.x0 + 10 + int(3 * math.sqrt(experiment.x0))
    if isinstance(model, Logistic):  # its moments cost nothing, and save the first attempts
        with np.errstate(all="ignore"):
            mean, _, variance = solve_moments(model, {}, experiment.x0, 0)(
                np.array([[experiment.horizon]])
            )
            ceiling = max(
                ceiling, int(np.nan_to_num(mean + 7 * np.sqrt(variance)).clip(0, 1e9).item())
            )
    while min(ceiling, model.largest) <= MOST_STATES:
        if model.largest <= max(ceiling, 100):
            return int(model.largest)
        from engine.markov.uniformisation import propagate

        # The state above the ceiling keeps what reaches it.
        birth, death = model.rate_table(np.arange(ceiling + 2.0))
        birth[:, -1] = death[:, -1] = 0
        if (birth + death).max() * experiment.horizon * ceiling > _MOST_STEPS:
            break
        start = (np.arange(ceiling + 2) == experiment.x0).astype(float)[None, None]
        if propagate(start, birth, death, experiment.horizon, 10)[0, 0, -1] < chance:
            return ceiling
        ceiling = int(1.25 * ceiling)
    return int(model.largest) if model.largest <= MOST_STATES else None


def _transitions(experiment: Experiment, ceiling: int) -> Callable[[float], Floats]:
    """The jet of the transition matrix over a gap. A search meets the same gaps again."""
    from engine.markov.uniformisation import propagate

    birth, death = experiment.model.rate_table(np.arange(ceiling + 1.0), experiment.unknowns)
    identity = np.zeros((ceiling + 1, len(birth), ceiling + 1))
    identity[:, 0] = np.eye(ceiling + 1)

    @functools.lru_cache(maxsize=int(min(16, 2e6 // identity.size)))
    def transition(gap: float) -> Floats:
        if (events := (birth[0] + death[0]).max() * gap) > _MOST_EVENTS:
            raise InputError(
                f"a gap of {gap:g} spans about {events:.0e} events, too many to follow exactly. "
                "Check the unit of time."
            )
        squarings = max(math.frexp(events / 2)[1], 0)
        short = propagate(identity, birth, death, gap / 2**squarings, 4)
        jets = np.ascontiguousarray(short.transpose(1, 0, 2))
        for _ in range(squarings):
            jets = filters.product(jets, jets)
            jets[np.abs(jets) < 1e-140] = 0  # their products would be subnormal, and slow
        return jets

    return transition


def _information(
    experiment: Experiment, times: Floats, rtol: float, margin: float = 1.0
) -> tuple[Floats, float]:
    """The matrix, and the error from merging, if any. `margin` gives more of everything else."""
    ceiling = state_ceiling(experiment, rtol)
    if ceiling is None:
        raise TooCostlyError(
            f"{experiment.model!r} needs over {MOST_STATES} states. Use method 'diffusion'."
        )
    if experiment.p == 0:
        return np.zeros((len(experiment.unknowns),) * 2), 0.0
    sizes = np.arange(int(min(margin * ceiling, experiment.model.largest)) + 1)
    if ("transitions", len(sizes)) not in experiment.memo:
        experiment.memo["transitions", len(sizes)] = _transitions(experiment, len(sizes) - 1)
    steps = [experiment.memo["transitions", len(sizes)](gap) for gap in np.diff(times, prepend=0.0)]
    start = np.zeros((len(steps[0]), 1, len(sizes)))
    start[0, 0, experiment.x0] = 1
    if experiment.p == 1:
        return _over_transitions(start[0, 0], steps), 0.0
    seen = detection_table(sizes[:, None], sizes, experiment.p, experiment.unknowns)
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
    if not 0 < experiment.p < 1:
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


CHAIN = Method(
    "exact",
    lambda experiment, times, rtol: _cost(experiment, len(times), rtol)[0],
    _evaluate,
    one_by_one(lambda *arguments: _information(*arguments)[0]),
)
