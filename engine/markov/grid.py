"""Grids that thin out the whole numbers, and local polynomial interpolation on them."""

from typing import Any

import numpy as np

from popdesign.engine.arrays import Floats, Integers

# A stencil reaches so many points to each side of its centre, and its degree is twice that. A wider
# one carries a distribution further without distortion, but rings more.
_REACH = 6


def thinned(low: int, widest: Floats) -> Integers:
    """Thin the whole numbers from `low` on, each of which says how far off the next may be."""
    steps, last, kept = np.maximum(widest, 1).astype(np.int64), len(widest) - 1, [0]
    while (left := last - kept[-1]) > 0:
        step = int(steps[kept[-1]])
        kept.append(kept[-1] + (step if left >= 2 * step else left if left <= step else left // 2))
    return np.asarray(np.add(low, kept))


def is_thinned(points: Integers) -> bool:
    """Whether a grid skips any whole number."""
    return bool(points[-1] - points[0] >= len(points))


def covering(points: Integers, low: int, high: int) -> Integers:
    """Return the points that span a range, and those that its stencils need beyond it."""
    first, last = points.searchsorted(low, "right") - 1, points.searchsorted(high)
    below, above = _REACH * (np.diff(points, append=points[-1] + 1)[[first, last - 1]] > 1)
    return points[max(first - below, 0) : last + above + 1]


def interpolation(points: Integers, at: Any, centres: Integers | None = None) -> Any:
    """Return the sparse matrix that takes a function from the points to other places.

    Each row is Lagrange's formula on a stencil about one of the points, by default the nearest.
    Stencils shrink towards the ends of the grid, where lopsided ones would be unstable.
    """
    if centres is None:
        centres = np.searchsorted((points[1:] + points[:-1]) / 2, at)
    stencils, weights = _divided_differences(points)
    stencils, weights = stencils[centres], weights[centres]
    factors = np.where(weights != 0, at[:, None] - points[stencils], 1.0)
    weights[:, 1:] *= np.cumprod(factors[:, :-1], axis=1)
    weights[:, :-1] *= np.cumprod(factors[:, :0:-1], axis=1)[:, ::-1]
    return _sparse(stencils, weights, len(points))


def high_pass(points: Integers) -> Any:
    """Return the sparse matrix that keeps a sawtooth, and takes a smooth function to nearly 0."""
    stencils, weights = _divided_differences(points)
    scales = np.sign(weights[:, weights.shape[1] // 2]) * np.abs(weights).sum(axis=1)
    return _sparse(stencils, weights * ((spacings(points) > 1) / scales)[:, None], len(points))


def spacings(points: Integers) -> Integers:
    """Return the distance from each point to the nearest other, or 1 at the ends."""
    gaps = np.diff(points, prepend=points[0] - 1, append=points[-1] + 1)
    return np.asarray(np.minimum(gaps[1:], gaps[:-1]))


def summation_weights(points: Integers) -> Floats:
    """Return weights with which the points sum a smooth function over all the whole numbers."""
    if not is_thinned(points):
        return np.ones(len(points))
    return np.asarray(interpolation(points, np.arange(points[0], points[-1] + 1)).sum(axis=0))


def _divided_differences(points: Integers) -> tuple[Integers, Floats]:
    """Return each point's stencil, and the weights of the highest divided difference on it."""
    size = len(points)
    offsets, indices = np.arange(-_REACH, _REACH + 1), np.arange(size)[:, None]
    stencils = (indices + offsets).clip(0, size - 1)
    reach = np.minimum(indices, size - 1 - indices).clip(1, _REACH)
    used = (np.abs(offsets) <= reach) & (stencils == indices + offsets)
    nodes = points[stencils].astype(float)
    pairs = used[:, :, None] & used[:, None, :] & (offsets[:, None] != offsets)
    return stencils, used / np.prod(nodes[:, :, None] - nodes[:, None, :], axis=2, where=pairs)


def _sparse(columns: Integers, values: Floats, width: int) -> Any:
    from scipy.sparse import csr_array

    starts = np.arange(len(columns) + 1) * columns.shape[1]
    return csr_array((values.ravel(), columns.ravel(), starts), (len(columns), width))
