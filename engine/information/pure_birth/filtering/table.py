"""K(D, y), the chance of a count y given D, for a run of D: the way to predict small counts.

K has the generating function phi(s)^D, with phi = (q + p s)(1 - theta) / (1 - theta s), so

    K(D + 1, y) = theta K(D + 1, y - 1) + (1 - theta)(q K(D, y) + p K(D, y - 1)).

After fast growth even a small D gives a long, smooth tail of counts. There the columns thin out to
about 37 for each doubling of y, and are filled one by one: s phi' is a quadratic in phi, so

    odds K(D + 1, y) = ((y / D)(p + q theta) - p + q theta) K(D, y) + p q (1 - theta) K(D - 1, y).

Its terms are positive where y > D.
"""

import math
from typing import Annotated

import numpy as np

from engine.arrays import Floats
from engine.compiled.jit import in_place, inline
from engine.compiled.simd import PACK, first_above, load, pack, ramp, spread, store, total
from engine.information.pure_birth.filtering.filter_state import Belief, Prediction, Scratch
from engine.information.pure_birth.filtering.hidden_chain import Count
from engine.information.pure_birth.filtering.jets import check_room, whole_packs
from engine.information.pure_birth.filtering.weights import Law, reach, weigh, within

ROWS = 160
_DENSE, _OCTAVES = 256, 46
# A count of less variance may owe its information to events too rare for its spectrum to show.
_NARROW = 64.0
_MARGIN = 16


