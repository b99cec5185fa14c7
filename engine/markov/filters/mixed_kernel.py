"""An assumed-density filter for counts of populations whose growth rates have random effects.

A population is extinct with some probability, and otherwise its log size is normal jointly with
the effects: its own u, its own b of the present period, and every common a. The series are taken
one after another, and each hands what it told of the a to the next.

A count is 0 with a probability that follows from the first two moments of the size. Given that it
is not, its logarithm and that of the size are taken as jointly normal, with the right means and
covariances of the two themselves. For large counts this is Kalman's filter of their logarithms.
For small ones it keeps the mean and the variance right, and so the growth rate nearly unbiased.

All numbers may carry complex steps.
"""

import math
from typing import Any

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.compiled.jit import entry_point, in_place
from popdesign.engine.markov.filters.gaussian_kernel import exprel, inverse, predict, root

# Rows of the state: the log size, u, b, the doubt about the starts' mean, and the first a.
_U, _B, _STARTS, _A = 1, 2, 3, 4
_TINY = 1e-12  # A mean, a variance or a probability is kept above this.
_SOFT = 0.05  # individuals, over which "one or more" is rounded off
_LEAST_SHIFT = 0.45  # A count is never shifted down by more, so that 1 keeps a logarithm.
_LEAST_CHANCE = 1e-30  # of a count of 0 or above 0, so that an impossible one leaves a slope

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_NEWTON_STEPS = 4  # to the mode, about which those nodes are placed

# After a count: the chance of extinction, the mean size otherwise and the variance of its log, the
# share of its covariances that is left, and the count's score and information on the log size.
Update = tuple[complex, complex, complex, complex, complex, complex]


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
            dead, mean = initial[s, 0, series], initial[s, 1, series] + _TINY
            for j in range(_STARTS):
                _renew(effects, joint, j)
            joint[0, 0] = _log1p(initial[s, 2, series] * inverse(mean * mean)) + _TINY
            doubt = initial[s, 3, series]
            mean *= _exp(doubt * effects[_STARTS]) * _spread(joint, row, _STARTS, doubt, 0j, 0j)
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
                    found = _regressed(
                        dead, mean, joint[0, 0], p, a, b, counts[i], is_bounded, is_whole, is_final
                    )
                    out[0, s, i], out[1, s, i], out[2, s, i], out[3, s, i] = found[0]
                    update = found[1]
                    if is_whole and not is_bounded:
                        out[10, s, i], update = _integrated(
                            dead, mean, joint[0, 0], p, b, counts[i]
                        )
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
    joint[0, 0] = variance if variance.real > _TINY else complex(_TINY)


@in_place
def _spread(joint: Any, row: Any, j: int, c: complex, u: complex, b: complex) -> complex:
    """Add multiples of the errors in row j, u and b to the log size, and give its mean's gain."""
    for k in range(len(row)):
        row[k] = c * joint[j, k] + u * joint[_U, k] + b * joint[_B, k]
    gain = 2 * row[0] + c * row[j] + u * row[_U] + b * row[_B]
    for k in range(1, len(row)):
        joint[0, k] = joint[k, 0] = joint[0, k] + row[k]
    joint[0, 0] += gain
    if joint[0, 0].real < _TINY:
        joint[0, 0] = _TINY
    return _exp(gain * 0.5)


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
    variance = mean * mean * _expm1(joint[0, 0])
    later, added, growth = predict(grid, table, is_linear, deviation, b, mean, 0j, gap)
    later += _TINY
    square = 1 + (growth * growth * variance + added) * inverse(later * later)
    slope = growth * mean * inverse(later)
    if is_final:
        # A lineage with the mean g and the variance w dies out as one of the linear model would.
        g, w = later * inverse(mean), added * inverse(mean)
        surviving = 2 * g * g * inverse(w + g + g * g)
        surviving = surviving if surviving.real < 1 - _TINY else complex(1 - _TINY)
        lost = (1 - surviving) * _exp(_log_unseen(_above_one(mean), variance, surviving))
        dead, later = dead + (1 - dead) * lost, later * inverse(1 + _TINY - lost)
        square *= 1 - lost
    _scale(joint, slope, _log(square))
    return dead, later, _log(slope if slope.real > _TINY else complex(_TINY))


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
    variance = alive * mean * mean * (_exp(joint[0, 0]) - alive)
    later = alive * mean + added
    later = later if later.real > _SOFT else complex(_SOFT)
    _scale(joint, alive * mean * inverse(later), _log1p(variance * inverse(later * later)))
    return 0j, later


