"""Heights of many schedules, to no more digits than a comparison needs."""

import numpy as np

from engine.arrays import Floats
from engine.design.objective import Landscape
from engine.information.diffusion import DIFFUSION

LOOSE_RTOL = 1e-4
_TIGHTER, _QUICK_SECONDS = (1e-8, 1e-6), 0.01


def seconds_each(landscape: Landscape, times: Floats, rtol: float) -> float:
    """The rough cost of one height among many."""
    experiment, (method, floor, _) = landscape.experiment, landscape.choice
    scenarios = len(landscape.scenarios.weights)
    if method is DIFFUSION:  # its moments are solved once for a whole batch
        n = len(times)
        return 1e-5 + 1e-6 * scenarios * len(experiment.unknowns) * n * (1 + n / 10)
    # Ties make an evaluation cheaper, and most schedules near this one have none.
    untied = times * np.linspace(0.9, 1, len(times))
    return scenarios * method.seconds(experiment, untied, max(rtol, floor))


class Gauge:
    """A landscape at a looser tolerance, for schedules like `times`. It computes none twice."""

    def __init__(self, landscape: Landscape, times: Floats, rtol: float = LOOSE_RTOL) -> None:
        self.rtol = max(rtol, landscape.choice.rtol)
        self.seconds = seconds_each(landscape, times, self.rtol)
        self.landscape = landscape.at_tolerance(self.rtol)
        self._known: dict[bytes, float] = {}

    @classmethod
    def affordable(cls, landscape: Landscape, times: Floats) -> "Gauge":
        """With more digits, where they cost little."""
        quick = (r for r in _TIGHTER if seconds_each(landscape, times, r) < _QUICK_SECONDS)
        return cls(landscape, times, next(quick, LOOSE_RTOL))

    def heights(self, schedules: Floats) -> Floats:
        """One for each row of times, which may be in any order."""
        rows = np.sort(schedules)
        if new := {key: row for row in rows if (key := row.tobytes()) not in self._known}:
            found = self.landscape.heights(np.array(list(new.values())))
            self._known.update(zip(new, found.tolist(), strict=True))
        return np.array([self._known[row.tobytes()] for row in rows])
