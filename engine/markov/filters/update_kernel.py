"""What one count tells the assumed-density filter.

A count is 0 with a probability that follows from the first two moments of the size. Given that it
is not, its logarithm and that of the size are taken as jointly normal, with the right means and
covariances of the two themselves. For large counts this is Kalman's filter of their logarithms.
For small ones it keeps the mean and the variance right, and so the growth rate nearly unbiased.
"""

import math

import numpy as np

from popdesign.engine.compiled.jit import in_place
from popdesign.engine.markov.filters.gaussian_kernel import inverse, root
from popdesign.engine.markov.filters.stepped_kernel import TINY, exp, expm1, log, log1p, log1p_ratio

SOFT = 0.05  # individuals, over which "one or more" is rounded off
_LEAST_SHIFT = 0.45  # A count is never shifted down by more, so that 1 keeps a logarithm.
_LEAST_CHANCE = 1e-30  # of a count of 0 or above 0, so that an impossible one leaves a slope
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_NEWTON_STEPS = 4  # to the mode, about which those nodes are placed
# After a count: the chance of extinction, the mean size otherwise and the variance of its log, the
# share of its covariances that is left, and the count's score and information on the log size.
Update = tuple[complex, complex, complex, complex, complex, complex]


@in_place
def regressed(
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
    relative = expm1(log_variance)
    variance = mean * mean * relative
    missed, hidden, hidden_variance = 0j, mean, variance  # of the living, and what that would leave
    if is_whole and is_bounded:
        least = 1.0 if is_final else 0.0
        others = above_one(mean) if is_final else mean
        missed = exp(log_unseen(others, variance, p)) * (1 - least * p)
        thinning = inverse(1 + TINY + (variance * inverse(others) - 1) * p)
        hidden = mean - others * (1 - (1 - p) * thinning)
        hidden_variance = variance * (1 - p) * thinning * thinning
    elif is_whole:  # The size is taken as gamma.
        rate = p * mean * log1p_ratio(b * mean * inverse(p))
        missed = exp(-rate * log1p_ratio(relative * rate))
        hidden = mean * inverse(1 + relative * rate)
        hidden_variance = hidden * hidden * relative
    missed = missed if missed.real < 1 - TINY else complex(1 - TINY)
    zero, scale = dead + (1 - dead) * missed + _LEAST_CHANCE, inverse(1 - missed)
    # The moments of the size and of the count, given that the count is above 0.
    size, expected = (mean - missed * hidden) * scale, p * mean * scale
    size_variance = (
        variance - missed * (hidden_variance + (mean - hidden) * (mean - hidden) * scale)
    ) * scale
    covariance = p * (variance - missed * mean * (mean - hidden) * scale) * scale
    whole = (p * p + b) * variance + (a + b * mean) * mean
    spread = whole * scale - missed * expected * expected
    spread = spread if spread.real > TINY else complex(TINY)
    shift = 0j
    if is_whole:
        third = _third_cumulant(mean, relative, p, a, b, is_bounded) - 3 * missed * expected * whole
        third = third * scale + missed * (1 + missed) * expected * expected * expected
        shift = _shift(expected, spread, third)
    expected += shift
    with_rounding = log1p(spread * inverse(expected * expected))
    if is_whole:  # Rounding adds 1/12 again, but no more than there is.
        spread *= spread * inverse(spread + 1 / 12)
    total = log1p(spread * inverse(expected * expected))
    centre = log(expected) - total * 0.5
    # The effects are regressed on the score of a factor that multiplies the size.
    log_zero = log(zero)
    odds = zero * inverse(1 + TINY - zero)
    loading = 1 + odds * log_zero
    share = 1 - shift * inverse(expected)
    if count > 0:
        residual = log(count + shift) - log(expected) + with_rounding * 0.5
        precision = inverse(with_rounding + TINY)
        score = loading * share * residual * precision - odds * log_zero
        information = loading * loading * share * share * precision
        slope = log1p(covariance * inverse(size * expected)) * precision
        prior = log1p(size_variance * inverse(size * size))
        left = prior - slope * slope * with_rounding
        left = left if left.real > TINY else complex(TINY)
        later = size * exp(slope * residual + (left - prior) * 0.5)
        dead, kept = 0j, (1 - slope * share) * loading
    else:
        score, information = log_zero, -log_zero * (1 - zero) * inverse(1 + relative)
        later = hidden + TINY
        left = log1p(hidden_variance * inverse(later * later))
        dead, kept = (dead + _LEAST_CHANCE) * inverse(zero), later * inverse(mean)
    return (zero, centre, total, shift), (dead, later, left, kept, score, information)


@in_place
def integrated(
    dead: complex, mean: complex, variance: complex, p: complex, b: complex, count: float
) -> tuple[complex, Update]:
    """For a negative binomial count, by adaptive Gauss-Hermite quadrature over the log size.

    The first result is its log probability, less that under the mean which suits it best.
    """
    dispersion, deviation = b * inverse(p * p), root(variance)
    median, scale = p * mean * exp(-0.5 * variance), inverse(1 + dispersion * count)
    precision = variance * count * scale
    mode = precision * inverse(1 + precision) * log((count + SOFT) * inverse(median))
    curvature = 1 + precision
    for _ in range(_NEWTON_STEPS):
        expected = median * exp(mode)
        damping = inverse(1 + dispersion * expected)
        curvature = 1 + variance * expected * (1 + dispersion * count) * damping * damping
        step = (variance * (count - expected) * damping - mode) * inverse(curvature)
        mode += step * inverse(root(1 + step * step * 0.25))
    centre, width = mode * inverse(deviation), inverse(root(curvature))
    top, total, first, second, size = 0j, 0j, 0j, 0j, 0j
    for k in range(-1, len(_NODES)):
        node = _NODES[k] if k >= 0 else 0.0
        t = centre + width * node
        factor = exp(deviation * t)
        excess = (median * factor - count) * scale
        height = -(1 + dispersion * count) * excess * log1p_ratio(dispersion * excess) - 0.5 * t * t
        if count > 0:
            height += count * log1p((median * factor - count) * (1 / count))
        if k < 0:
            top = height
            continue
        weight = _WEIGHTS[k] * exp(height - top + 0.5 * node * node)
        total, size = total + weight, size + weight * factor
        first, second = first + weight * node, second + weight * node * node
    first *= inverse(total)
    kept = width * width * (second * inverse(total) - first * first)
    logs = top + log(total * width * (1 - dead) * (1 / math.sqrt(2 * math.pi)))
    alive = 1 + 0j
    if count == 0:
        living = exp(logs)
        logs = log(dead + living + _LEAST_CHANCE)
        alive = living * inverse(dead + living + _LEAST_CHANCE)
    score, information = (
        (centre + width * first) * inverse(deviation),
        (1 - kept) * inverse(variance),
    )
    later = median * size * inverse(total * p) + TINY
    return logs, (1 - alive, later, kept * variance, kept, alive * score, alive * information)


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
    cubed = exp(log(skewness * 0.5 + root(skewness * skewness * 0.25 + 1)) * (1 / 3))
    shift = deviation * inverse(cubed - inverse(cubed)) - mean + _LEAST_SHIFT
    return (shift + root(shift * shift + SOFT**2)) * 0.5 - _LEAST_SHIFT


@in_place
def above_one(mean: complex) -> complex:
    """The mean less the one individual that a living population has, but never below 0."""
    excess = mean - 1
    return (excess + root(excess * excess + SOFT**2)) * 0.5 + TINY


@in_place
def log_unseen(mean: complex, variance: complex, chance: complex) -> complex:
    """The log probability that none is picked, from a binomial or negative binomial number."""
    return -mean * chance * log1p_ratio((variance * inverse(mean) - 1) * chance)
