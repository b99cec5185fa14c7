"""Where a belief about a population lies among others, in a few numbers."""

import numpy as np

from engine.arrays import Floats


def belief_features(
    place: Floats, moments: Floats, slopes: Floats, noise: Floats, scores: Floats
) -> Floats:
    """Cumulants and their derivatives, each scaled to matter by about its own size.

    Args:
        place: A function of each belief's mean.
        moments: Its central moments, over [order 2 to 4, belief].
        slopes: Their derivatives about a fixed centre, over [order 1 to 3, unknown, belief].
        noise: The variance with which the next count will measure the population.
        scores: The usual size of one count's score, over [unknown, belief].

    Returns:
        An array over [belief, feature].
    """
    (variance, third, fourth), (drift, widening, skewing) = moments, slopes
    # Even a perfect count cannot see finer than whole individuals.
    blur = np.sqrt(noise + variance + 0.3)
    return np.stack(
        [
            place,
            variance / blur**2,
            third / blur**3 / 3,
            (fourth - 3 * variance**2) / blur**4 / 12,
            *(drift / blur / scores),
            *(widening / blur**2 / scores / 2),
            *((skewing - 3 * variance * drift) / blur**3 / scores / 6),
        ],
        axis=-1,
    )
