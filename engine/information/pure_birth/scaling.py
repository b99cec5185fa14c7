"""Pure birth depends on lam and the times only through their products.

So its methods take times in units of 1/lam, and find the information in log(lam).
"""

import math
from typing import NamedTuple

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.errors import InputError
from popdesign.engine.information.base import Estimate, Experiment

# Within these limits, the squares and products that the methods form stay in the range of a float.
LEAST_SCALE = 1e-30
MOST_GROWTH = 300.0
RATES = 1e-70, 1e70
# A count earlier than this fraction of the last time adds less than rounding does.
EARLIEST = 1e-16


class ScaledProblem(NamedTuple):
    """A schedule of binomial counts of a population that is born at rate 1."""

    times: Floats
    p: float
    x0: int
    directions: Floats  # Each column is a direction in the times, along which to differentiate.

    @property
    def sees_nothing(self) -> bool:
        """Whether the information is 0, because nobody is detected or no time passes."""
        return bool(self.p == 0 or self.times[-1] == 0)

    def informative(self) -> "ScaledProblem":
        """Leave out the counts that are too early to add anything."""
        times, p, x0, directions = self
        if times[0] > (earliest := EARLIEST * times[-1]):
            return self
        return ScaledProblem(times[times > earliest], p, x0, directions[times > earliest])

    def after_start(self) -> "ScaledProblem":
        """Move such counts on a little instead. They add nothing, but they have a derivative."""
        return self._replace(times=np.maximum(self.times, EARLIEST * (self.times[-1] or 1.0)))

    def tolerance(self, rtol: float) -> float:
        """Return an absolute error that is within `rtol` of the information."""
        return rtol * least_information(float(self.times[-1]), self.p, self.x0)


def least_information(last: float, p: float, x0: float) -> float:
    """Return the Cramér-Rao bound: the last count's squared slope over its variance."""
    # Kernels compile this too.
    return last * last * p * x0 * math.exp(last) / (1 - p + p * math.expm1(last))


def scale(experiment: Experiment, times: Floats, directions: Floats | None = None) -> ScaledProblem:
    """Check the magnitudes of a pure-birth experiment, and measure its times in units of 1/lam."""
    segment = experiment.timeline.constant
    lam, p = segment.model.lam, float(segment.counts.p)
    if 0 < p < LEAST_SCALE:
        raise InputError(f"p is {p:g}, too small to compute with. Give 0, or 1e-30 or more.")
    if times[-1] > 0 and not LEAST_SCALE <= lam * float(times[-1]) <= MOST_GROWTH:
        raise InputError(
            f"lam is {lam:g} and the last time is {times[-1]:g}, but their product must be from "
            "1e-30 to 300. Check that they use the same unit of time."
        )
    if not RATES[0] <= lam <= RATES[1]:
        raise InputError(f"lam is {lam:g}. Choose a unit of time that brings it nearer to 1.")
    directions = np.zeros((len(times), 0)) if directions is None else directions
    return ScaledProblem(lam * times, p, experiment.x0, directions)


def unscale(experiment: Experiment, value: float, error: float) -> Estimate:
    """Turn the information in log(lam), with its error, into that in lam."""
    lam = experiment.model.lam
    return Estimate(np.array([[value / lam**2]]), float(error / lam**2))
