"""Multistart: search loosely from every start, and polish only the contenders."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from engine.arrays import Floats
from engine.design.optimizers.local import (
    LocalOptimum,
    Rivals,
    ValueAndGradient,
    local_search,
    polish,
)
from engine.design.space import ties, untied

# A local search at one of these tolerances ends well within that much of its optimum's value.
# These constants are set by trial, and checked against the published optima and drop values.
_SCREENS = (3e-3, 1e-4, 3e-6, 1e-7, 1e-9, 1e-11)
_POLISH_RTOL, _ROUGH_POLISH_FACTOR = 1e-6, 100
_SAME_OPTIMUM, _NEARLY_BEST, _NEAR_STEP = 0.05, 0.01, 0.01


def multistart(
    objective: ValueAndGradient,
    starts: Iterable[Floats],
    rtol: float,
    bound: Callable[[Floats], float] | None = None,
) -> tuple[list[Floats], list[LocalOptimum]]:
    """Return the scaled times that may be best, polished, and the rough optima that are not.

    The tolerance tightens until the searches near the top have gained more than it, so a flat
    objective gets the digits that it needs and a steep one does not pay for them.

    Giving a `bound` says that there is one start for each pattern of ties. It takes a start, and
    returns a value that no schedule with those ties can exceed.
    """
    starts, rejected = list(starts), []
    for stage, screen in enumerate(max(screen, rtol) for screen in _SCREENS):
        if stage == 0:
            optima = _explored(objective, starts, screen, bound)
        else:
            optima = [local_search(objective, start, screen, _NEAR_STEP) for start in starts]
        threshold = max(found.value for found in optima) - screen
        rejected += [found for found in optima if found.value < threshold]
        contenders = [found for found in optima if not found.value < threshold]
        # Noise alone may have led a search into a new tie.
        again = [
            found.start
            for found in contenders
            if found.improvement < screen and ties(found.start) != ties(found.scaled)
        ]
        distinct = _distinct(contenders)
        if screen <= rtol or (not again and (len(distinct) == 1 or stage > 0)):
            break
        starts = distinct + again
    accuracy = max(min(_POLISH_RTOL, screen / 100), rtol)
    return [_finish(objective, scaled, accuracy) for scaled in distinct], rejected


def _explored(
    objective: ValueAndGradient,
    starts: list[Floats],
    rtol: float,
    bound: Callable[[Floats], float] | None,
) -> list[LocalOptimum]:
    """Search from each start, and then from the leading optima with their early ties undone."""
    optima, searched, best = list[LocalOptimum](), set[tuple[bool, ...]](), -math.inf
    for start in starts:
        if bound is None:
            optima.append(local_search(objective, start, rtol))
        elif not bound(start) < best - rtol:
            optima.append(
                local_search(objective, start, rtol, rivals=Rivals(best - rtol, searched))
            )
            searched.add(ties(start))
        best = max(best, optima[-1].value)
    near = _distinct([found for found in optima if found.value > best - rtol - _NEARLY_BEST])
    apart = (x for x in map(untied, near) if x is not None)
    return optima + [local_search(objective, x, rtol) for x in apart]


def _distinct(optima: list[LocalOptimum]) -> list[Floats]:
    kept: list[Floats] = []
    for _, scaled, _, _ in sorted(optima, key=lambda found: -found.value):
        alike = (other for other in kept if ties(other) == ties(scaled))
        if all(np.abs(scaled - other).max() > _SAME_OPTIMUM for other in alike):
            kept.append(scaled)
    return kept


def _finish(objective: ValueAndGradient, scaled: Floats, rtol: float) -> Floats:
    polished = polish(objective, scaled, rtol, _ROUGH_POLISH_FACTOR * rtol)
    if polished is None:
        scaled = local_search(objective, scaled, max(rtol / 100, 1e-12)).scaled
        polished = polish(objective, scaled, rtol, rtol)
    return scaled if polished is None else polished
