"""An assumed-density filter for counts of populations whose growth rates have random effects.

A population is extinct with some probability, and otherwise its log size is normal jointly with
the effects: its own u, its own b of the present period, and every common a. The series are taken
one after another, and each hands what it told of the a to the next.

All numbers may carry complex steps.
"""

import math
from typing import Any

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.compiled.jit import entry_point, in_place
from popdesign.engine.markov.filters.gaussian_kernel import exprel, inverse, predict, root
from popdesign.engine.markov.filters.stepped_kernel import TINY, exp, expm1, log, log1p
from popdesign.engine.markov.filters.update_kernel import (
    SOFT,
    Update,
    above_one,
    integrated,
    log_unseen,
    regressed,
)

# Rows of the state: the log size, u, b, the doubt about the starts' mean, and the first a.
_U, _B, _STARTS, _A = 1, 2, 3, 4


@entry_point
def mixed_filter(
    grid: Floats,
    rates: Any,
    is_linear: Any,
    noise: Any,
    initial: Any,
    deviations: Any,
    bounds: Integers,
    during: Integers,
    lengths: Floats,
    own_spans: Floats,
    blocks: Integers,
    spans: Floats,
    spells: Integers,
    added: Floats,
    counts: Floats,
    is_bounded: bool,
    is_whole: bool,
    is_final: bool,
) -> Any:
    """What is predicted of each count, and known after it, over [11, set, entry].

    The first five arguments are `MomentTables`, but `initial` holds each series' chance of being
    extinct, its mean and variance if it is not, and its log size's slope in the common doubt about
    the starts. `deviations` holds the factors of u, b and a. Each piece lies in one of the common
    `blocks` of periods, whose `spans` are in units of time. If its `own_spans` is above 0, it
    begins an own block that is so long. `spells` holds the first and the last entry of each series,
    in the order in which they are taken. `is_final` says that nothing is born at size 0.

    The results are the chance of a 0, and the mean and the variance of the log of another count;
    and then the chance of extinction, the mean size otherwise, the variance of its log, and the
    mean of u, its variance, and its covariance with the log size.
    """
    out = np.zeros((11, len(rates), len(counts)), np.complex128)
    size = _A + len(spans)
    effects, row = np.empty(size, np.complex128), np.empty(size, np.complex128)
    joint = np.empty((size, size), np.complex128)
    for s in range(len(rates)):
        for j in range(size):
            _renew(effects, joint, j)
        for first, last, series in spells:
            dead, mean = initial[s, 0, series], initial[s, 1, series] + TINY
            for j in range(_STARTS):
                _renew(effects, joint, j)
            joint[0, 0] = log1p(initial[s, 2, series] * inverse(mean * mean)) + TINY
            doubt = initial[s, 3, series]
            mean *= exp(doubt * effects[_STARTS]) * _spread(joint, row, _STARTS, doubt, 0j, 0j)
            own = 0j
            for i in range(first, last + 1):
                p, a, b = noise[s, i, 0], noise[s, i, 1], noise[s, i, 2]
                for j in range(bounds[i], bounds[i + 1]):
                    if not lengths[j] > 0:
                        continue
                    if own_spans[j] > 0:
                        _renew(effects, joint, _B)
                        own = deviations[s, 1] / math.sqrt(own_spans[j])
                    block, u, common = _STARTS, deviations[s, 0], 0j
                    if len(spans):
                        block, common = (
                            _A + blocks[j],
                            deviations[s, 2] / math.sqrt(spans[blocks[j]]),
                        )
                    expected = u * effects[_U] + own * effects[_B] + common * effects[block]
                    table, is_line = rates[s, during[j]], is_linear[s, during[j]]
                    dead, mean, slope = _moved(
                        joint, grid, table, is_line, expected, b, dead, mean, lengths[j], is_final
                    )
                    steady, passing = _sensitivities(slope, lengths[j])
                    mean *= _spread(joint, row, block, common * passing, u * steady, own * passing)
                if added[i] and i > first:
                    dead, mean = _released(joint, dead, mean, added[i], is_final)
                if counts[i] >= 0:
                    found = regressed(
                        dead, mean, joint[0, 0], p, a, b, counts[i], is_bounded, is_whole, is_final
                    )
                    out[0, s, i], out[1, s, i], out[2, s, i], out[3, s, i] = found[0]
                    update = found[1]
                    if is_whole and not is_bounded:
                        out[10, s, i], update = integrated(dead, mean, joint[0, 0], p, b, counts[i])
                    dead, mean = _updated(effects, joint, row, update)
                    dead *= is_final
                out[4, s, i], out[5, s, i], out[6, s, i] = dead, mean, joint[0, 0]
                out[7, s, i], out[8, s, i], out[9, s, i] = effects[_U], joint[_U, _U], joint[0, _U]
    return out


