"""Predict a small count from a table of K(D, y), the probability of a count y given D.

K has the generating function phi(s)^D, with phi = (q + p s)(1 - theta) / (1 - theta s), so

    K(D + 1, y) = theta K(D + 1, y - 1) + (1 - theta)(q K(D, y) + p K(D, y - 1)).

After fast growth even a small D gives a long, smooth tail of counts. There the columns thin out to
about 37 for each doubling of y, and each is filled on its own. As s phi' is a quadratic in phi,

    odds K(D + 1, y) = ((y / D)(p + q theta) - p + q theta) K(D, y) + p q (1 - theta) K(D - 1, y).

The terms of this recurrence are positive where y > D, so it is stable there.
"""

import math
from typing import Annotated

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.compiled import simd
from popdesign.engine.compiled.jit import in_place, inline
from popdesign.engine.compiled.simd import LANES, iota, load, load_splat, splat, store, where_above
from popdesign.engine.information.pure_birth.filtering import nodes, weights
from popdesign.engine.information.pure_birth.filtering.jets import check_capacity, padded
from popdesign.engine.information.pure_birth.filtering.nodes import Filtered, Scratch, Step

ROWS = 160  # more put off Fourier inversion, and take more of the processor's cache
_SPARE_ROWS = 16  # a table for a large D begins this much early, so that sibling nodes can share it
_DENSE = 256  # every count below this has a column
_OCTAVES = 46  # the stride then doubles so many times, to pass 1e15
_LEAST_THINNED_ODDS = 0.1  # below this, thinned columns would underflow before any row needed them
# A count of less variance may owe its information to events too rare for Fourier inversion.
_NARROW_VARIANCE = 64.0
_CUTOFF_MARGIN = 100  # rows are kept this many times further down than nodes ask for
_LEFT_CUTOFF_FACTOR = 1e-3  # and their left ends further still, since later rows are built on those


