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
# The length scale is this many standard deviations of the points. The nugget keeps the kernel
# matrix positive despite rounding, and a smaller deviation than the last is rounding alone.
_LENGTH_SCALE, _NUGGET, _LEAST_DEVIATION = 10.0, 3e-13, 1e-7
# A point's priority as a pivot is this power of its weight.
_WEIGHT_POWER = 1.25
# Larger blocks are faster, and choose worse pivots. A shortlist is this many times its block.
_SMALLEST_BLOCK, _LARGEST_BLOCK, _SHORTLIST = 6, 48, 5
# Work is done in chunks of this many numbers, which stay in the processor's cache.
_CHUNK = 16_000


class PivotedCholesky(NamedTuple):
    """`basis[k]` is a function over all the points, which is 0 at the pivots before the k-th."""

    pivots: Integers
    basis: Floats
    points: Floats  # the centred features, in units of `length_scale`
    length_scale: float

    def weights(self, masses: Floats) -> Floats:
        """Return weights at the pivots that sum a smooth function as each column of masses does."""
        return solve_upper(self.basis[:, self.pivots], self.basis @ masses)

    def gradient_weights(self, masses: Floats, feature_gradients: Floats) -> Floats:
        """Return weights for the derivatives of such a sum, as the features change."""
        pivots = self.points[self.pivots]
        sums = np.zeros((len(pivots), len(feature_gradients)))
        for part in chunks(len(masses), _CHUNK // len(pivots) + 64):
            points, shifts = self.points[part], feature_gradients[:, part] / self.length_scale
            weighted = _matern_derivative(_distances(pivots, points)) * masses[part]
            sums += weighted @ np.einsum("jf,djf->jd", points, shifts)
            sums -= np.einsum("sf,dsf->sd", pivots, weighted @ shifts)
        triangle = self.basis[:, self.pivots]
        return solve_upper(triangle, solve_upper(triangle, sums, "T"))


def factorise(features: Floats, weights: Floats, rank: int) -> PivotedCholesky:
    """Choose `rank` pivots among the rows of `features`, of which there must be more."""
    centred = features - weights @ features / weights.sum()
    deviation = math.sqrt(weights @ np.square(centred).sum(axis=1) / weights.sum())
    length_scale = _LENGTH_SCALE * max(deviation, _LEAST_DEVIATION)
    points = centred / length_scale
    basis, variances = np.empty((rank, len(weights))), np.full(len(weights), 1 + _NUGGET)
    # Dividing by this low-discrepancy sequence keeps a shortlist from crowding into one place.
    jitter = np.arange(1, len(weights) + 1) * (math.sqrt(5) - 1) / 2 % 1
    priorities, pivots = (weights / weights.max()) ** _WEIGHT_POWER + 1e-100, np.empty(0, np.int64)
    while (done := len(pivots)) < rank:
        block = min(max(done // 3, _SMALLEST_BLOCK), _LARGEST_BLOCK, rank - done)
        merits = variances.clip(_NUGGET) * priorities / jitter
        merits[pivots] = -1
        length = min(_SHORTLIST * block, len(merits) - done)
        shortlist = np.argpartition(merits, -length)[-length:]
        known = basis[:done, shortlist]
        residual = _matern(_distances(points[shortlist], points[shortlist])) - known.T @ known
        chosen, triangle = _greedy_pivots(residual, priorities[shortlist], block)
        new = basis[done : done + block]
        _extend(points, basis[:done], shortlist[chosen], triangle, new)
        new[:, pivots] = 0
        variances -= np.einsum("ij,ij->j", new, new)
        pivots = np.append(pivots, shortlist[chosen])
    return PivotedCholesky(pivots, basis, points, length_scale)


def solve_upper(triangle: Floats, sums: Floats, transposed: str = "N") -> Floats:
    """Solve an upper triangular system, or with "T" its transpose."""
    from scipy.linalg import solve_triangular

    return np.asarray(solve_triangular(triangle, sums, transposed, check_finite=False))


def chunks(length: int, size: int) -> list[slice]:
    """Split a range into slices of at most this size."""
    return [slice(start, start + size) for start in range(0, length, size)]


def _greedy_pivots(residual: Floats, priorities: Floats, size: int) -> tuple[Integers, Floats]:
    """Choose pivots of a residual matrix one by one, and return them with the factor at them."""
    factor, chosen = np.empty((size, len(residual))), np.empty(size, np.int64)
    variances = residual.diagonal().clip(0) + _NUGGET
    for k in range(size):
        chosen[k] = pivot = (variances * priorities).argmax()
        column = residual[pivot] - factor[:k, pivot] @ factor[:k]
        column[pivot] = max(column[pivot], 0) + _NUGGET
        factor[k] = column / math.sqrt(column[pivot])
        variances -= factor[k] * factor[k]
        variances[pivot] = -math.inf
    return chosen, np.triu(factor[:, chosen])


def _extend(points: Floats, basis: Floats, pivots: Integers, triangle: Floats, out: Floats) -> None:
    """Evaluate the basis functions of new pivots at all the points."""
    from scipy.linalg.blas import dtrsm

    np.matmul(basis[:, pivots].T, basis, out=out)
    for part in chunks(len(points), _CHUNK // len(pivots)):
        residual = _matern(_distances(points[pivots], points[part])) - out[:, part]
        out[:, part] = dtrsm(1.0, triangle, residual.T, side=1, overwrite_b=True).T
    out[:, pivots] = triangle


def _distances(left: Floats, right: Floats) -> Floats:
    """Return r, which is sqrt(7) times the distance, between each pair of rows."""
    from scipy.spatial.distance import cdist

    return np.asarray(math.sqrt(7) * cdist(left, right))


def _matern(r: Floats) -> Floats:
    """Evaluate the Matérn kernel of order 7/2."""
    return (1 + r * (1 + r * (0.4 + r * (1 / 15)))) * np.exp(-r)


def _matern_derivative(r: Floats) -> Floats:
    """Evaluate the kernel's derivative in the distance, divided by the distance."""
    return -7 / 15 * (3 + r * (3 + r)) * np.exp(-r)
