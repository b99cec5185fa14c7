"""The compiled loop of the recurrence, which visits every vector of counts."""

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.compiled.jit import entry_point, kernel


@entry_point
def sum_over_box(numerator: Floats, q_n: Floats, box: Integers) -> float:
    """Sum L'^2 / L over all points (x0, y_1, ..., y_n) up to `box` whose x0 is box[0].

    Column c of a polynomial is the monomial whose powers are the bits of c, u_n's being the
    lowest. Only two slabs along y_n are kept, each with a border of zeros at index -1. L is a
    dual number: `value` is L, and `dual` is its derivative L'.
    """
    strides = np.ones(len(box), np.int64)
    for axis in range(len(box) - 2, -1, -1):
        strides[axis] = strides[axis + 1] * (box[axis] + 2)
    offsets = np.zeros(q_n.shape[1] // 2, np.int64)  # from a point to each corner within a slab
    for corner in range(len(offsets)):
        for bit in range(len(box) - 1):
            offsets[corner] += (corner >> bit & 1) * strides[-1 - bit]
    slabs = np.zeros((2, strides[0], 2))
    point, total = np.zeros(len(box), np.int64), 0.0
    while point[-1] <= box[-1]:
        here, source = 0, 0
        for axis in range(len(box) - 1):
            here += (point[axis] + 1) * strides[axis + 1]
        for coordinate in point:
            source = 2 * source + int(coordinate) if coordinate < 2 and source >= 0 else -1
        value, dual = (numerator[0, source], numerator[1, source]) if source >= 0 else (0.0, 0.0)
        for corner in range(1, q_n.shape[1]):
            slab, there = (point[-1] + corner) & 1, here - offsets[corner >> 1]
            value += q_n[0, corner] * slabs[slab, there, 0]
            dual += q_n[0, corner] * slabs[slab, there, 1] + q_n[1, corner] * slabs[slab, there, 0]
        value /= 1 - q_n[0, 0]
        dual = (dual + q_n[1, 0] * value) / (1 - q_n[0, 0])
        if value < 1e-280:  # Smaller numbers would become subnormal, and slow.
            value = dual = 0.0
        elif point[0] == box[0]:
            total += dual / value * dual
        slabs[point[-1] & 1, here, 0], slabs[point[-1] & 1, here, 1] = value, dual
        _advance(point, box)
    return total


@kernel
def _advance(point: Integers, box: Integers) -> None:
    """Step to the next point of the slab, or to the start of the next slab."""
    for axis in range(len(box) - 2, -1, -1):
        if point[axis] < box[axis]:
            point[axis] += 1
            return
        point[axis] = 0
    point[-1] += 1
