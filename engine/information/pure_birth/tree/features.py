"""A few numbers that summarise a filtering distribution, so that similar nodes can be merged.

They are the logarithm of its mean, and then its further cumulants and their derivatives in
log(lam), standardised and scaled to matter about equally.
"""

import numpy as np

from engine.arrays import Floats

# These were set by trial, and benchmarks/accuracy.py checks them.
_DIVISORS = np.array([8, 1, 3, 12, 1, 2, 6.0])[:, None]
# Even a perfect count cannot see finer than whole individuals, so every variance is raised by this.
_LEAST_VARIANCE = 0.3
# Each cumulant is divided by these powers of the next count's spread, and of the root of the mean.
_ORDERS, _IS_DERIVATIVE = np.array([0, 2, 3, 4, 1, 2, 3]), np.array([0, 0, 0, 0, 1, 1, 1])


class Features:
    """The features of some distributions, and the backward pass through them.

    Args:
        cumulants: Over [cumulant, distribution], in the order of a child's row.
        noise: The variance with which the next count measures D, for each individual.
        births: Where births are rare, the cumulants are as small as this probability of one.
    """

    def __init__(self, cumulants: Floats, noise: float, births: float) -> None:
        self._means, self._noise = cumulants[0], noise
        self._spread = noise * self._means + cumulants[1] + _LEAST_VARIANCE
        powers = np.cumprod(np.broadcast_to(self._spread**-0.5, (4, len(self._means))), axis=0)
        self._units = powers[_ORDERS - 1] / (births * _DIVISORS)
        self._units[_IS_DERIVATIVE > 0] /= np.sqrt(self._means)
        self._units[0] = 1 / (_DIVISORS[0] * self._means)
        self.values = cumulants * self._units
        self.values[0] = np.log(self._means) / _DIVISORS[0]

    def adjoint(self, given: Floats) -> Floats:
        """From a gradient in the features, return that in the cumulants."""
        gradient, products = given * self._units, given * self.values
        in_spread = (_ORDERS @ products) / (-2 * self._spread)
        gradient[0] += self._noise * in_spread - (_IS_DERIVATIVE @ products) / (2 * self._means)
        gradient[1] += in_spread
        return np.asarray(gradient)
