"""Rows, columns and series that sum up others. They are known by their sums, in any language."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.pipeline.counts.cells import Cell, is_missing, is_time
from popdesign.pipeline.counts.headings import are_numbered_alike
from popdesign.pipeline.counts.table import Table, ranks, shortlist

_CHANCE = 0.01  # a series is a total if any of the sums tried would match so well this rarely
_SLIPS = 0.25  # a total that was typed or copied may be wrong at this share of the times
_TELLING_SUM = 50  # a row with one sum of this size is a total, even if its other cells are stale
_SIZES = 4  # live and dead are totalled too, so populations may differ in size by only this factor
_CHANGES = 1.6  # and by this one in their change from the first half of the study to the second
_CORRELATION = 0.8  # of two columns that are more correlated, one may follow from the other


def without_total_rows(table: Table, time_columns: list[int]) -> Table:
    """Leave out the rows that have no time, and hold the sums or the means of others.

    Remarks without a digit go too. `refuse_stacked` sees to those among the counts.
    """
    is_timed = np.array(table.where(is_time, time_columns).any(axis=1))
    if len(table) > 3 and time_columns:  # a spreadsheet may have summed the times too
        times = table.numbers(time_columns[0])
        is_timed[-1] &= not times[-1] == times[:-1].sum() > 2 * times[:-1].max()
    if is_timed.all() or not is_timed.any():
        return table
    numbers = table.numbers([i for i in table.used() if i not in time_columns])
    is_data = is_timed[:, None] & ~np.isnan(numbers)
    sums = np.insert(np.where(is_data, numbers, 0), 0, 0, axis=0).cumsum(axis=0)
    tallies = np.insert(is_data, 0, False, axis=0).cumsum(axis=0)
    rows, after = np.flatnonzero(~is_timed), np.arange(len(table)) + 1
    # The rows summed are all, or the last run of them above.
    ends = np.maximum.accumulate(after * is_timed)[rows]
    starts = np.minimum(np.maximum.accumulate(after * ~is_timed)[ends - 1], ends)
    is_named = ~table.where(is_missing, time_columns)[rows].all(axis=1, keepdims=True)
    own, is_total = numbers[rows], np.zeros(len(table), bool)
    for low, high in (([0], [len(table)]), (starts, ends)):
        total, tally = sums[high] - sums[low], tallies[high] - tallies[low]
        is_mean = is_named & (np.abs(own - total / np.maximum(tally, 1)) <= 0.5)  # if rounded
        is_sum = np.isclose(own, total, rtol=1e-9) & (tally > 1)
        matches = is_sum | (is_mean & (tally > 1))
        is_total[rows] |= (is_sum & (total >= _TELLING_SUM)).any(axis=1)
        # A subtotal may repeat the number of its site.
        is_explained = matches | np.isnan(own) | (own == numbers[ends - 1])
        is_total[rows] |= (matches & (total > 0)).any(axis=1) & is_explained.all(axis=1)
    if is_total.any():
        listed = shortlist([str(number) for number in table.row_numbers[is_total][:21]])
        table.tell(f"these rows sum up others, and are left out: {listed}.")
    is_remark = np.zeros(len(table), bool)
    is_remark[rows] = ~table.take(rows).where(_has_digit, slice(None)).any(axis=1)
    return replace(table.take(~(is_total | is_remark)), had_totals=bool(is_total.any()))


def _has_digit(cell: Cell) -> bool:
    return any(map(str.isdigit, str(cell)))


def total_columns(table: Table, columns: list[int]) -> dict[int, list[int]]:
    """The columns that sum up others among them, each with its parts."""
    numbers = table.numbers(columns).T
    series, rows = np.indices(numbers.shape).reshape(2, -1)
    found = total_series(series, rows.astype(float), numbers.ravel(), [])
    return {columns[i]: [columns[k] for k in parts] for i, parts in found.items()}


def total_series(
    series: Integers, times: Floats, counts: Floats, families: Iterable[Integers]
) -> dict[int, Sequence[int]]:
    """The series that sum up others, each with its parts.

    The parts may be a run of its neighbours, the rest of a family, or all the others. Each of
    `families` gives a family's number to every series. Counts may be NaN.
    """
    size, is_known = int(series.max(initial=0)) + 1, counts >= 0
    if size < 3 or not is_known.any():
        return {}
    moments = ranks(times[is_known])
    width = moments.max() + 1
    keys, visits = np.unique(series[is_known] * width + moments, return_inverse=True)
    series, moments = np.divmod(keys, width)
    counts = np.bincount(visits, counts[is_known]).astype(float)
    evidence = _evidence(series, counts)
    found = _sums_of_neighbours(series, moments, counts, evidence, size)
    for family in (*families, np.zeros(size, np.int64)):
        is_left = ~np.isin(np.arange(size), list(found))
        is_part = is_left[series]
        own, values = series[is_part], counts[is_part]
        visits = np.unique(family[own] * width + moments[is_part], return_inverse=True)[1]
        agrees = np.isclose(2 * values, np.bincount(visits, values)[visits], rtol=1e-9)
        # That two series are equal does not tell which would be the total.
        is_telling = agrees & (np.bincount(visits, values > 0)[visits] > 2)
        tried, slips = np.bincount(own, minlength=size), np.bincount(own, ~agrees, size)
        support = np.bincount(own, evidence[is_part] * is_telling, size) - slips * np.log1p(tried)
        for i in np.flatnonzero((support > np.log(size / _CHANCE)) & (slips <= _SLIPS * tried)):
            members = np.flatnonzero(is_left & (family == family[i]))
            found[int(i)] = members[members != i].tolist()
    return found


def _evidence(series: Integers, counts: Floats) -> Floats:
    """Minus the logarithm of the chance that a sum of other series would hit each count.

    Their difference takes a step at each birth or death in either, so its variance is about twice
    the count's change, or more. The chance is the peak of a normal density.
    """
    is_first = np.diff(series, prepend=-1) != 0
    change = np.where(is_first, counts, np.abs(np.diff(counts, prepend=0)))
    return np.asarray(np.log1p(4 * np.pi * change) / 2)


def _sums_of_neighbours(
    series: Integers, moments: Integers, counts: Floats, evidence: Floats, size: int
) -> dict[int, Sequence[int]]:
    """The series that equal the sum of a run just before or after them, as subtotals do."""
    # A sum with random weights stands for a whole series. It may wrap around.
    weights = np.random.default_rng(0).integers(2**62, size=moments.max() + 1)
    hashes = np.zeros(size, np.int64)
    np.add.at(hashes, series, weights[moments] * np.rint(counts).astype(np.int64))
    running = np.insert(hashes, 0, 0).cumsum()
    position = {value: i for i, value in enumerate(running.tolist())}
    is_telling = np.bincount(series, evidence, size) > np.log(size**2 / _CHANCE)
    _, alike, copies = np.unique(hashes, return_inverse=True, return_counts=True)
    starts, ends = (running[:-1] - hashes).tolist(), (running[1:] + hashes).tolist()
    found: dict[int, Sequence[int]] = {}
    for i in np.flatnonzero(is_telling & (copies[alike] == 1)).tolist():
        if position.get(starts[i], i) < i:
            found[i] = range(position[starts[i]], i)
        elif position.get(ends[i], i) > i + 1:
            found[i] = range(i + 1, position[ends[i]])
    return found


def are_populations(table: Table, columns: list[int], summed: Iterable[list[int]]) -> bool:
    """Whether the columns are numbered alike, or are totalled alike and look alike.

    Their numbers cannot tell `birds,nets` from `north,south`, so the file itself must show it.
    `summed` has the parts of each column of totals.
    """
    if are_numbered_alike(table.names[i] for i in columns):
        return not _are_quantiles(table, columns)
    # A row of totals does not show that a third column is no mean or rough sum of the others.
    is_pair = len(columns) == 2
    if not ((is_pair and table.had_totals) or any({*columns} <= {*parts} for parts in summed)):
        return False
    counts, is_late = table.numbers(columns), table.times > np.median(table.times)
    is_known = counts >= 0
    if is_pair:
        both = counts[is_known.all(axis=1)]
        x, y = (both - both.sum(axis=0) / max(len(both), 1)).T
        if x @ y >= _CORRELATION * np.sqrt((x @ x) * (y @ y)):
            return False
    early, late = (
        np.log1p(counts[half].sum(0, where=is_known[half]) / is_known[half].sum(0).clip(1))
        for half in (~is_late, is_late)
    )
    sizes = np.logaddexp(early, late)
    return bool(np.ptp(sizes) < np.log(_SIZES) and np.ptp(late - early) < np.log(_CHANGES))


def _are_quantiles(table: Table, columns: list[int]) -> bool:
    """Whether the headings' numbers lie far apart, and every row is in their order."""
    found = [re.search(r"\d+", table.names[i]) for i in columns]
    levels = np.array([float(number[0]) if number else 0 for number in found])
    steps = np.diff(table.numbers(columns)[:, levels.argsort()])
    return bool(np.diff(np.sort(levels)).min() > 2 and not (steps < 0).any())