def _graded_lattice() -> tuple[Floats, Floats]:
    """Return the counts that have columns, and their weights in a sum over all counts.

    A partition of unity, made of normal distribution functions, hands the sum from one stride to
    the next. By Poisson's summation formula, a normal curve with a standard deviation of 1.35
    strides is aliased by exp(-2 pi^2 1.35^2) = 2e-16. Each hand-over has that width, and comes so
    late that every row is as wide. It is complete to rounding within 37 strides.
    """

    def blend(count: int, stride: int) -> float:
        z = (count - _DENSE) / (1.35 * stride) - 19
        return 1.0 if stride == 1 else math.erfc(-z / math.sqrt(2)) / 2

    widths = dict.fromkeys(range(_DENSE), 1.0)
    for stride in (1 << octave for octave in range(_OCTAVES)):
        for count in range(_DENSE, _DENSE + 74 * stride, stride):
            width = stride * (blend(count, stride) - blend(count, 2 * stride))
            widths[count] = widths.get(count, 0.0) + max(width, 0.0)
    counts = sorted(widths)[: len(widths) // LANES * LANES]
    return np.array(counts, dtype=float), np.array([widths[count] for count in counts])


_COUNTS, _WIDTHS = _graded_lattice()
_PITCH = len(_COUNTS) | LANES


class Table:
    """Consecutive rows of K. Each is 0 outside its band of columns, from `starts` to `stops`."""

    cutoff: float
    anchor: int  # D in row 0
    origin: int  # the count in column 0
    rows: int
    columns: int  # where the thinned columns end; 0 if there are none
    starts: Annotated[Floats, ROWS]
    stops: Annotated[Floats, ROWS]
    probabilities: Annotated[Floats, ROWS * _PITCH]


@inline
def clear(table: Table, cutoff: float) -> None:
    """Empty the table for another step, whose nodes need probabilities down to `cutoff`."""
    _zero_rows(table)
    table.cutoff = cutoff / _CUTOFF_MARGIN


@in_place
def _zero_rows(table: Table) -> None:
    for row in range(table.rows):
        for column in range(int(table.starts[row]) & -LANES, int(table.stops[row]), LANES):
            store(table.probabilities, row * _PITCH + column, splat(0.0))
        for column in range(_DENSE, table.columns, LANES):
            store(table.probabilities, row * _PITCH + column, splat(0.0))
    table.rows = 0


@inline
def suits_table(step: Step, filtered: Filtered) -> bool:
    """Say whether to predict from the table, rather than by Fourier inversion."""
    top = filtered.least + filtered.size + 2
    is_narrow = top * step.variance < _NARROW_VARIANCE and filtered.size + 2 <= ROWS
    return filtered.stride == 1 and (top <= ROWS or is_narrow)


@inline
def multiply(
    step: Step,
    table: Table,
    filtered: Filtered,
    scratch: Scratch,
    parts: int,
    out: nodes.Predictive,
) -> None:
    """Sum the rows of K, weighted by each part of `scratch.combined`."""
    size, pitch = filtered.size + (2 if step.parts > 2 else 1), padded(filtered.size + 2)
    first = filtered.least - table.anchor
    if first < 0 or first + size > table.rows:
        first = _extend(step, table, filtered.least, size, scratch)
    start, stop = int(table.starts[first]) & -LANES, padded(int(table.stops[first + size - 1]))
    stop = table.columns or stop
    out.pitch = stop - start + LANES
    check_capacity(parts * out.pitch)
    for c in range(0, parts, 2):
        column, mass = start, splat(0.0)
        # Two vectors of columns at once keep the processor's multipliers busy.
        while column < stop:
            value = derivative = next_value = next_derivative = splat(0.0)
            for i in range(size):
                at = (first + i) * _PITCH + column
                entries = load(table.probabilities, at)
                following = load(table.probabilities, at + LANES)
                weight = load_splat(scratch.combined, c * pitch + i)
                value, next_value = value + weight * entries, next_value + weight * following
                weight = load_splat(scratch.combined, (c + 1) * pitch + i)
                derivative += weight * entries
                next_derivative += weight * following
            at = c * out.pitch + column - start
            store(out.jets, at, value)
            store(out.jets, at + LANES, next_value)
            store(out.jets, at + out.pitch, derivative)
            store(out.jets, at + out.pitch + LANES, next_derivative)
            mass += value + next_value
            if c == 0 and simd.first_above(next_value, out.cutoff) == LANES:
                is_empty = simd.first_above(value, out.cutoff) == LANES
                if is_empty and column == start:
                    start += 2 * LANES
                elif simd.reduce_sum(mass) > 0.5:
                    stop = column if is_empty else column + LANES
            column += 2 * LANES
    out.size = stop - start
    for i in range(0, 0 if step.is_last else out.size, LANES):
        counts = load(_COUNTS, start + i) if table.columns else table.origin + start + i + iota()
        store(out.counts, i, counts)


@in_place
def _extend(step: Step, table: Table, least: int, size: int, scratch: Scratch) -> int:
    """Make sure of `size` rows from D = `least`, and return the index of the first."""
    if not table.rows or not table.anchor <= least <= table.anchor + ROWS - size:
        _zero_rows(table)
        if least + size <= ROWS:
            _begin_at_zero(step, table)
        else:
            _begin_at(step, table, least - min(_SPARE_ROWS, ROWS - size, least - 1), scratch)
    while table.anchor + table.rows < least + size:
        _add_row(step, table, table.rows)
        _add_thinned_columns(step, table, table.rows)
        table.rows += 1
    return least - table.anchor


@inline
def _begin_at_zero(step: Step, table: Table) -> None:
    table.anchor = table.origin = table.columns = 0
    table.rows, table.starts[0], table.stops[0], table.probabilities[0] = 1, 0, 1, 1.0
    exponent = -math.log(table.cutoff)
    highest = ROWS * step.expected + weights.tail_bound(ROWS * step.variance, step.odds, exponent)
    if highest > _DENSE and step.odds > _LEAST_THINNED_ODDS:
        table.columns = _DENSE
        while table.columns < len(_COUNTS) and _COUNTS[table.columns] < highest:
            table.columns += LANES


@inline
def _begin_at(step: Step, table: Table, seen: int, scratch: Scratch) -> None:
    """Make the first row directly, by convolving those seen again with the newcomers."""
    p, odds, old, new = step.p, step.odds, scratch.f_weights, scratch.h_weights
    # Counting those missed keeps the digits of a p near 1.
    missed = weights.Weights((p - 1) / p, -seen, 1, 0, int(seen * (1 - p)), seen)
    missed = weights.restrict(missed, missed.mode - _PITCH, missed.mode + _PITCH)
    newcomers = weights.Weights(odds / (1 + odds), seen, 1, 0, int(seen * odds), _PITCH)
    least_missed, _, i0, old_size, _ = weights.tabulate(old, missed, table.cutoff)
    least_new, _, j0, new_size, _ = weights.tabulate(new, newcomers, table.cutoff)
    size, total = old_size + new_size - 1, 0.0
    for i in range(old_size):
        for j in range(new_size):
            table.probabilities[old_size - 1 - i + j] += old[i0 + i] * new[j0 + j]
    for column in range(size):
        total += table.probabilities[column]
    for column in range(size):
        table.probabilities[column] /= total
    table.anchor, table.origin = seen, seen - (least_missed + old_size - 1) + least_new
    table.rows, table.columns, table.starts[0], table.stops[0] = 1, 0, 0, size


@inline
def _add_row(step: Step, table: Table, row: int) -> None:
    entries, here, scale = table.probabilities, row * _PITCH, 1 / (1 + step.odds)
    theta, missed, resighted = step.odds * scale, (1 - step.p) * scale, step.p * scale
    start, previous_stop = int(table.starts[row - 1]), int(table.stops[row - 1])
    end = _DENSE if table.columns else _PITCH
    column, carry, powers = start & -LANES, 0.0, simd.cumprod(splat(theta))
    while column < end and (column <= previous_stop or carry > table.cutoff):
        left = where_above(column + iota(), 0, load(entries, here - _PITCH + column - 1))
        sources = missed * load(entries, here - _PITCH + column) + resighted * left
        sums = simd.decaying_sum(sources, theta)
        new = sums + carry * powers
        store(entries, here + column, new)
        # This is the last lane of `new`, but the next vector need not wait for all of that.
        column, carry = column + LANES, simd.last_lane(sums) + carry * simd.last_lane(powers)
    # The band ends one column after its last entry above the cutoff, and grows with each row.
    while column > previous_stop and entries[here + column - 1] <= table.cutoff:
        column -= 1
    column = min(max(column, previous_stop) + 1, end)
    negligible = _LEFT_CUTOFF_FACTOR * table.cutoff / (1 + step.odds)
    while start < column - 1 and entries[here + start] < negligible:
        entries[here + start] = 0.0
        start += 1
    table.starts[row], table.stops[row] = start, column


@inline
def _add_thinned_columns(step: Step, table: Table, row: int) -> None:
    p, q, odds, entries = step.p, 1 - step.p, step.odds, table.probabilities
    theta, here = odds / (1 + odds), row * _PITCH
    if row == 1:
        log_theta, scale = -math.log1p(1 / odds), (q + p / theta) / (1 + odds)
        for i in range(_DENSE, table.columns):
            entries[here + i] = _WIDTHS[i] * scale * math.exp(_COUNTS[i] * log_theta)
        return
    for i in range(_DENSE, table.columns, LANES):
        factor = (load(_COUNTS, i) * ((p + q * theta) / (row - 1)) - (p - q * theta)) * (1 / odds)
        above, far_above = load(entries, here - _PITCH + i), load(entries, here - 2 * _PITCH + i)
        store(entries, here + i, factor * above + (p * q / odds / (1 + odds)) * far_above)
