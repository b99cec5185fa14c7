"""Multistart: search loosely from every start, and polish only the contenders."""

from collections.abc import Iterable

import numpy as np

from engine.arrays import Floats
from engine.design.optimizers.local import LocalOptimum, ValueAndGradient, local_search, polish
from engine.design.space import is_tied, untied

# A local search at one of these tolerances ends well within that much of its optimum's value.
# These constants are set by trial, and checked against the published optima and drop values.
_SCREENS = (3e-3, 1e-4, 3e-6, 1e-7, 1e-9, 1e-11)
_POLISH_RTOL = 1e-6
_SAME_OPTIMUM, _NEARLY_BEST = 0.05, 0.01


def multistart(
    objective: ValueAndGradient, starts: Iterable[Floats], rtol: float
) -> tuple[list[Floats], list[LocalOptimum]]:
    """Return the scaled times that may be best, polished, and the rough optima that are not.

    The tolerance tightens until the searches near the top have gained more than it, so a flat
    objective gets the digits that it needs and a steep one does not pay for them.
    """
    starts, rejected = list(starts), []
    for stage, screen in enumerate(max(screen, rtol) for screen in _SCREENS):
        optima = [local_search(objective, start, screen) for start in starts]
        if stage == 0:
            near = max(found.value for found in optima) - screen - _NEARLY_BEST
            apart = [untied(found.scaled) for found in optima if found.value > near]
            optima += [local_search(objective, x, screen) for x in apart if x is not None]
        threshold = max(found.value for found in optima) - screen
        rejected += [found for found in optima if found.value < threshold]
        contenders = [found for found in optima if not found.value < threshold]
        # Noise alone may have led a search into a new tie.
        again = [
            found.start
            for found in contenders
            if found.improvement < screen and not _same_ties(found.start, found.scaled)
        ]
        distinct = _distinct(contenders)
        if screen <= rtol or (not again and (len(distinct) == 1 or stage > 0)):
            break
        starts = distinct + again
    accuracy = max(min(_POLISH_RTOL, screen / 100), rtol)
    return [_finish(objective, scaled, accuracy) for scaled in distinct], rejected


def _same_ties(first: Floats, second: Floats) -> bool:
    return np.array_equal(is_tied(first), is_tied(second))


def _distinct(optima: list[LocalOptimum]) -> list[Floats]:
    kept: list[Floats] = []
    for _, scaled, _, _ in sorted(optima, key=lambda found: -found.value):
        alike = (other for other in kept if _same_ties(other, scaled))
        if all(np.abs(scaled - other).max() > _SAME_OPTIMUM for other in alike):
            kept.append(scaled)
    return kept


def _finish(objective: ValueAndGradient, scaled: Floats, rtol: float) -> Floats:
    polished = polish(objective, scaled, rtol)
    if polished is None:
        scaled = local_search(objective, scaled, max(rtol / 100, 1e-12)).scaled
        polished = polish(objective, scaled, rtol)
    return scaled if polished is None else polished
