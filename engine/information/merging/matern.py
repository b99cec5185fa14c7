"""Compiled loops over the Matérn kernel of order 7/2.

Points are columns, so that the loops over them vectorise. They are scaled such that the kernel is
(1 + r + 2 r² / 5 + r³ / 15) exp(-r) at a distance r.
"""

import math

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.compiled.jit import entry_point, in_place, inline

# From this distance on, the kernel is 0 but for rounding.
_FARTHEST = 45.0


@entry_point
def greedy_pivots(
    points: Floats, priorities: Floats, factor: Floats, done: int, nugget: float
) -> Integers:
    """Fill the rows of a Cholesky factor after the first `done`, and return their pivots."""
    size = points.shape[1]
    pivots, variances = np.empty(len(factor) - done, np.int64), np.ones(size)
    for k in range(len(factor)):
        row = factor[k]
        if k >= done:
            pivot = pivots[k - done] = _best(variances, priorities, nugget)
            _squared_distances(points, pivot, row)
            for i in range(size):
                row[i] = _kernel(_distance(row[i]))
            _eliminate(factor, k, pivot)
            row[pivot] = max(row[pivot], 0) + nugget
            scale = 1 / math.sqrt(row[pivot])
            for i in range(size):
                row[i] *= scale
            for j in range(k - done):
                row[pivots[j]] = 0
            variances[pivot] = -math.inf
        for i in range(size):
            variances[i] -= row[i] * row[i]
    return pivots


@entry_point
def subtract_from_kernel(points: Floats, pivots: Integers, rows: Floats) -> None:
    """Replace each row by the kernel between its pivot and the points, less that row."""
    squares = np.empty(points.shape[1])
    for k in range(len(pivots)):
        _squared_distances(points, pivots[k], squares)
        row = rows[k]
        for i in range(len(row)):
            row[i] = _kernel(_distance(squares[i])) - row[i]


@entry_point
def kernel_sums(points: Floats, pivots: Integers, masses: Floats, ends: Integers) -> Floats:
    """Return the `run_sums` of the pivots' kernels, without keeping those."""
    sums, row = np.empty((len(pivots), len(ends))), np.empty(len(masses))
    for k in range(len(pivots)):
        _squared_distances(points, pivots[k], row)
        for i in range(len(row)):
            row[i] = _kernel(_distance(row[i]))
        _sum_runs(row, masses, ends, sums[k])
    return sums


@entry_point
def run_sums(rows: Floats, masses: Floats, ends: Integers) -> Floats:
    """Sum each row times the masses over each run of points, given where the runs end."""
    sums = np.empty((len(rows), len(ends)))
    for k in range(len(rows)):
        _sum_runs(rows[k], masses, ends, sums[k])
    return sums


@entry_point
def expansion(points: Floats, pivots: Integers, coefficients: Floats) -> Floats:
    """Return a weighted sum of the pivots' kernels at each point, followed by its gradient."""
    dimensions, size = points.shape
    jets, work = np.zeros((1 + dimensions, size)), np.empty(size)
    for k in range(len(pivots)):
        _squared_distances(points, pivots[k], work)
        values, coefficient = jets[0], coefficients[k]
        for i in range(size):
            r = _distance(work[i])
            weight = coefficient * _decay(r)
            values[i] += weight * _polynomial(r)
            work[i] = weight * (3 + r * (3 + r)) * (-1 / 15)
        for d in range(dimensions):
            coordinates, gradient, centre = points[d], jets[1 + d], points[d, pivots[k]]
            for i in range(size):
                gradient[i] += work[i] * (coordinates[i] - centre)
    return jets


@in_place
def _sum_runs(row: Floats, masses: Floats, ends: Integers, out: Floats) -> None:
    start = np.uint64(0)
    for run in range(len(ends)):
        total, end = 0.0, np.uint64(ends[run])
        for i in range(start, end):
            total += row[i] * masses[i]
        out[run], start = total, end


@in_place
def _best(variances: Floats, priorities: Floats, nugget: float) -> int:
    best, highest = 0, -1.0
    for i in range(len(variances)):
        merit = max(variances[i], nugget) * priorities[i]
        if merit > highest and variances[i] > -math.inf:
            best, highest = i, merit
    return best


@in_place
def _squared_distances(points: Floats, pivot: int, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = 0
    for d in range(len(points)):
        coordinates, centre = points[d], points[d, pivot]
        for i in range(len(out)):
            out[i] += (coordinates[i] - centre) ** 2


@in_place
def _eliminate(factor: Floats, k: int, pivot: int) -> None:
    row = factor[k]
    for j in range(k):
        earlier, multiple = factor[j], factor[j, pivot]
        for i in range(len(row)):
            row[i] -= multiple * earlier[i]


@inline
def _distance(square: float) -> float:
    return min(math.sqrt(square), _FARTHEST)


@inline
def _kernel(r: float) -> float:
    return _polynomial(r) * _decay(r)


@inline
def _polynomial(r: float) -> float:
    return 1 + r * (1 + r * (2 / 5 + r * (1 / 15)))


@inline
def _decay(r: float) -> float:
    """Return exp(-r) to rounding, in arithmetic that vectorises, which `math.exp` does not.

    Taylor's series gives e = exp(-r / 64) - 1, and e (e + 2) then doubles the exponent. The last
    doubling is a square, or far points would get a rounding error that the polynomial magnifies.
    """
    x, e = r * (-1 / 64), 0.0
    for j in range(10, 0, -1):
        e = (1 + e) * (x * (1 / j))
    for _ in range(5):
        e *= e + 2
    return (1 + e) ** 2
