"""For many counts of pure birth: n patterns of ties in place of 2^(n - 1).

In nearly every optimum the early times are distinct and the rest are tied at the end, so a pattern
is just the number of early times. A climb may still tie some of those.
"""

import numpy as np

from engine.arrays import Floats
from engine.design.optimizers.local import Objective, Peak, climb
from engine.design.schedules import becker_kersting
from engine.design.space import early_counts

_SCREEN_RTOL, _STEP_RTOL = 3e-3, 1e-4
_SCREENED = 4
_CONTENDING = 1e-4


def short_search(objective: Objective, growth: float, n: int) -> tuple[list[Floats], list[Peak]]:
    """The places that may be best, known roughly; and the lower peaks.

    A few patterns are screened. From the best, the number of early times then moves one at a time,
    in each direction, for as long as that helps.
    """

    def spaced(early: int) -> Floats:
        distinct = becker_kersting(growth, early + 1, approximate=True)
        return np.append(distinct, np.ones(n - 1 - early))

    screened = {min(1, n - 1), *(round(i * (n - 1) / _SCREENED) for i in range(_SCREENED + 1))}
    peaks = [climb(objective, spaced(early), _SCREEN_RTOL) for early in sorted(screened)]
    # With every count at the end there is nothing to space anew, so the steps start from another.
    movable = max(peaks[1:] or peaks, key=lambda peak: (early_counts(peak.places) > 0, peak.height))
    first = climb(objective, movable.places, _STEP_RTOL)
    peaks.append(first)
    for step in (1, -1):
        here = first
        while (early := early_counts(here.places)) > 0 and 0 < early + step < n:
            there = climb(objective, _respaced(here.places, early + step), _STEP_RTOL)
            peaks.append(there)
            if not (there.height > here.height and step * (early_counts(there.places) - early) > 0):
                break
            here = there
    peaks.sort(key=lambda peak: -peak.height)
    contenders = 2 if peaks[1].height > peaks[0].height - _CONTENDING else 1
    return [peak.places for peak in peaks[:contenders]], peaks[contenders:]


def _respaced(places: Floats, early: int) -> Floats:
    """Another number of early times, spread as these are, and all distinct."""
    old = places[: early_counts(places)]
    ranks, margin = np.linspace(0, 1, len(old) + 2), np.diff(old).mean() if len(old) > 1 else 0.2
    outline = [max(old[0] - margin, 0), *old, min(old[-1] + margin, 1)]
    new = np.linspace(0, 1, early + 2)[1:-1]
    untied = 0.99 * np.interp(new, ranks, outline) + 0.01 * new
    return np.append(untied, np.ones(len(places) - early))
