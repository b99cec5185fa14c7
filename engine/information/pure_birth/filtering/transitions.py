"""The update for a small count, from a table of the probabilities that it needs.

From D, the count y and the next state E = D + k have the probability

    J(D, E) = NegativeBinomial(k; D, theta) Binomial(y - k; D, p).

Both factors are tabulated once for a step, with a row for each D, and serve all its nodes.
"""

from typing import Annotated

from popdesign.engine.arrays import Floats
from popdesign.engine.compiled import simd
from popdesign.engine.compiled.jit import in_place, inline
from popdesign.engine.compiled.simd import LANES, iota, load, load_splat, splat, store, where_above
from popdesign.engine.information.pure_birth.filtering.nodes import Filtered, Segment, Step
from popdesign.engine.information.pure_birth.filtering.table import ROWS

_COUNTS = 64  # larger counts have so many newcomers that a truncated convolution is faster
_PITCH = _COUNTS + 2 * LANES  # with a vector to spare at each end, so that no load needs a mask
_LAST = _PITCH - LANES - 1
_NEGLIGIBLE = 1e-120  # smaller entries are dropped, because subnormal products are slow


class Transitions:
    """The rows up to D = `rows`, for the step that has this p and these odds."""

    p: float
    odds: float
    rows: int
    newcomers: Annotated[Floats, (ROWS + 1) * _PITCH]  # by k, from the column LANES
    resighted: Annotated[Floats, (ROWS + 1) * _PITCH]  # by y - k, backwards from the column _LAST


@inline
def are_tabulated(parent: Filtered, count: int) -> bool:
    """Say whether the table reaches an update."""
    return count < _COUNTS and parent.stride == 1 and parent.least + parent.size <= ROWS


@inline
def multiply(
    step: Step, table: Transitions, parent: Filtered, count: int, cutoff: float, out: Floats
) -> Segment:
    """Sum each part of the parent times J(D, E) over D, until E is past `cutoff` of the peak."""
    top, least = parent.least + parent.size - 1, max(parent.least, count)
    if table.rows < top or table.odds != step.odds or table.p != step.p:
        _extend(step, table, top)
    pitch, size, peak = ROWS + _PITCH, 0, 0.0
    while least + size <= top + count:
        first, stop = sources(parent, count, least + size)
        for c in range(0, step.parts, 2):
            value = derivative = splat(0.0)
            for i in range(first, stop):
                entries = joint(table, parent.least + i, count, least + size)
                value += load_splat(parent.jets, c * parent.pitch + i) * entries
                derivative += load_splat(parent.jets, (c + 1) * parent.pitch + i) * entries
            store(out, c * pitch + size, value)
            store(out, (c + 1) * pitch + size, derivative)
        value, size = load(out, size), size + LANES
        peak = max(peak, simd.reduce_max(value))
        if simd.last_lane(value) < cutoff * peak:
            break
    return Segment(least, 1, 0, size, pitch)


@inline
def sources(parent: Filtered, count: int, target: int) -> tuple[int, int]:
    """Return the range of a parent's entries that can reach the vector of E from `target`."""
    return max(target - count - parent.least, 0), min(target + LANES - parent.least, parent.size)


@inline
def joint(table: Transitions, seen: int, count: int, target: int) -> simd.Vector:
    """Return J(D, E) at D = `seen`, for the vector of E from `target`."""
    at = seen * _PITCH + target - seen
    return load(table.newcomers, at + LANES) * load(table.resighted, at + _LAST - count)


@in_place
def _extend(step: Step, table: Transitions, top: int) -> None:
    newcomers, resighted, p, scale = table.newcomers, table.resighted, step.p, 1 / (1 + step.odds)
    if table.odds != step.odds or table.p != p:
        table.odds, table.p, table.rows, resighted[_LAST] = step.odds, p, 0, 1.0
    for row in range(table.rows, top):
        at, first, theta = row * _PITCH, scale, step.odds * scale
        for k in range(0, _PITCH - LANES, LANES):
            if row:
                entries = load(newcomers, at + LANES + k) * (row + k + iota()) * (scale / row)
            else:
                entries = first * simd.cumprod(splat(theta)) * (1 / theta)
                first = simd.last_lane(entries) * theta
            store(newcomers, at + _PITCH + LANES + k, where_above(entries, _NEGLIGIBLE, entries))
            entries = (1 - p) * load(resighted, at + k) + p * load(resighted, at + k + 1)
            store(resighted, at + _PITCH + k, where_above(entries, _NEGLIGIBLE, entries))
    table.rows = max(table.rows, top)
