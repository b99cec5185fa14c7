"""Rows that should not be joined: tables that stand one below another, and days without dates."""

import numpy as np

from popdesign.engine.arrays import Integers
from popdesign.engine.errors import InputError
from popdesign.pipeline.counts.cells import is_missing, is_number
from popdesign.pipeline.counts.columns import series_option
from popdesign.pipeline.counts.entries import Entries
from popdesign.pipeline.counts.table import Options, Table, grouped, ranks

_FIX = "If another population starts there, make one table with a column that names each."


def refuse_stacked(whole: Table, entries: Entries, labels: list[int], options: Options) -> None:
    """Refuse a series that runs on past a title, or whose times come again after a gap."""
    table, titles = entries.table, _title_rows(whole, entries.table)
    rows = table.row_numbers[entries.rows]
    # A header may be repeated on each page, if the rows name their series.
    breaks = np.union1d(titles, [] if labels else table.repeated_headers).astype(np.int64)
    if (row := _first_crossed(breaks, entries.series, rows)) is not None:
        raise InputError(
            f"{table.source}, row {row}: a title, header or remark stands between the counts of "
            f"one series. {_FIX} Otherwise delete the row."
        )
    gaps = table.row_numbers[:-1][np.diff(table.row_numbers) > 1] + 1
    if options.series_column is not None or table.headings is not None or not len(gaps):
        return
    visits = grouped(entries.series, ranks(entries.times))
    if (row := _first_crossed(gaps, visits, rows)) is not None:
        raise InputError(
            f"{table.source}, row {row}: the table is broken off, and the same times come again "
            f"below. {_FIX} If they are recounts, add {series_option(table, labels)}."
        )


def refuse_midnight(entries: Entries) -> None:
    """Times of day that go back within a series may have passed midnight."""
    entries = entries.take(np.argsort(entries.series, kind="stable"))
    goes_back = (np.diff(entries.series) == 0) & (np.diff(entries.times) < 0)
    for i in np.flatnonzero(goes_back).tolist():
        problem = "the clock time is earlier than the one before, so it may be on another day."
        fix = "Add a column of dates, or count the hours on past 24."
        raise entries.error(f"{problem} {fix}", i + 1)


def _title_rows(whole: Table, timed: Table) -> Integers:
    """The rows that have no time and no number, and say something that the timed rows do not."""
    rows = whole.take(~np.isin(whole.row_numbers, timed.row_numbers))
    rows = rows.take(np.flatnonzero(~rows.where(is_number, slice(None)).any(axis=1)))
    is_new = ~rows.where(is_missing, slice(None))
    for i in np.flatnonzero(is_new.any(axis=0)):
        is_new[:, i] &= ~np.isin(rows.codes[:, i], timed.codes[:, i])
    return rows.row_numbers[is_new.any(axis=1)]


def _first_crossed(breaks: Integers, groups: Integers, rows: Integers) -> int | None:
    """The first of the sorted `breaks` that has rows of one group on both sides."""
    if not len(breaks):
        return None
    order = np.lexsort((rows, groups))
    blocks = np.searchsorted(breaks, rows[order])
    crosses = (np.diff(groups[order]) == 0) & (np.diff(blocks) > 0)
    return int(breaks[blocks[1:][crosses].min() - 1]) if crosses.any() else None
