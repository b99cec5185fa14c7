"""Grids that thin out the whole numbers, and local polynomial interpolation on them."""

from typing import Any

import numpy as np

from engine.arrays import Floats, Integers

# These were set by trial. A stencil reaches so many points to each side of its centre, and its
# degree is twice that. A wide one carries a distribution far without distortion, but rings where
# the spacing changes by a large share. So it gains a point for every so many sizes of spacing.
_LEAST_REACH, _MOST_REACH, _SPACING_PER_POINT = 4, 10, 5


def thinned(low: int, spacings: Floats) -> Integers:
    """Thin the whole numbers from `low` on, each of which says how far off the next may be."""
    steps, last, kept = np.maximum(spacings, 1).astype(np.int64), len(spacings) - 1, [0]
    while (left := last - kept[-1]) > 0:
        step = int(steps[kept[-1]])
        kept.append(kept[-1] + (step if left >= 2 * step else left if left <= step else left // 2))
    return np.asarray(np.add(low, kept))


def covering(points: Integers, low: int, high: int) -> Integers:
    """Return the points that span a range, and those that its stencils need beyond it."""
    first, last = points.searchsorted(low, "right") - 1, points.searchsorted(high)
    spacings = np.diff(points, append=points[-1] + 1)[[first, last - 1]]
    below, above = _reach(spacings) * (spacings > 1)
    return points[max(first - below, 0) : last + above + 1]


def interpolation(points: Integers, at: Any, centres: Integers | None = None) -> Any:
    """Return the sparse matrix that takes a function from the points to other places.

    Each row is Lagrange's formula on a stencil about one of the points, by default the nearest.
    Stencils shrink towards the ends of the grid, where lopsided ones would be unstable.
    """
    from scipy.sparse import csr_array

    size, reach = len(points), _reach(np.diff(points, prepend=points[0]))[:, None]
    offsets = np.arange(-reach.max(), reach.max() + 1)
    if centres is None:
        centres = np.searchsorted((points[1:] + points[:-1]) / 2, at)
    indices = np.arange(size)[:, None]
    stencils = (indices + offsets).clip(0, size - 1)
    reach = np.minimum(indices, size - 1 - indices).clip(1, reach)
    used = (np.abs(offsets) <= reach) & (stencils == indices + offsets)
    nodes = points[stencils].astype(float)
    pairs = used[:, :, None] & used[:, None, :] & (offsets[:, None] != offsets)
    denominators = np.prod(nodes[:, :, None] - nodes[:, None, :], axis=2, where=pairs)
    factors = np.where(used[centres], at[:, None] - nodes[centres], 1)
    weights = (used / denominators)[centres]
    weights[:, 1:] *= np.cumprod(factors[:, :-1], axis=1)
    weights[:, :-1] *= np.cumprod(factors[:, :0:-1], axis=1)[:, ::-1]
    starts = np.arange(len(at) + 1) * len(offsets)
    return csr_array((weights.ravel(), stencils[centres].ravel(), starts), (len(at), size))


def summation_weights(points: Integers) -> Floats:
    """Return weights with which the points sum a smooth function over all the whole numbers."""
    if points[-1] - points[0] < len(points):
        return np.ones(len(points))
    return np.asarray(interpolation(points, np.arange(points[0], points[-1] + 1)).sum(axis=0))


def _reach(spacings: Integers) -> Integers:
    reach = _LEAST_REACH - 1 + spacings // _SPACING_PER_POINT
    return np.asarray(reach.clip(_LEAST_REACH, _MOST_REACH))
