"""A few points of a weighted cloud, from which a smooth function on it can be interpolated.

They are the pivots of a Cholesky factorisation of a kernel matrix: each is a point of which the
earlier ones explain little, for its weight. The factor is a Newton basis for the interpolation.
Pivots are taken in rounds from a shortlist, so that the work on the whole cloud is matrix products.
"""

import math
from typing import NamedTuple

import numpy as np

from engine.arrays import Floats, Integers

# The kernel's length over the spread of the cloud, and what keeps it positive despite rounding.
_LENGTH, _NUGGET = 10.0, 3e-13
# Points closer than this differ by rounding alone.
_LEAST_SPREAD = 1e-7
_SMALLEST_ROUND, _LARGEST_ROUND, _SHORTLIST = 6, 48, 5
_CACHED_NUMBERS = 16_000


class Skeleton(NamedTuple):
    """`basis[k]` is a function over all points that is 0 at the points kept before the k-th."""

    kept: Integers
    basis: Floats
    places: Floats  # the features, over `length`
    length: float

    def weights(self, masses: Floats) -> Floats:
        """For each column: weights at the points kept that give smooth functions the same sum."""
        return self._solve(self.basis @ masses)

    def drift(self, masses: Floats, motions: Floats) -> Floats:
        """Weights for the slope of such a sum, as the features move along each of `motions`."""
        chosen, slopes = self.places[self.kept], np.zeros((len(self.kept), len(motions)))
        step = _CACHED_NUMBERS // len(self.kept) + 64
        for part in (slice(start, start + step) for start in range(0, len(masses), step)):
            places, moves = self.places[part], motions[:, part] / self.length
            pulls = _kernel_slope(chosen, places) * masses[part]
            slopes += pulls @ np.einsum("jf,djf->jd", places, moves)
            slopes -= np.einsum("sf,dsf->sd", chosen, pulls @ moves)
        return self._solve(self._solve(slopes, "T"))

    def _solve(self, sums: Floats, transposed: str = "N") -> Floats:
        from scipy.linalg import solve_triangular

        triangle = self.basis[:, self.kept]
        solved: Floats = solve_triangular(triangle, sums, transposed, check_finite=False)
        return solved


def choose_skeleton(features: Floats, weights: Floats, size: int) -> Skeleton:
    """Of `size` points; there must be more."""
    centred = features - weights @ features / weights.sum()
    spread = math.sqrt(weights @ np.square(centred).sum(axis=1) / weights.sum())
    length = _LENGTH * max(spread, _LEAST_SPREAD)
    places = centred / length
    basis, unexplained = np.empty((size, len(weights))), np.full(len(weights), 1 + _NUGGET)
    scatter = np.arange(1, len(weights) + 1) * (math.sqrt(5) - 1) / 2 % 1
    priorities, kept = (weights / weights.max()) ** 1.25 + 1e-100, np.empty(0, np.int64)
    while (done := len(kept)) < size:
        more = min(max(done // 3, _SMALLEST_ROUND), _LARGEST_ROUND, size - done)
        # A fixed scatter keeps the shortlist from crowding into one place.
        merits = unexplained.clip(_NUGGET) * priorities / scatter
        merits[kept] = -1
        longest = min(_SHORTLIST * more, len(merits) - done)
        listed = np.argpartition(merits, -longest)[-longest:]
        known = basis[:done, listed]
        left = _kernel(places[listed], places[listed]) - known.T @ known
        chosen, triangle = _pivots(left, priorities[listed], more)
        new = basis[done : done + more]
        _extend(places, basis[:done], listed[chosen], triangle, new)
        new[:, kept] = 0
        unexplained -= np.einsum("ij,ij->j", new, new)
        kept = np.append(kept, listed[chosen])
    return Skeleton(kept, basis, places, length)


def _pivots(left: Floats, priorities: Floats, size: int) -> tuple[Integers, Floats]:
    """Of what is left of the kernel on a shortlist, with the factor at those pivots."""
    factor, chosen = np.empty((size, len(left))), np.empty(size, np.int64)
    unexplained = left.diagonal().clip(0) + _NUGGET
    for k in range(size):
        chosen[k] = pivot = (unexplained * priorities).argmax()
        column = left[pivot] - factor[:k, pivot] @ factor[:k]
        column[pivot] = max(column[pivot], 0) + _NUGGET
        factor[k] = column / math.sqrt(column[pivot])
        unexplained -= factor[k] * factor[k]
        unexplained[pivot] = -math.inf
    return chosen, np.triu(factor[:, chosen])


def _extend(places: Floats, basis: Floats, pivots: Integers, triangle: Floats, out: Floats) -> None:
    """The new basis functions at all points."""
    from scipy.linalg.blas import dtrsm

    known, step = basis[:, pivots].T, _CACHED_NUMBERS // len(pivots)
    np.matmul(known, basis, out=out)
    for start in range(0, len(places), step):
        part = slice(start, start + step)
        left = _kernel(places[pivots], places[part]) - out[:, part]
        out[:, part] = dtrsm(1.0, triangle, left.T, side=1, overwrite_b=True).T
    out[:, pivots] = triangle


def _kernel(left: Floats, right: Floats) -> Floats:
    """Matérn's, of order 7/2, between each row of `left` and each of `right`."""
    from scipy.spatial.distance import cdist

    r = math.sqrt(7) * cdist(left, right)
    likeness: Floats = (1 + r * (1 + r * (0.4 + r * (1 / 15)))) * np.exp(-r)
    return likeness


def _kernel_slope(left: Floats, right: Floats) -> Floats:
    """Its derivative in the distance, over the distance."""
    from scipy.spatial.distance import cdist

    r = math.sqrt(7) * cdist(left, right)
    slope: Floats = -7 / 15 * (3 + r * (3 + r)) * np.exp(-r)
    return slope
