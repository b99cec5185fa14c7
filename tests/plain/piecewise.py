"""A dense filter for rates and a p that change at given times. It uses nothing of the engine.

`rates(time, sizes)` gives the birth and death rates, which may change only at `changes`, and
`p(time)` the detection probability of binomial counts. `start` is a distribution over the sizes.
"""

from itertools import pairwise

import numpy as np
from scipy.linalg import expm
from scipy.stats import binom


def transition(rates, changes, begin, end, states):
    matrix, sizes = np.eye(states), np.arange(states)
    for earlier, later in pairwise([begin, *(t for t in changes if begin < t < end), end]):
        birth, death = (rate + 0.0 * sizes for rate in rates((earlier + later) / 2, sizes))
        generator = np.diag(birth[:-1], 1) + np.diag(death[1:], -1)
        matrix = matrix @ expm((generator - np.diag(generator.sum(axis=1))) * (later - earlier))
    return matrix


def probabilities(rates, changes, p, start, times, counts=None):
    """That of the given counts, or else of every sequence of counts, with an axis for each."""
    joint, sizes = np.asarray(start, float), np.arange(len(start))
    for i, (begin, end) in enumerate(pairwise([0, *times])):
        joint = joint @ transition(rates, changes, begin, end, len(sizes))
        seen = binom.pmf(sizes[:, None] if counts is None else counts[i], sizes, p(end))
        if i == len(times) - 1:
            return joint @ seen.T
        joint = joint * seen if counts is not None else joint[..., None, :] * seen
    raise ValueError("There are no times.")


def information(joint, point):
    """From a function of the unknowns that gives `probabilities`, by central differences."""
    point, steps = np.asarray(point, float), 1e-5 * np.eye(len(point))
    here = joint(*point).ravel()
    slopes = np.array([(joint(*point + h) - joint(*point - h)).ravel() / 2e-5 for h in steps])
    scaled = slopes[:, here > 1e-18] / np.sqrt(here[here > 1e-18])
    return scaled @ scaled.T
