"""Multistart: search loosely from every start, and polish only the contenders."""

from collections.abc import Iterable

import numpy as np

from engine.arrays import Floats
from engine.design.optimizers.local import LocalOptimum, ValueAndGradient, local_search, polish
from engine.design.space import TiePattern

# A local search at one of these tolerances ends well within that much of its optimum's value.
# These constants are set by trial, and checked against the published optima and drop values.
_SCREENS = (3e-3, 1e-4, 3e-6, 1e-7, 1e-9, 1e-11)
_POLISH_RTOL = 1e-6
_SAME_OPTIMUM, _UNTIE_STEP = 0.05, 0.01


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
        threshold = max(optimum.value for optimum in optima) - screen
        if stage == 0:
            untied = [
                _untied(optimum.scaled) for optimum in optima if optimum.value > threshold - 0.01
            ]
            optima += [
                local_search(objective, start, screen) for start in untied if start is not None
            ]
            threshold = max(optimum.value for optimum in optima) - screen
        rejected += [optimum for optimum in optima if optimum.value < threshold]
        contenders = [optimum for optimum in optima if not optimum.value < threshold]
        again = [optimum.start for optimum in contenders if _may_be_tied_by_noise(optimum, screen)]
        distinct = _distinct(contenders)
        if screen <= rtol or (not again and (len(distinct) == 1 or stage > 0)):
            break
        starts = [optimum.scaled for optimum in distinct] + again
    accuracy = max(min(_POLISH_RTOL, screen / 100), rtol)
    return [_finish(objective, optimum.scaled, accuracy) for optimum in distinct], rejected


def _may_be_tied_by_noise(optimum: LocalOptimum, screen: float) -> bool:
    """Whether noise alone could have led the search into a new tie."""
    return (
        optimum.improvement < screen
        and TiePattern.of(optimum.start).key != TiePattern.of(optimum.scaled).key
    )


def _untied(scaled: Floats) -> Floats | None:
    """The times with their early ties just undone: the best counts can be close yet distinct."""
    pattern = TiePattern.of(scaled)
    sizes = pattern.directions.sum(axis=0)
    if not (sizes > 1).any():
        return None
    rank = (np.cumsum(pattern.directions, axis=0) - (sizes + 1) / 2) * pattern.directions
    return np.sort((scaled + _UNTIE_STEP * rank.sum(axis=1)).clip(0, 1))


def _distinct(optima: list[LocalOptimum]) -> list[LocalOptimum]:
    kept: list[LocalOptimum] = []
    for optimum in sorted(optima, key=lambda optimum: -optimum.value):
        key = TiePattern.of(optimum.scaled).key
        others = (other.scaled for other in kept if TiePattern.of(other.scaled).key == key)
        if all(np.abs(optimum.scaled - scaled).max() > _SAME_OPTIMUM for scaled in others):
            kept.append(optimum)
    return kept


def _finish(objective: ValueAndGradient, scaled: Floats, rtol: float) -> Floats:
    polished = polish(objective, scaled, rtol)
    if polished is None:
        scaled = local_search(objective, scaled, max(rtol / 100, 1e-12)).scaled
        polished = polish(objective, scaled, rtol)
    return scaled if polished is None else polished
