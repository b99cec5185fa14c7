"""A few numbers that summarise a filtering distribution, so that similar nodes can be merged."""

import numpy as np

from engine.arrays import Floats

# Even a perfect count cannot see finer than whole individuals, so every variance is raised by this.
# It was set by trial, as were the divisors of the cumulants. benchmarks/accuracy.py checks them.
_LEAST_VARIANCE = 0.3


def cumulant_features(
    location: Floats, moments: Floats, derivatives: Floats, count_variance: Floats, scores: Floats
) -> Floats:
    """Return standardised cumulants and their derivatives, scaled to matter about equally.

    Args:
        location: A function of each distribution's mean.
        moments: The central moments, over [order 2 to 4, distribution].
        derivatives: Those of the moments about a fixed centre, over [order 1 to 3, unknown,
            distribution].
        count_variance: The variance with which the next count will measure the population.
        scores: The usual size of one count's score, over [unknown, distribution].

    Returns:
        An array over [distribution, feature].
    """
    (variance, third, fourth), (d_mean, d_variance, d_third) = moments, derivatives
    scale = np.sqrt(count_variance + variance + _LEAST_VARIANCE)
    return np.stack(
        [
            location,
            variance / scale**2,
            third / scale**3 / 3,
            (fourth - 3 * variance**2) / scale**4 / 12,
            *(d_mean / scale / scores),
            *(d_variance / scale**2 / scores / 2),
            *((d_third - 3 * variance * d_mean) / scale**3 / scores / 6),
        ],
        axis=-1,
    )
