"""The highest peak from many starts: screen them all loosely, and polish only the contenders."""

from collections.abc import Iterable

import numpy as np

from engine.arrays import Floats
from engine.design.optimizers.local import Objective, Peak, climb, polish
from engine.design.space import Face

# A climb at one of these tolerances ends well within that much of its peak's height.
_SCREENS = (3e-3, 1e-4, 3e-6, 1e-7, 1e-9, 1e-11)
_POLISH_RTOL = 1e-6
_SAME_PLACE, _NUDGE = 0.05, 0.01


def find_peaks(
    objective: Objective, starts: Iterable[Floats], rtol: float
) -> tuple[list[Floats], list[Peak]]:
    """The places that may be best, polished; and the lower peaks, known roughly.

    The tolerance tightens until the climbs near the top have risen by more than it, so a flat
    objective gets the digits that it needs and a steep one does not pay for them.
    """
    starts, beaten = list(starts), []
    for stage, screen in enumerate(max(screen, rtol) for screen in _SCREENS):
        peaks = [climb(objective, start, screen) for start in starts]
        bar = max(peak.height for peak in peaks) - screen
        if stage == 0:
            loosened = [_loosen(peak.places) for peak in peaks if peak.height > bar - 0.01]
            peaks += [climb(objective, start, screen) for start in loosened if start is not None]
            bar = max(peak.height for peak in peaks) - screen
        beaten += [peak for peak in peaks if peak.height < bar]
        contenders = [peak for peak in peaks if not peak.height < bar]
        again = [peak.start for peak in contenders if _may_have_slipped(peak, screen)]
        tops = _distinct(contenders)
        if screen <= rtol or (not again and (len(tops) == 1 or stage > 0)):
            break
        starts = [peak.places for peak in tops] + again
    accuracy = max(min(_POLISH_RTOL, screen / 100), rtol)
    return [_finish(objective, peak.places, accuracy) for peak in tops], beaten


def _may_have_slipped(peak: Peak, screen: float) -> bool:
    """Whether noise alone could have led the climb into a new tie."""
    return peak.rise < screen and Face.holding(peak.start).key != Face.holding(peak.places).key


def _loosen(places: Floats) -> Floats | None:
    """The places with their early ties just undone: the best counts can be close yet distinct."""
    face = Face.holding(places)
    sizes = face.moves.sum(axis=0)
    if not (sizes > 1).any():
        return None
    rank = (np.cumsum(face.moves, axis=0) - (sizes + 1) / 2) * face.moves
    return np.sort((places + _NUDGE * rank.sum(axis=1)).clip(0, 1))


def _distinct(peaks: list[Peak]) -> list[Peak]:
    kept: list[Peak] = []
    for peak in sorted(peaks, key=lambda peak: -peak.height):
        key = Face.holding(peak.places).key
        rivals = (other.places for other in kept if Face.holding(other.places).key == key)
        if all(np.abs(peak.places - places).max() > _SAME_PLACE for places in rivals):
            kept.append(peak)
    return kept


def _finish(objective: Objective, places: Floats, rtol: float) -> Floats:
    polished = polish(objective, places, rtol)
    if polished is None:
        places = climb(objective, places, max(rtol / 100, 1e-12)).places
        polished = polish(objective, places, rtol)
    return places if polished is None else polished
