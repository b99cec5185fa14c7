"""The operations on SIMD vectors, in NumPy."""

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.compiled.simd import LANES, Vector


def splat(value: float) -> Vector:
    """Return a vector with the value in every lane."""
    return np.full(LANES, value)


def iota() -> Vector:
    """Return the vector 0, 1, ..., 7."""
    return np.arange(float(LANES))


def load(values: Floats, start: int) -> Vector:
    """Read eight consecutive entries."""
    return values.flat[start : start + LANES]


def load_splat(values: Floats, index: int) -> Vector:
    """Read one entry into every lane."""
    return np.full(LANES, values.flat[index])


def store(values: Floats, start: int, entries: Vector) -> None:
    """Write eight consecutive entries."""
    values.flat[start : start + LANES] = entries


def reduce_sum(entries: Vector) -> float:
    """Return the sum of the lanes."""
    return float(entries.sum())


def reduce_max(entries: Vector) -> float:
    """Return the largest lane."""
    return float(entries.max())


def last_lane(entries: Vector) -> float:
    """Return the last lane."""
    return float(entries[-1])


def reverse(entries: Vector) -> Vector:
    """Return the lanes in the opposite order."""
    return entries[::-1].copy()


def cumprod(entries: Vector) -> Vector:
    """Return the cumulative products of the lanes."""
    return np.cumprod(entries, dtype=np.float64)


def decaying_sum(entries: Vector, ratio: float) -> Vector:
    """Return x, where each x[i] is entries[i] + ratio * x[i - 1]."""
    return np.convolve(entries, ratio ** iota())[:LANES]


def maximum(left: Vector, right: Vector) -> Vector:
    """Return the larger of two vectors, lane by lane."""
    return np.where(left > right, left, right)


def absolute(entries: Vector) -> Vector:
    """Return the absolute values."""
    return np.abs(entries)


def sqrt(entries: Vector) -> Vector:
    """Return the square roots."""
    return np.sqrt(entries)


def where_above(tested: Vector, limit: float, entries: Vector) -> Vector:
    """Return `entries` where `tested` exceeds `limit`, and 0 elsewhere."""
    return np.where(tested > limit, entries, 0.0)


def first_above(tested: Vector, limit: float) -> int:
    """Return the index of the first lane that exceeds `limit`, or 8 if none does."""
    return int(np.append(tested > limit, True).argmax())