@in_place
def _regressed(
    dead: complex,
    mean: complex,
    log_variance: complex,
    p: complex,
    a: complex,
    b: complex,
    count: float,
    is_bounded: bool,
    is_whole: bool,
    is_final: bool,
) -> tuple[tuple[complex, complex, complex, complex], Update]:
    """What is predicted of a count, and the update that its moments give."""
    relative = _expm1(log_variance)
    variance = mean * mean * relative
    missed, hidden, hidden_variance = 0j, mean, variance  # of the living, and what that would leave
    if is_whole and is_bounded:
        least = 1.0 if is_final else 0.0
        others = _above_one(mean) if is_final else mean
        missed = _exp(_log_unseen(others, variance, p)) * (1 - least * p)
        thinning = inverse(1 + _TINY + (variance * inverse(others) - 1) * p)
        hidden = mean - others * (1 - (1 - p) * thinning)
        hidden_variance = variance * (1 - p) * thinning * thinning
    elif is_whole:  # The size is taken as gamma.
        rate = p * mean * _log1p_ratio(b * mean * inverse(p))
        missed = _exp(-rate * _log1p_ratio(relative * rate))
        hidden = mean * inverse(1 + relative * rate)
        hidden_variance = hidden * hidden * relative
    missed = missed if missed.real < 1 - _TINY else complex(1 - _TINY)
    zero, scale = dead + (1 - dead) * missed + _LEAST_CHANCE, inverse(1 - missed)
    # The moments of the size and of the count, given that the count is above 0.
    size, expected = (mean - missed * hidden) * scale, p * mean * scale
    size_variance = (
        variance - missed * (hidden_variance + (mean - hidden) * (mean - hidden) * scale)
    ) * scale
    covariance = p * (variance - missed * mean * (mean - hidden) * scale) * scale
    whole = (p * p + b) * variance + (a + b * mean) * mean
    spread = whole * scale - missed * expected * expected
    spread = spread if spread.real > _TINY else complex(_TINY)
    shift = 0j
    if is_whole:
        third = _third_cumulant(mean, relative, p, a, b, is_bounded) - 3 * missed * expected * whole
        third = third * scale + missed * (1 + missed) * expected * expected * expected
        shift = _shift(expected, spread, third)
    expected += shift
    with_rounding = _log1p(spread * inverse(expected * expected))
    if is_whole:  # Rounding adds 1/12 again, but no more than there is.
        spread *= spread * inverse(spread + 1 / 12)
    total = _log1p(spread * inverse(expected * expected))
    centre = _log(expected) - total * 0.5
    # The effects are regressed on the score of a factor that multiplies the size.
    log_zero = _log(zero)
    odds = zero * inverse(1 + _TINY - zero)
    loading = 1 + odds * log_zero
    share = 1 - shift * inverse(expected)
    if count > 0:
        residual = _log(count + shift) - _log(expected) + with_rounding * 0.5
        precision = inverse(with_rounding + _TINY)
        score = loading * share * residual * precision - odds * log_zero
        information = loading * loading * share * share * precision
        slope = _log1p(covariance * inverse(size * expected)) * precision
        prior = _log1p(size_variance * inverse(size * size))
        left = prior - slope * slope * with_rounding
        left = left if left.real > _TINY else complex(_TINY)
        later = size * _exp(slope * residual + (left - prior) * 0.5)
        dead, kept = 0j, (1 - slope * share) * loading
    else:
        score, information = log_zero, -log_zero * (1 - zero) * inverse(1 + relative)
        later = hidden + _TINY
        left = _log1p(hidden_variance * inverse(later * later))
        dead, kept = (dead + _LEAST_CHANCE) * inverse(zero), later * inverse(mean)
    return (zero, centre, total, shift), (dead, later, left, kept, score, information)


