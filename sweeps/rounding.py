"""Values of an axis that differ only by rounding, and so name one cell."""

import numpy as np

from engine.arrays import Floats, Integers
from sweeps.kinds.codes import Mask

# Half a unit in the last of the 14 digits that a range keeps.
_RTOL = 5e-14
_SINGLE_RTOL = 4 * float(np.finfo(np.float32).eps)  # a few operations in single precision
_POWERS = np.array([float(10**k) for k in range(23)])  # all that are exact
_BLOCK = 100_000  # values at a time, which bounds the temporary arrays


def as_typed(values: Floats) -> Floats:
    """The decimals that a person would type: 0.3 for 0.1 + 0.2, and 0.7 for float32's 0.7.

    A value that is near no short decimal, such as 1/3, stays as it is, so that it selects its cell.
    """
    blocks = np.split(values, range(_BLOCK, len(values), _BLOCK))
    return np.concatenate([_as_typed(block) for block in blocks])


def distinct(values: Floats) -> Floats:
    """The values in order, with one of those that differ only by rounding."""
    values = np.unique(values)
    if values[0] < 0 < values[-1] < np.inf:  # as in numpy.arange(-0.3, 0.4, 0.1), which misses 0
        values[np.abs(values) < _RTOL * values[-1]] = 0
    with np.errstate(invalid="ignore"):
        return values[np.r_[True, ~_are_close(values[1:], values[:-1])]]


def positions(axis: Floats, values: Floats) -> Integers:
    """Where each value lies on a sorted axis, or -1. Old stores hold values as they were given."""
    at = np.searchsorted(axis, values).clip(max=len(axis) - 1)
    at[axis[at] != values] = -1
    for spelt in (np.asarray, as_typed) if axis.dtype.kind == "f" else ():
        sought = spelt(values[left := np.flatnonzero(at < 0)])
        above = np.searchsorted(axis, sought)
        for near in ((above - 1).clip(min=0), above.clip(max=len(axis) - 1)):
            at[left] = np.where(_are_close(axis[near], sought), near, at[left])
    return at


def _as_typed(given: Floats) -> Floats:
    values = given.astype(float) + 0.0  # -0.0 becomes 0.0
    with np.errstate(all="ignore"):
        is_single = (values.astype(np.float32) == values) & (_rounded(values, 12) != values)
        is_single &= np.abs(np.frexp(values)[0]) != 0.5  # a power of two is meant as it is
        few, some, many = (_rounded(values, digits) for digits in (4, 6, 8))
        fits = [
            is_single & _are_close(few, values, _SINGLE_RTOL),
            is_single & (some.astype(np.float32) == values),
            _are_close(many, values),
        ]
    return np.select(fits, [few, some, many], values)


def _rounded(values: Floats, digits: int) -> Floats:
    """To significant digits, just as the decimal would be read. Extreme values are left alone."""
    places = digits - 1 - np.floor(np.log10(np.abs(values)))
    is_exact = np.abs(places) < len(_POWERS)
    scale = _POWERS[np.where(is_exact, np.abs(places), 0).astype(int)]
    rounded = np.where(places < 0, np.rint(values / scale) * scale, np.rint(values * scale) / scale)
    return np.where(is_exact, rounded, values)


def _are_close(first: Floats, second: Floats, rtol: float = _RTOL) -> Mask:
    return np.abs(first - second) <= rtol * np.minimum(np.abs(first), np.abs(second))
