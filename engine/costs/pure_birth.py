"""What a walk will cost, known before anything is allocated.

The constants are fitted to timings on one core. Most lie within a factor of five.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from engine.arrays import Floats
from engine.information.merging.levels import (
    FINEST_RTOL,
    cheaper_walk,
    merging_seconds,
    usual_nodes,
)
from engine.information.pure_birth.scaling import least_information

# Numbers of counts.
ALWAYS_PRUNED, _RATHER_MERGED, DEEPEST_TREE = 4, 7, 10
_LARGEST_COUNT, _WIDEST_BELIEF = 1e13, 30_000


class Step(NamedTuple):
    """A typical node at one count."""

    seen: float  # D
    spread: float  # of the count
    counts: float  # how many are told apart
    update: float  # seconds
    predict: float


def choose_walk(times: Floats, p: float, x0: int, rtol: float) -> tuple[float, bool]:
    """Seconds, and whether to merge, for positive sorted times in units of 1/lam."""
    pruned = _pruned_seconds(times, p, x0, rtol)
    if len(times) <= ALWAYS_PRUNED:
        return pruned, False
    if len(times) >= _RATHER_MERGED and rtol >= FINEST_RTOL:
        pruned = math.inf  # a deep tree can cost a thousand times its estimate
    return cheaper_walk(pruned, _merged_seconds(times, p, x0, rtol), rtol)


def _pruned_seconds(times: Floats, p: float, x0: int, rtol: float) -> float:
    if len(times) > DEEPEST_TREE:
        return math.inf
    tolerance = rtol * least_information(times[-1], p, x0)
    digits = max(math.log10(x0 * (1 + p * math.expm1(times[-1])) / tolerance), 1)
    seconds, nodes = 4e-5, 1.0
    for step in _steps(times, p, x0, rtol):
        seconds += 0.3 * nodes * (step.update + step.predict)
        interpolated = 0.4 + 10.6 * digits / (1 + 0.27 * math.log1p((1 - p) * step.seen))
        possible = 0.34 + digits * (0.06 + 27 * step.spread)
        children = max(1 / (1 / interpolated + 1 / possible), min(possible, 3))
        nodes, digits = nodes * children, max(0.41 * digits, 0.93)
    return seconds


def _merged_seconds(times: Floats, p: float, x0: int, rtol: float) -> float:
    seconds, nodes, most = 0.0, 1.0, usual_nodes(len(times), rtol)
    for step in _steps(times, p, x0, rtol):
        seconds += 1e-4 + nodes * step.update + merging_seconds(nodes, most)
        seconds += min(nodes, most) * step.predict
        nodes = min(nodes, most) * step.counts
    return seconds


def path_seconds(times: Floats, p: float, x0: int, rtol: float) -> float:
    """For one path of the sampled walk."""
    return sum(step.update + step.predict for step in _steps(times, p, x0, rtol))


def _steps(times: Floats, p: float, x0: int, rtol: float) -> Iterator[Step]:
    """Follows the chain's mean path. A step that would not fit costs infinitely much."""
    depth = math.log(1e5 / rtol)
    reach, q = math.sqrt(2 * depth), 1 - p
    unseen, seen, last, doubt = 0.0, 1.0, 0.0, 0.0
    for time in times.tolist():
        unseen = q * unseen + math.exp(last) * math.expm1(time - last)
        odds, size = p * unseen / seen, x0 * seen
        grain = size * p * odds / (p + odds)
        stride = 0.4 * math.sqrt(doubt * grain / (doubt + grain)) if doubt else 0.0
        width = 2 + 2 * reach * math.sqrt(doubt) / (stride if stride > 3 else 1)
        spread = math.sqrt(size * (odds * (1 + odds) + p * q))
        counts = 3 + 1.5 * min(2 * reach * spread + depth * odds, 3 * depth if size > 30 else 300)
        update = 1e-7 * (5 + 6e-4 * width * min(width, 100) + 0.25 * width * (stride > 3))
        predict = 1e-7 * (2 + (8 + 0.8 * width if size > 60 else 0.008 * width * counts))
        fits = size * (1 + odds) <= _LARGEST_COUNT and width <= _WIDEST_BELIEF
        yield Step(size, spread, counts, update if fits else math.inf, predict)

        # Given the count, those missed and those new or old both bound the doubt about D.
        missed = q * size * (1 + odds) / (p + odds)
        doubt = 1 / (1 / (doubt + grain) + 1 / missed)
        seen, last = seen + p * unseen, time