@in_place
def _integrated(
    dead: complex, mean: complex, variance: complex, p: complex, b: complex, count: float
) -> tuple[complex, Update]:
    """For a negative binomial count, by adaptive Gauss-Hermite quadrature over the log size.

    The first result is its log probability, less that under the mean which suits it best.
    """
    dispersion, deviation = b * inverse(p * p), root(variance)
    median, scale = p * mean * _exp(-0.5 * variance), inverse(1 + dispersion * count)
    precision = variance * count * scale
    mode = precision * inverse(1 + precision) * _log((count + _SOFT) * inverse(median))
    curvature = 1 + precision
    for _ in range(_NEWTON_STEPS):
        expected = median * _exp(mode)
        damping = inverse(1 + dispersion * expected)
        curvature = 1 + variance * expected * (1 + dispersion * count) * damping * damping
        step = (variance * (count - expected) * damping - mode) * inverse(curvature)
        mode += step * inverse(root(1 + step * step * 0.25))
    centre, width = mode * inverse(deviation), inverse(root(curvature))
    top, total, first, second, size = 0j, 0j, 0j, 0j, 0j
    for k in range(-1, len(_NODES)):
        node = _NODES[k] if k >= 0 else 0.0
        t = centre + width * node
        factor = _exp(deviation * t)
        excess = (median * factor - count) * scale
        height = (
            -(1 + dispersion * count) * excess * _log1p_ratio(dispersion * excess) - 0.5 * t * t
        )
        if count > 0:
            height += count * _log1p((median * factor - count) * (1 / count))
        if k < 0:
            top = height
            continue
        weight = _WEIGHTS[k] * _exp(height - top + 0.5 * node * node)
        total, size = total + weight, size + weight * factor
        first, second = first + weight * node, second + weight * node * node
    first *= inverse(total)
    kept = width * width * (second * inverse(total) - first * first)
    logs = top + _log(total * width * (1 - dead) * (1 / math.sqrt(2 * math.pi)))
    alive = 1 + 0j
    if count == 0:
        living = _exp(logs)
        logs = _log(dead + living + _LEAST_CHANCE)
        alive = living * inverse(dead + living + _LEAST_CHANCE)
    score, information = (
        (centre + width * first) * inverse(deviation),
        (1 - kept) * inverse(variance),
    )
    later = median * size * inverse(total * p) + _TINY
    return logs, (1 - alive, later, kept * variance, kept, alive * score, alive * information)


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


@in_place
def _third_cumulant(
    mean: complex, relative: complex, p: complex, a: complex, b: complex, is_bounded: bool
) -> complex:
    """That of a count, by the law of total cumulance, if the size is log-normal."""
    variance, ratio = mean * mean * relative, b * inverse(p)
    of_size = variance * mean * relative * (3 + relative)
    linear, square, cube = p, 3 * b, 2 * b * ratio
    if is_bounded:
        linear, square, cube = a * (1 - 2 * p), 6 * a * ratio, 3 * b * ratio
    given = linear * mean + square * (mean * mean + variance)
    given += cube * (of_size + mean * (3 * variance + mean * mean))
    return (
        given + 3 * p * (a * variance + b * (of_size + 2 * mean * variance)) + p * p * p * of_size
    )


@in_place
def _shift(mean: complex, variance: complex, third: complex) -> complex:
    """What to add to a variable with these cumulants, to give it the skewness of a log-normal."""
    deviation = root(variance)
    skewness, least = third * inverse(variance * deviation), 0.3 * deviation * inverse(mean)
    skewness = (skewness + root(skewness * skewness + 4 * least * least)) * 0.5
    cubed = _exp(_log(skewness * 0.5 + root(skewness * skewness * 0.25 + 1)) * (1 / 3))
    shift = deviation * inverse(cubed - inverse(cubed)) - mean + _LEAST_SHIFT
    return (shift + root(shift * shift + _SOFT**2)) * 0.5 - _LEAST_SHIFT


@in_place
def _above_one(mean: complex) -> complex:
    """The mean less the one individual that a living population has, but never below 0."""
    excess = mean - 1
    return (excess + root(excess * excess + _SOFT**2)) * 0.5 + _TINY


@in_place
def _log_unseen(mean: complex, variance: complex, chance: complex) -> complex:
    """The log probability that none is picked, from a binomial or negative binomial number."""
    return -mean * chance * _log1p_ratio((variance * inverse(mean) - 1) * chance)


@in_place
def _log1p_ratio(x: complex) -> complex:
    return (
        1 - x * (1 / 2 - x * (1 / 3 - x * 0.25)) if abs(x.real) < 1e-4 else _log1p(x) * inverse(x)
    )


@in_place
def _log1p(x: complex) -> complex:
    real = max(x.real, _TINY - 1)
    return complex(math.log1p(real), x.imag / (1 + real) * (real == x.real))


@in_place
def _log(x: complex) -> complex:
    return complex(math.log(x.real), x.imag / x.real) if x.real > 1e-300 else complex(-690.0)


@in_place
def _exp(x: complex) -> complex:
    value = math.exp(min(x.real, 200.0))
    return complex(value, value * x.imag)


@in_place
def _expm1(x: complex) -> complex:
    value = math.expm1(min(x.real, 200.0))
    return complex(value, (1 + value) * x.imag)
