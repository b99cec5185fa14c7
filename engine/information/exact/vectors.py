"""Inner loops over stretches of flat arrays.

Indices are unsigned: numba otherwise checks each for being negative, and the loop stays scalar.
"""

import numpy as np

from engine.arrays import Floats
from engine.jit import inline


@inline
def add_scaled(out: Floats, at: int, factor: float, source: Floats, start: int, size: int) -> None:
    """out[at:][:size] += factor * source[start:][:size]."""
    for i in range(size):
        out[np.uint64(at + i)] += factor * source[np.uint64(start + i)]


@inline
def dot(left: Floats, left_start: int, right: Floats, right_start: int, size: int) -> float:
    """left[left_start:][:size] @ right[right_start:][:size]."""
    total = 0.0
    for i in range(size):
        total += left[np.uint64(left_start + i)] * right[np.uint64(right_start + i)]
    return total


@inline
def span_above(values: Floats, cut: float) -> tuple[int, int]:
    """The shortest range that holds every value above `cut` times the largest."""
    largest = 0.0
    for i in range(len(values)):
        largest = max(largest, values[i])
    start, stop = 0, len(values)
    while start < stop - 1 and values[start] <= cut * largest:
        start += 1
    while start < stop - 1 and values[stop - 1] <= cut * largest:
        stop -= 1
    return start, stop
