"""Searching under priors: the scenarios are refined until the best schedule settles."""

from collections.abc import Callable, Iterable

import numpy as np

from engine.arrays import Floats
from engine.design.objective import Landscape
from engine.errors import InputError, warn_inaccurate

# Between two levels: the changes at which to stop, and the one at which to warn.
_SETTLED_HEIGHT, _SETTLED_PLACE, _DOUBTFUL_HEIGHT = 1e-4, 3e-4, 2e-3
# Peaks further than this below the top are not followed to the next level.
_CONTENDING = 0.02

# (a landscape, the last level's contenders or None) -> places that may be best.
Search = Callable[[Landscape, list[Floats] | None], list[Floats]]


def refine(landscapes: Iterable[Landscape], search: Search) -> tuple[Landscape, list[Floats]]:
    """The finest landscape that was needed, and the contenders on it, the best first."""
    contenders: list[Floats] = []
    height = np.nan
    for landscape in landscapes:
        found = np.array(search(landscape, contenders or None))
        heights = landscape.heights(landscape.window.times(found))
        if not np.isfinite(heights.max()):
            raise InputError(
                "within the priors, no schedule can identify the parameters, or the moments "
                "overflow. Give the priors tighter bounds, or add counts."
            )
        ranked = [
            found[i] for i in np.argsort(-heights) if heights[i] > heights.max() - _CONTENDING
        ]
        change = abs(heights.max() - height)
        is_settled = (
            change < _SETTLED_HEIGHT and np.abs(ranked[0] - contenders[0]).max() < _SETTLED_PLACE
        )
        contenders, height = ranked, heights.max()
        if is_settled:
            break
    if not change < _DOUBTFUL_HEIGHT:
        message = f"the criterion is known only to about {min(change, 1):.1%}. Tighten the priors."
        warn_inaccurate(message)
    return landscape, contenders
