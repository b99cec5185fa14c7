"""Whether the counts tell births and deaths apart, or give only their difference.

Turnover shows only in how much the counts scatter, and so does every other kind of noise.
"""

import math

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.inference.growth_interval import Profile
from popdesign.engine.inference.noise import Widest
from popdesign.engine.models.growth import growth_gradient, lifetime, separate_rates

_FACTOR = 3.0  # The counts must reject a lifetime that is so many times longer, or shorter,
_RATIO = 3.84  # by twice this loss in log-likelihood.
_SLACK = 0.01  # the width of the penalty that holds a refit to a death rate, as a share of it


def undetermined(widest: Widest, reported: float | None) -> tuple[str, ...]:
    """The separate rates, unless the counts set the lifetime near the `reported` one."""
    likelihood, theta, *_ = widest
    space = likelihood.space
    if reported is None or not (names := separate_rates(space.at(theta).model, space.names)):
        return ()

    def death_rate(theta: Floats) -> tuple[float, Floats]:
        model = space.at(theta).model
        slopes = growth_gradient(model, space.names, part=lambda _, death: death)
        return 1 / (lifetime(model) or math.inf), slopes * space.slopes(theta)

    top = likelihood.value(theta)
    for target in (1 / (_FACTOR * reported), _FACTOR / reported):
        profile = Profile(likelihood, death_rate, target, _SLACK * target, np.exp(widest.usual))
        if 2 * (top - profile.refit(theta).value) < _RATIO:
            return names
    return ()
