"""The features by which filtering distributions are merged, and the backward pass through them.

A child is a node together with a value of its next count. Its features are its mean size, its
second and third cumulants, and the derivatives of the first two in each unknown. All but the first
are in units of the spread of the next count, and are weighted to matter about equally.
"""

import math
from typing import NamedTuple

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.compiled.jit import entry_point, inline

# The weights of the features. A larger one spends more of the nodes on telling it apart.
_LOCATION = 0.6
_VARIANCE = 0.5
_THIRD = 1 / 6
_D_MEAN = 0.5
_D_VARIANCE = 1 / 8
_LEAST_VARIANCE = 0.3  # even a perfect count cannot see finer than whole individuals
_LEAST_MEAN = 0.01  # keeps the root of the mean smooth at 0


class Children(NamedTuple):
    """The children of one level.

    `sums[j, node, count, r]` is the jet of the sum of P(z, count) (z - centre)^r over the sizes z.
    Taking it about the size that the count suggests keeps its digits.
    """

    sums: Floats
    parents: Integers  # [child]
    counts: Integers  # [child]: an index
    centres: Floats  # [count]
    p: float
    usual_size: float
    usual_scores: Floats  # [unknown]: those of one count


@entry_point
def features_of(children: Children) -> Floats:
    """Return the features, over [feature, child]."""
    k = len(children.usual_scores)
    out = np.empty((3 + 2 * k, len(children.parents)))
    for c in range(len(children.parents)):
        own = children.sums[:, children.parents[c], children.counts[c]]
        m1, m2, _, variance, third = _moments(own)
        mean, unit = _mean_and_unit(children, c, m1, variance)
        out[0, c] = _LOCATION * math.sqrt((mean + _LEAST_MEAN) / children.usual_size)
        out[1, c], out[2, c] = _VARIANCE * variance * unit**2, _THIRD * third * unit**3
        for a in range(k):
            d1, d2 = _derivatives(own, 1 + a, m1, m2)
            out[3 + a, c] = _D_MEAN * d1 * unit / children.usual_scores[a]
            out[3 + k + a, c] = (
                _D_VARIANCE * (d2 - 2 * m1 * d1) * unit**2 / children.usual_scores[a]
            )
    return out


@entry_point
def add_adjoint(children: Children, given: Floats, out: Floats) -> None:
    """From a gradient in the features, add to `out` the gradient in the sums.

    This is `features_of` in reverse, and x_bar is the gradient in x.
    """
    k = len(children.usual_scores)
    for c in range(len(children.parents)):
        own = children.sums[:, children.parents[c], children.counts[c]]
        own_bar, inverse = out[:, children.parents[c], children.counts[c]], 1 / own[0, 0]
        m1, m2, m3, variance, third = _moments(own)
        mean, unit = _mean_and_unit(children, c, m1, variance)
        variance_bar, third_bar = _VARIANCE * unit**2 * given[1, c], _THIRD * unit**3 * given[2, c]
        log_unit_bar = 2 * variance * variance_bar + 3 * third * third_bar
        m1_bar = m2_bar = log_total_bar = 0.0
        for a in range(k):
            (d1, d2), score = _derivatives(own, 1 + a, m1, m2), own[1 + a, 0] * inverse
            d_mean_bar = _D_MEAN * unit / children.usual_scores[a] * given[3 + a, c]
            d2_bar = _D_VARIANCE * unit**2 / children.usual_scores[a] * given[3 + k + a, c]
            d1_bar = d_mean_bar - 2 * m1 * d2_bar
            log_unit_bar += d1 * d_mean_bar + 2 * (d2 - 2 * m1 * d1) * d2_bar
            m1_bar -= 2 * d1 * d2_bar + score * d1_bar
            m2_bar -= score * d2_bar
            log_total_bar -= d1 * d1_bar + d2 * d2_bar
            own_bar[1 + a, 0] -= (m1 * d1_bar + m2 * d2_bar) * inverse
            own_bar[1 + a, 1] += d1_bar * inverse
            own_bar[1 + a, 2] += d2_bar * inverse
        spread_bar = -log_unit_bar * unit**2 / 2
        location_bar = _LOCATION / 2 / math.sqrt((mean + _LEAST_MEAN) * children.usual_size)
        variance_bar += (variance > 0) * spread_bar
        m1_bar += (mean > 0) * (location_bar * given[0, c] + spread_bar / children.p)
        m1_bar += (6 * m1**2 - 3 * m2) * third_bar - 2 * m1 * variance_bar
        m2_bar += variance_bar - 3 * m1 * third_bar
        log_total_bar -= m1 * m1_bar + m2 * m2_bar + m3 * third_bar
        for r, value in enumerate((log_total_bar, m1_bar, m2_bar, third_bar)):
            own_bar[0, r] += value * inverse


@inline
def _moments(own: Floats) -> tuple[float, float, float, float, float]:
    """Return three moments about the centre, and then the second and third about the mean."""
    m1, m2, m3 = own[0, 1] / own[0, 0], own[0, 2] / own[0, 0], own[0, 3] / own[0, 0]
    return m1, m2, m3, m2 - m1**2, m3 - 3 * m1 * m2 + 2 * m1**3


@inline
def _derivatives(own: Floats, j: int, m1: float, m2: float) -> tuple[float, float]:
    """Return those of the first two moments about the centre, in one unknown."""
    return (own[j, 1] - m1 * own[j, 0]) / own[0, 0], (own[j, 2] - m2 * own[j, 0]) / own[0, 0]


@inline
def _mean_and_unit(children: Children, c: int, m1: float, variance: float) -> tuple[float, float]:
    """For the unit, a count is taken to be as precise as a Poisson one."""
    mean = max(children.centres[children.counts[c]] + m1, 0.0)
    return mean, 1 / math.sqrt(mean / children.p + max(variance, 0.0) + _LEAST_VARIANCE)
