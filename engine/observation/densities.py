"""Log probabilities of counts that keep their digits in every limit, and take complex steps."""

import math
from typing import Any

import numpy as np

_STIRLING = 30.0  # Above this, three terms of Stirling's series are right to 1e-13.


def log_negative_binomial(counts: Any, mean: Any, dispersion: Any) -> Any:
    """For the variance mean + dispersion mean². As the dispersion falls, it tends to Poisson's."""
    from scipy.special import gammaln

    with np.errstate(all="ignore"):
        powers = np.where(counts > 0, counts * np.log(mean), 0)
        rest = _log_rising(1 / dispersion, counts) - gammaln(counts + 1)
        return powers + rest - (counts + 1 / dispersion) * _log1p(dispersion * mean)


def log_beta_negative_binomial(counts: Any, shape: Any, a: Any, b: Any) -> Any:
    """A negative binomial of this shape, whose odds have a beta prime distribution.

    Its four numbers form a table like that of Fisher's exact test. Written with the table's
    deviance, it keeps its digits however large they are.
    """
    from scipy.special import gammaln, xlogy

    with np.errstate(all="ignore"):
        total = counts + shape + a + b
        excess = (b * counts - a * shape) / total
        cells = (b, -excess), (a, excess), (shape, excess)
        deviance = np.where(counts > 0, counts * _log1p(-excess / counts), 0)
        deviance += sum(cell * _log1p(change / cell) for cell, change in cells)
        margins = sum(map(_stirling_rest, (a + counts, b + shape, a + b, counts + shape)))
        own = gammaln(counts + 1) - xlogy(counts, counts) + counts
        return deviance + margins - sum(map(_stirling_rest, (a, b, shape, total))) - own


def log_rounded_normal(counts: Any, mean: Any, variance: Any) -> Any:
    """The log probability that a normal variable rounds to each count."""
    with np.errstate(all="ignore"):
        return log_normal_mass(counts - mean, 0.5, np.sqrt(variance + 1e-12))


def log_normal_mass(centre: Any, reach: Any, deviation: Any) -> Any:
    """The log probability that a normal variable of mean 0 is within some reach of a centre.

    log_ndtr loses a complex step, so the step is carried by the chain rule.
    """
    from scipy.special import log_ndtr

    with np.errstate(all="ignore"):
        distance = centre * np.copysign(1, centre.real)
        ends = [(end - distance) / deviation for end in (reach, -reach)]
        near, far = (log_ndtr(end.real) for end in ends)
        log_mass = near + np.log(-np.expm1(far - near))
        if not np.iscomplexobj(centre):
            return log_mass
        rise, fall = (end.imag * np.exp(-(end.real**2) / 2 - log_mass) for end in ends)
        return log_mass + 1j * (rise - fall) / math.sqrt(2 * math.pi)


def _stirling_rest(x: Any) -> Any:
    """The log of Γ(x), less x log x - x."""
    from scipy.special import digamma, gammaln

    real = np.atleast_1d(np.real(x))
    value = np.log(2 * np.pi / real) / 2 + _remainder(real)
    slope = (-1 / 2 - (1 / 12 - (1 / 120 - 1 / (252 * real**2)) / real**2) / real) / real
    small = real[is_small := real < _STIRLING]
    value[is_small] = gammaln(small) - small * np.log(small) + small
    slope[is_small] = digamma(small) - np.log(small)
    return value + 1j * np.imag(x) * slope if np.iscomplexobj(x) else value


def _remainder(x: Any) -> Any:
    return (1 / 12 - (1 / 360 - 1 / (1260 * x * x)) / (x * x)) / x


def _log_rising(shape: Any, counts: Any) -> Any:
    """The log of Γ(shape + counts) / (Γ(shape) shape^counts)."""
    from scipy.special import digamma, gammaln

    total, real = shape + counts, np.real(shape)
    series = (total - 0.5) * _log1p(counts / shape) - counts + _remainder(total) - _remainder(shape)
    direct = gammaln(real + counts) - gammaln(real) - counts * np.log(shape)
    if np.iscomplexobj(shape):
        direct = direct + 1j * np.imag(shape) * (digamma(real + counts) - digamma(real))
    return np.where(real > _STIRLING, series, direct)


def _log1p(x: Any) -> Any:
    """numpy's own loses the digits of a small complex number."""
    if not np.iscomplexobj(x):
        return np.log1p(x)
    return np.log1p(x.real) + 1j * x.imag / (1 + x.real)
