"""Functions of numbers that carry a complex step, to first order and without overflow."""

import math

from popdesign.engine.compiled.jit import in_place
from popdesign.engine.markov.filters.gaussian_kernel import inverse

TINY = 1e-12  # A mean, a variance or a probability is kept above this.


@in_place
def log1p_ratio(x: complex) -> complex:
    """log(1 + x) / x."""
    return 1 - x * (1 / 2 - x * (1 / 3 - x * 0.25)) if abs(x.real) < 1e-4 else log1p(x) * inverse(x)


@in_place
def log1p(x: complex) -> complex:
    """It is flat at and below -1."""
    real = max(x.real, TINY - 1)
    return complex(math.log1p(real), x.imag / (1 + real) * (real == x.real))


@in_place
def log(x: complex) -> complex:
    """It is flat near and below 0."""
    return complex(math.log(x.real), x.imag / x.real) if x.real > 1e-300 else complex(-690.0)


@in_place
def exp(x: complex) -> complex:
    """It stops growing at 200."""
    value = math.exp(min(x.real, 200.0))
    return complex(value, value * x.imag)


@in_place
def expm1(x: complex) -> complex:
    """So does this."""
    value = math.expm1(min(x.real, 200.0))
    return complex(value, (1 + value) * x.imag)