def _graded_lattice() -> tuple[Floats, Floats]:
    """Counts, and how many each stands for. Smooth steps hand the sum from one stride to the next.

    What has a standard deviation of 1.35 strides is aliased by 2e-16. Each step has that, and
    comes so late that every row has it too.
    """

    def step(count: int, stride: int) -> float:
        late = (count - _DENSE) / (1.35 * stride) - 19
        return 1.0 if stride == 1 else math.erfc(-late / math.sqrt(2)) / 2

    widths = dict.fromkeys(range(_DENSE), 1.0)
    for stride in (1 << octave for octave in range(_OCTAVES)):
        for count in range(_DENSE, _DENSE + 74 * stride, stride):
            width = stride * (step(count, stride) - step(count, 2 * stride))
            widths[count] = widths.get(count, 0.0) + max(width, 0.0)
    counts = sorted(widths)[: len(widths) // PACK * PACK]
    return np.array(counts, dtype=float), np.array([widths[count] for count in counts])


_COUNTS, _WIDTHS = _graded_lattice()
_PITCH = len(_COUNTS) | PACK


class Table:
    """Row i is for D = anchor + i, and is 0 outside its band of columns."""

    cut: float
    anchor: int
    origin: int  # the count in column 0
    rows: int
    columns: int  # where the thinned columns end; 0 if there are none
    starts: Annotated[Floats, ROWS]
    stops: Annotated[Floats, ROWS]
    chances: Annotated[Floats, ROWS * _PITCH]


@inline
def clear(table: Table, cut: float) -> None:
    """Make it ready for another count, whose nodes ask for chances down to `cut`."""
    _empty(table)
    table.cut = cut / 100


@in_place
def _empty(table: Table) -> None:
    for row in range(table.rows):
        for column in range(int(table.starts[row]) & -PACK, int(table.stops[row]), PACK):
            store(table.chances, row * _PITCH + column, pack(0.0))
        for column in range(_DENSE, table.columns, PACK):
            store(table.chances, row * _PITCH + column, pack(0.0))
    table.rows = 0


@inline
def suits_table(count: Count, belief: Belief) -> bool:
    """Whether to predict by the table, and not by the spectrum."""
    top = belief.least + belief.size + 2
    is_narrow = top * count.variance < _NARROW and belief.size + 2 <= ROWS
    return belief.stride == 1 and (top <= ROWS or is_narrow)


@inline
def multiply(
    count: Count, table: Table, belief: Belief, scratch: Scratch, lanes: int, out: Prediction
) -> None:
    """Sum the rows of K with each of the `lanes` of weights in `scratch.mixed`."""
    size, pitch = belief.size + (2 if count.lanes > 2 else 1), whole_packs(belief.size + 2)
    first = belief.least - table.anchor
    if first < 0 or first + size > table.rows:
        first = _extend(count, table, belief.least, size, scratch)
    start, stop = int(table.starts[first]) & -PACK, whole_packs(int(table.stops[first + size - 1]))
    stop = table.columns or stop
    out.pitch = stop - start
    check_room(lanes * out.pitch)
    for c in range(0, lanes, 2):
        column, passed = start, pack(0.0)
        while column < stop:
            value = slope = pack(0.0)
            for i in range(size):
                chances = load(table.chances, (first + i) * _PITCH + column)
                value = value + spread(scratch.mixed, c * pitch + i) * chances
                slope = slope + spread(scratch.mixed, (c + 1) * pitch + i) * chances
            store(out.jets, c * out.pitch + column - start, value)
            store(out.jets, (c + 1) * out.pitch + column - start, slope)
            passed += value
            if c == 0 and first_above(value, out.cut) == PACK:
                if column == start:
                    start += PACK
                elif total(passed) > 0.5:
                    stop = column
            column += PACK
    out.size = stop - start
    for i in range(0, 0 if count.is_last else out.size, PACK):
        counts = load(_COUNTS, start + i) if table.columns else table.origin + start + i + ramp()
        store(out.counts, i, counts)


@in_place
def _extend(count: Count, table: Table, least: int, size: int, scratch: Scratch) -> int:
    """Make `size` rows from D = `least`, and return the index of the first."""
    if not table.rows or not table.anchor <= least <= table.anchor + ROWS - size:
        _empty(table)
        if least + size <= ROWS:
            _begin_at_none(count, table)
        else:
            _begin_at(count, table, least - min(_MARGIN, ROWS - size, least - 1), scratch)
    while table.anchor + table.rows < least + size:
        _add_row(count, table, table.rows)
        _add_thinned_columns(count, table, table.rows)
        table.rows += 1
    return least - table.anchor


@inline
def _begin_at_none(count: Count, table: Table) -> None:
    table.anchor = table.origin = table.columns = 0
    table.rows, table.starts[0], table.stops[0], table.chances[0] = 1, 0, 1, 1.0
    depth = -math.log(table.cut)
    highest = ROWS * count.expected + reach(ROWS * count.variance, count.odds, depth)
    # With smaller odds, the columns would underflow before any row needed them.
    if highest > _DENSE and count.odds > 0.1:
        table.columns = _DENSE
        while table.columns < len(_COUNTS) and _COUNTS[table.columns] < highest:
            table.columns += PACK


@inline
def _begin_at(count: Count, table: Table, seen: int, scratch: Scratch) -> None:
    """One row from scratch: those seen again, convolved with the newcomers."""
    p, odds, old, new = count.p, count.odds, scratch.old, scratch.new
    # Counting those missed keeps the digits of a p near 1.
    missed = Law((p - 1) / p, -seen, 1, 0, int(seen * (1 - p)), seen)
    least_missed, i0, olds = weigh(
        old, within(missed, missed.mode - _PITCH, missed.mode + _PITCH), table.cut
    )
    least_new, j0, news = weigh(
        new, Law(odds / (1 + odds), seen, 1, 0, int(seen * odds), _PITCH), table.cut
    )
    scale = 1 / (old[i0 : i0 + olds].sum() * new[j0 : j0 + news].sum())
    for i in range(olds):
        for j in range(news):
            table.chances[olds - 1 - i + j] += scale * old[i0 + i] * new[j0 + j]
    table.anchor, table.origin = seen, seen - (least_missed + olds - 1) + least_new
    table.rows, table.columns, table.starts[0], table.stops[0] = 1, 0, 0, olds + news - 1


@inline
def _add_row(count: Count, table: Table, row: int) -> None:
    chances, here, stay = table.chances, row * _PITCH, 1 / (1 + count.odds)
    theta, missed, met = count.odds * stay, (1 - count.p) * stay, count.p * stay
    start, fed = int(table.starts[row - 1]), int(table.stops[row - 1])
    end = _DENSE if table.columns else _PITCH
    column, chance, above = start, 0.0, 0.0
    while column < end and (column <= fed or chance > table.cut):
        left, above = above, chances[np.uint64(here - _PITCH + column)]
        chance = theta * chance + (missed * above + met * left)
        chances[np.uint64(here + column)] = chance
        column += 1
    while start < column - 1 and chances[here + start] < 1e-3 * table.cut / (1 + count.odds):
        chances[here + start] = 0.0
        start += 1
    table.starts[row], table.stops[row] = start, column


@inline
def _add_thinned_columns(count: Count, table: Table, row: int) -> None:
    p, q, odds, chances = count.p, 1 - count.p, count.odds, table.chances
    theta, here = odds / (1 + odds), row * _PITCH
    if row == 1:
        log_theta, scale = -math.log1p(1 / odds), (q + p / theta) / (1 + odds)
        for i in range(_DENSE, table.columns):
            chances[here + i] = _WIDTHS[i] * scale * math.exp(_COUNTS[i] * log_theta)
        return
    for i in range(_DENSE, table.columns, PACK):
        factor = (load(_COUNTS, i) * ((p + q * theta) / (row - 1)) - (p - q * theta)) * (1 / odds)
        above, far_above = load(chances, here - _PITCH + i), load(chances, here - 2 * _PITCH + i)
        store(chances, here + i, factor * above + (p * q / odds / (1 + odds)) * far_above)