@in_place
def _renew(effects: Any, joint: Any, j: int) -> None:
    """Make one row of the state a new standard normal variable."""
    for k in range(len(effects)):
        joint[j, k] = joint[k, j] = 0j
    effects[j], joint[j, j] = 0j, 1 + 0j


@in_place
def _scale(joint: Any, factor: complex, variance: complex) -> None:
    """Scale the log size's covariances, and give it a new variance."""
    for k in range(1, len(joint)):
        joint[0, k] = joint[k, 0] = joint[0, k] * factor
    joint[0, 0] = variance if variance.real > TINY else complex(TINY)


@in_place
def _spread(joint: Any, row: Any, j: int, c: complex, u: complex, b: complex) -> complex:
    """Add multiples of the errors in row j, u and b to the log size, and give its mean's gain."""
    for k in range(len(row)):
        row[k] = c * joint[j, k] + u * joint[_U, k] + b * joint[_B, k]
    gain = 2 * row[0] + c * row[j] + u * row[_U] + b * row[_B]
    for k in range(1, len(row)):
        joint[0, k] = joint[k, 0] = joint[0, k] + row[k]
    joint[0, 0] += gain
    if joint[0, 0].real < TINY:
        joint[0, 0] = TINY
    return exp(gain * 0.5)


@in_place
def _moved(
    joint: Any,
    grid: Floats,
    table: Any,
    is_linear: bool,
    deviation: complex,
    b: complex,
    dead: complex,
    mean: complex,
    gap: float,
    is_final: bool,
) -> tuple[complex, complex, complex]:
    """Births and deaths. The last result is the log of the factor by which a deviation grows."""
    variance = mean * mean * expm1(joint[0, 0])
    later, added, growth = predict(grid, table, is_linear, deviation, b, mean, 0j, gap)
    later += TINY
    square = 1 + (growth * growth * variance + added) * inverse(later * later)
    slope = growth * mean * inverse(later)
    if is_final:
        # A lineage with the mean g and the variance w dies out as one of the linear model would.
        g, w = later * inverse(mean), added * inverse(mean)
        surviving = 2 * g * g * inverse(w + g + g * g)
        surviving = surviving if surviving.real < 1 - TINY else complex(1 - TINY)
        lost = (1 - surviving) * exp(log_unseen(above_one(mean), variance, surviving))
        dead, later = dead + (1 - dead) * lost, later * inverse(1 + TINY - lost)
        square *= 1 - lost
    _scale(joint, slope, log(square))
    return dead, later, log(slope if slope.real > TINY else complex(TINY))


@in_place
def _sensitivities(slope: complex, gap: float) -> tuple[complex, complex]:
    """What the log size gains from a steady deviation, and from the mean of one in each period."""
    steady = gap * exprel(slope)
    if gap <= 1:
        return steady, steady
    each = slope * (1 / gap)
    return steady, gap * exprel(each) * root(exprel(2 * slope) * inverse(exprel(2 * each)))


@in_place
def _released(
    joint: Any, dead: complex, mean: complex, added: float, is_final: bool
) -> tuple[complex, complex]:
    """Either a release or a removal shows that the site is not empty."""
    alive = 1 - dead if added > 0 else 1 + 0j
    variance = alive * mean * mean * (exp(joint[0, 0]) - alive)
    later = alive * mean + added
    later = later if later.real > SOFT else complex(SOFT)
    _scale(joint, alive * mean * inverse(later), log1p(variance * inverse(later * later)))
    return 0j, later


@in_place
def _updated(effects: Any, joint: Any, row: Any, update: Update) -> tuple[complex, complex]:
    """Pass a count's news on to the effects. Returns the chance of extinction, and the mean."""
    dead, mean, variance, kept, score, information = update
    most = inverse(joint[0, 0])  # No count tells more of the effects than the size itself does.
    if information.real > most.real:
        score, information = score * most * inverse(information), most
    for j in range(1, len(row)):
        row[j] = joint[0, j]
        effects[j] += row[j] * score
    for j in range(1, len(row)):
        pull = row[j] * information
        for k in range(1, len(row)):
            joint[j, k] -= pull * row[k]
    _scale(joint, kept, variance)
    return dead, mean
