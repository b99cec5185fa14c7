"""Pivoted Cholesky factorisation of a kernel matrix, for interpolation on weighted points.

Each pivot is a point with a large residual variance, for its weight, given the earlier pivots. The
rows of the factor are a Newton basis for interpolation at the pivots. Pivots are taken in blocks
from a shortlist, so that the work on all the points is done by matrix products.
"""

import math
from typing import NamedTuple

import numpy as np

from popdesign.engine.arrays import Floats, Integers

_LENGTH_SCALE = 3.8  # in standard deviations of the points: longer converges faster, if R is smooth
_NUGGET = 3e-13  # keeps the kernel's matrix positive despite rounding
_WEIGHT_POWER = 1.25  # a point's priority as a pivot is this power of its weight
# Early pivots are sought among all points, until residuals can tell a cluster from its outliers.
_EARLY_SHARE = 0.25
_FEWEST_EARLY = 64
_CANDIDATES = 4  # the rest come from a sample of so many points for each pivot
_SAMPLING_POWER = 0.75  # which is drawn by this power of their merits
_SMALLEST_BLOCK = 12  # larger blocks are faster
_LARGEST_BLOCK = 48  # but choose worse pivots
_SHORTLIST = 6  # points for each pivot of a block
_CACHED_NUMBERS = 250_000  # a smaller factor stays in the processor's cache, and needs no blocks


class Interpolation(NamedTuple):
    """Interpolation on some points, from values at the pivots among them."""

    pivots: Integers
    triangle: Floats  # [term, pivot]: the Newton basis at the pivots
    points: Floats  # [feature, point]: centred, and in units of `length_scale`
    length_scale: float

    def jets(self, values: Floats) -> Floats:
        """Return the interpolant at each point, followed by its gradient in the features."""
        from popdesign.engine.information.merging.matern import expansion

        coefficients = solve_upper(self.triangle, solve_upper(self.triangle, values, True))
        jets = expansion(self.points, self.pivots, coefficients)
        jets[1:] /= self.length_scale
        return jets


def factorise(
    features: Floats, weights: Floats, rank: int, masses: Floats, ends: Integers, noise: float
) -> tuple[Interpolation, Floats]:
    """Choose `rank` pivots among the rows of `features`, of which there must be more.

    A deviation below `noise` tells points apart no better. Also returns the sums of the Newton
    basis times the `masses` over [term, run], for the runs of points with these `ends`.
    """
    from popdesign.engine.information.merging.matern import greedy_pivots, kernel_sums, run_sums

    shares = weights / weights.sum()
    points = np.subtract(features.T, (shares @ features)[:, None], order="C")
    deviation = math.sqrt((np.square(points) @ shares).sum())
    points /= (length_scale := _LENGTH_SCALE * max(deviation, noise))
    priorities = (weights / weights.max()) ** _WEIGHT_POWER + 1e-100
    if rank * len(weights) <= _CACHED_NUMBERS:
        basis = np.empty((rank, len(weights)))
        pivots = greedy_pivots(points, priorities, basis, 0, _NUGGET)
        triangle, sums = basis[:, pivots], run_sums(basis, masses, ends)
    else:
        pivots, triangle = _pivots_in_blocks(points, priorities, rank)
        sums = kernel_sums(points, pivots, masses, ends)
        own = np.searchsorted(ends, pivots, "right")
        sums[np.arange(rank), own] += _NUGGET * masses[pivots]
        sums = solve_upper(triangle, sums, True)
    return Interpolation(pivots, triangle, points, length_scale), sums


def _sample(merits: Floats, size: int) -> Integers:
    """Draw a priority sample. Its low-discrepancy numbers keep it from crowding into one place."""
    if len(merits) <= size:
        return np.arange(len(merits))
    jitter = np.arange(1, len(merits) + 1) * ((math.sqrt(5) - 1) / 2)
    return np.argpartition(merits / (jitter - np.floor(jitter)), -size)[-size:]


def solve_upper(triangle: Floats, sums: Floats, transposed: bool = False) -> Floats:
    """Solve an upper triangular system, or that of its transpose."""
    from scipy.linalg.lapack import dtrtrs

    return np.asarray(dtrtrs(triangle, sums, trans=int(transposed))[0])


def chunks(length: int, size: int) -> list[slice]:
    """Split a range into slices of at most this size."""
    return [slice(start, start + size) for start in range(0, length, size)]


def _pivots_in_blocks(points: Floats, priorities: Floats, rank: int) -> tuple[Integers, Floats]:
    """Return the pivots, and the Newton basis at them."""
    early = min(max(int(_EARLY_SHARE * rank), _FEWEST_EARLY), rank)
    first, variances = np.empty((early, len(priorities))), np.full(len(priorities), 1 + _NUGGET)
    pivots = _add_pivots(points, priorities, first, variances, np.empty(0, np.int64))
    merits = (variances.clip(_NUGGET) * priorities) ** _SAMPLING_POWER
    merits[pivots] = np.inf
    kept = np.sort(_sample(merits, _CANDIDATES * rank))
    basis = np.empty((rank, len(kept)))
    basis[:early], points = first.take(kept, 1), points.take(kept, 1)
    pivots = kept.searchsorted(pivots)
    pivots = _add_pivots(points, priorities[kept], basis, variances[kept], pivots)
    return kept[pivots], basis[:, pivots]


def _add_pivots(
    points: Floats, priorities: Floats, basis: Floats, variances: Floats, pivots: Integers
) -> Integers:
    """Fill the rows of `basis` after those of the pivots so far, and lower the variances."""
    from scipy.linalg.blas import dtrsm

    from popdesign.engine.information.merging.matern import greedy_pivots, subtract_from_kernel

    rank, size = basis.shape
    while (done := len(pivots)) < rank:
        block = min(max(done // 3, _SMALLEST_BLOCK), _LARGEST_BLOCK, rank - done)
        merits = variances.clip(_NUGGET) * priorities
        merits[pivots] = -1
        shortlist = _sample(merits, min(_SHORTLIST * block, size - done))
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
