"""Pivoted Cholesky factorisation of a kernel matrix, for interpolation on weighted points.

Each pivot is a point with a large residual variance, for its weight, given the earlier pivots. The
rows of the factor are a Newton basis for interpolation at the pivots. Pivots are taken in blocks
from a shortlist, so that the work on all the points is done by matrix products.
"""

import math
from typing import NamedTuple

import numpy as np

from engine.arrays import Floats, Integers

# These were set by trial, and benchmarks/accuracy.py checks the errors that they lead to.
# The kernel's unit of distance is this many standard deviations of the points. The nugget keeps its
# matrix positive despite rounding, and a smaller deviation than the last is rounding alone.
_LENGTH_SCALE, _NUGGET, _LEAST_DEVIATION = 3.8, 3e-13, 1e-7
# A point's priority as a pivot is this power of its weight.
_WEIGHT_POWER = 1.25
# Larger blocks are faster, and choose worse pivots. A shortlist is this many times its block.
_SMALLEST_BLOCK, _LARGEST_BLOCK, _SHORTLIST = 12, 48, 10
# A factor of this many numbers stays in the processor's cache, and so needs no blocks.
_CACHED_NUMBERS = 250_000


class Interpolation(NamedTuple):
    """Interpolation on some points, from values at the pivots among them."""

    pivots: Integers
    triangle: Floats  # [term, pivot]: the Newton basis at the pivots
    points: Floats  # [feature, point]: centred, and in units of `length_scale`
    length_scale: float

    def jets(self, values: Floats) -> Floats:
        """Return the interpolant at each point, followed by its gradient in the features."""
        from engine.information.merging.matern import expansion

        coefficients = solve_upper(self.triangle, solve_upper(self.triangle, values, True))
        jets = expansion(self.points, self.pivots, coefficients)
        jets[1:] /= self.length_scale
        return jets


def factorise(features: Floats, weights: Floats, rank: int) -> tuple[Interpolation, Floats]:
    """Choose `rank` pivots among the rows of `features`, of which there must be more.

    Also returns the Newton basis, whose k-th row is 0 at the pivots before the k-th.
    """
    from engine.information.merging.matern import greedy_pivots

    shares = weights / weights.sum()
    points = np.subtract(features.T, (shares @ features)[:, None], order="C")
    deviation = math.sqrt((np.square(points) @ shares).sum())
    points /= (length_scale := _LENGTH_SCALE * max(deviation, _LEAST_DEVIATION))
    basis = np.empty((rank, len(weights)))
    priorities = (weights / weights.max()) ** _WEIGHT_POWER + 1e-100
    if basis.size <= _CACHED_NUMBERS:
        pivots = greedy_pivots(points, priorities, basis, 0, _NUGGET)
    else:
        pivots = _pivots_in_blocks(points, priorities, basis)
    return Interpolation(pivots, basis[:, pivots], points, length_scale), basis


def solve_upper(triangle: Floats, sums: Floats, transposed: bool = False) -> Floats:
    """Solve an upper triangular system, or that of its transpose."""
    from scipy.linalg.lapack import dtrtrs

    return np.asarray(dtrtrs(triangle, sums, trans=int(transposed))[0])


def chunks(length: int, size: int) -> list[slice]:
    """Split a range into slices of at most this size."""
    return [slice(start, start + size) for start in range(0, length, size)]


def _pivots_in_blocks(points: Floats, priorities: Floats, basis: Floats) -> Integers:
    from scipy.linalg.blas import dtrsm

    from engine.information.merging.matern import greedy_pivots, subtract_from_kernel

    rank, size = basis.shape
    pivots, variances = np.empty(0, np.int64), np.full(size, 1 + _NUGGET)
    # Dividing by this low-discrepancy sequence keeps a shortlist from crowding into one place.
    jitter = np.arange(1, size + 1) * (math.sqrt(5) - 1) / 2 % 1
    while (done := len(pivots)) < rank:
        block = min(max(done // 3, _SMALLEST_BLOCK), _LARGEST_BLOCK, rank - done)
        merits = variances.clip(_NUGGET) * priorities / jitter
        merits[pivots] = -1
        length = min(_SHORTLIST * block, size - done)
        shortlist = np.argpartition(merits, -length)[-length:]
        factor, listed = (rows.take(shortlist, 1) for rows in (basis[: done + block], points))
        chosen = greedy_pivots(listed, priorities[shortlist], factor, done, _NUGGET)
        triangle, chosen = factor[done:, chosen], shortlist[chosen]
        new = np.matmul(basis[:done, chosen].T, basis[:done], out=basis[done : done + block])
        subtract_from_kernel(points, chosen, new)
        new[:] = dtrsm(1.0, triangle, new.T, side=1, overwrite_b=True).T
        new[:, chosen], new[:, pivots] = triangle, 0
        variances -= np.einsum("ij,ij->j", new, new)
        pivots = np.append(pivots, chosen)
    return pivots
