"""The exact information of any birth-death model, from the chain itself.

Transition matrices and their derivatives come from a short step of uniformisation, squared
again and again. Perfect counts add their information transition by transition. Imperfect ones
need the likelihood of every count sequence that is not negligible, which a filter builds count
by count. Arrays of jets hold a value in row 0, and its derivative in each unknown after it.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from engine.arrays import Floats
from engine.errors import InputError, TooCostlyError
from engine.information.base import Estimate, Experiment, Method, one_by_one
from engine.models.detection import detection_table
from engine.models.logistic import Logistic
from engine.models.moments import solve_moments

MOST_STATES = 1200
# What is cut off has scores far larger than usual, so its chance is held this far below rtol.
_TAIL_FACTOR = 1e-4
_MOST_STEPS, _MOST_EVENTS = 2e8, 1e12
_BLOCK_NUMBERS = 2_000_000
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
        from engine.models.uniformisation import propagate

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


def _product(left: Floats, right: Floats) -> Floats:
    """Of two jets of matrices."""
    out: Floats = left @ right[0]
    out[1:] += left[0] @ right[1:]
    return out


def _transitions(experiment: Experiment, ceiling: int) -> Callable[[float], Floats]:
    """The jet of the transition matrix over a gap. A search meets the same gaps again."""
    from engine.models.uniformisation import propagate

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
            jets = _product(jets, jets)
            jets[np.abs(jets) < 1e-140] = 0  # their products would be subnormal, and slow
        return jets

    return transition


def _information(experiment: Experiment, times: Floats, ceiling: int, cut: float) -> Floats:
    if experiment.p == 0:
        return np.zeros((len(experiment.unknowns),) * 2)
    if ("transitions", ceiling) not in experiment.memo:
        experiment.memo["transitions", ceiling] = _transitions(experiment, ceiling)
    steps = [experiment.memo["transitions", ceiling](gap) for gap in np.diff(times, prepend=0.0)]
    belief = np.zeros((len(steps[0]), 1, ceiling + 1))
    belief[0, 0, experiment.x0] = 1
    if experiment.p < 1:
        sizes = np.arange(ceiling + 1)
        seen = detection_table(sizes[:, None], sizes, experiment.p, experiment.unknowns)
        return _filtered(belief, [*steps[:-1], _product(steps[-1], seen)], seen, cut)
    total, chance = np.zeros((len(belief) - 1,) * 2), belief[0, 0]
    for step in steps:
        total += _squared_scores(step * chance[:, None])
        chance = chance @ step[0]
    return total


def _filtered(beliefs: Floats, steps: list[Floats], seen: Floats, cut: float) -> Floats:
    """`beliefs[:, i, z]` is the chance of sequence i and size z; `seen[:, z, y]` of count y."""
    moved = _product(beliefs, steps[0])
    if len(steps) == 1:
        return _squared_scores(moved)
    total = np.zeros((len(beliefs) - 1,) * 2)
    sequence, count = np.nonzero(moved[0] @ seen[0] > cut)
    block = max(_BLOCK_NUMBERS // 16 // moved[:, 0].size, 64)
    for start in range(0, len(count), block):
        prior, likelihood = (
            moved[:, sequence[start : start + block]],
            seen.transpose(0, 2, 1)[:, count[start : start + block]],
        )
        children = prior * likelihood[0]
        children[1:] += prior[0] * likelihood[1:]
        total += _filtered(children, steps[1:], seen, cut)
    return total


def _squared_scores(jets: Floats) -> Floats:
    """The sum of L' L'ᵀ / L over all outcomes."""
    flat = jets.reshape(len(jets), -1)
    possible = flat[0] > 1e-120
    if np.abs(flat[1:, ~possible]).max(initial=0) > 1e-20:
        raise InputError(
            "the information is infinite, because an unknown is 0 and any other value would allow "
            "counts that are now impossible. Give it a value above 0, or make it known."
        )
    scaled = flat[1:] * (possible / np.sqrt(np.maximum(flat[0], 1e-120)))
    total: Floats = scaled @ scaled.T
    return total


def _seconds(experiment: Experiment, times: Floats, rtol: float) -> float:
    ceiling = state_ceiling(experiment, rtol)
    if ceiling is None:
        return math.inf
    product = 2 * (1 + 2 * len(experiment.unknowns)) * (ceiling + 1) ** 2 / _FLOPS
    seconds = len(times) * (5e-4 + 8 * ceiling * product)
    if 0 < experiment.p < 1:
        counts = min(ceiling + 1, experiment.p * ceiling + 10, 10 * math.sqrt(ceiling))
        seconds += counts ** min(len(times) - 1, 50) * (product + 4e-8 * ceiling)
    return seconds


def _matrix(experiment: Experiment, times: Floats, rtol: float, margin: float = 1.0) -> Floats:
    ceiling = state_ceiling(experiment, rtol)
    if ceiling is None:
        raise TooCostlyError(
            f"{experiment.model!r} needs over {MOST_STATES} states. Use method 'diffusion'."
        )
    ceiling = int(min(margin * ceiling, experiment.model.largest))
    return _information(experiment, times, ceiling, rtol * _TAIL_FACTOR / 100 / margin**20)


def _evaluate(experiment: Experiment, times: Floats, rtol: float) -> Estimate:
    """The ceiling and the pruning are checked by doing it again with more of everything."""
    rough, matrix = (_matrix(experiment, times, rtol, margin) for margin in (1.0, 1.2))
    # Each squaring doubles the rounding error, so it grows with the number of events.
    sizes = np.arange((state_ceiling(experiment, rtol) or 0) + 1.0)
    rounding = 1e-11 + 1e-15 * np.add(*experiment.model.rate_table(sizes)).max() * times[-1]
    return Estimate(matrix, float(np.abs(matrix - rough).max() + rounding * np.abs(matrix).max()))


CHAIN = Method("exact", _seconds, _evaluate, batch=one_by_one(_matrix))
