"""The counts of a table one by one, and the series that they make."""

import itertools
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from engine import InputError, Series
from engine.arrays import Floats, Integers
from pipeline.counts.cells import number_or_nan, read_count, written
from pipeline.counts.table import Mask, Table, grouped, in_order


class Entries(NamedTuple):
    """The cells that should hold counts.

    Attributes:
        names: The names of the series.
        series: For each cell, the position of its series' name.
        codes: For each cell, its position among the table's values.
        counts: For each cell, its number or NaN.
    """

    names: list[str]
    series: Integers
    rows: Integers
    columns: Integers
    times: Floats
    codes: Integers
    counts: Floats

    def take(self, which: Mask | Integers) -> "Entries":
        """Some of the entries."""
        arrays: tuple[Any, ...] = self[1:]
        return Entries(self.names, *(array[which] for array in arrays))

    def in_order(self) -> "Entries":
        """The entries sorted by series and then by time."""
        return self.take(np.lexsort((self.times, self.series)))

    @property
    def are_first(self) -> Mask:
        """Which entries begin a series, once they are sorted."""
        return np.asarray(np.diff(self.series, prepend=-1) != 0)

    def place(self, table: Table, entry: int) -> str:
        """Where an entry stands, for messages."""
        column = f", column {table.names[self.columns[entry]]}" * int(np.ptp(self.columns) > 0)
        return table.place(self.rows[entry]) + column


def entries_of(
    table: Table,
    coded: Table,
    times: Floats,
    counts: list[int],
    labels: list[int],
    are_recounts: bool,
) -> Entries:
    """Every cell of the columns of counts, as it is in `coded`."""
    are_populations = len(counts) > 1 and not are_recounts
    headings = ["count"] if are_recounts else [table.names[i] for i in counts]
    if twice := [name for name, number in Counter(headings).items() if number > 1]:
        raise InputError(f"{table.source}: two columns are named {twice[0]!r}. Rename one.")
    groups, first = in_order(table.groups(labels))
    names = []
    for row in first.tolist():
        label = " ".join(written(table.cell(row, i)) for i in labels).strip()
        if labels and not label:
            raise InputError(f"{table.place(row)}: the series has no name. Give it in every row.")
        names += [f"{label} {x}".lstrip() if are_populations else label or x for x in headings]
    for i in labels:
        refuse_gaps_in_groups(table, i)
    rows, within = np.divmod(np.arange(len(table) * len(counts)), len(counts))
    series = groups[rows] * len(headings) + within * are_populations
    columns = np.array(counts)[within]
    codes = coded.codes[rows, columns]
    numbers = table.values.map(number_or_nan, codes)
    return Entries(names, series, rows, columns, times[rows], codes, numbers)


def refuse_gaps_in_groups(table: Table, column: int) -> None:
    """A group's name may be typed once, or be merged cells that were saved as CSV."""
    is_blank = table.codes[:, column] == 0
    if is_blank[0] or not is_blank.any():
        return
    named = table.take(~is_blank)
    if 1 < named.distinct([column]) == len(np.unique(named.row_numbers)):
        raise InputError(
            f"{table.place(int(is_blank.argmax()))}: column {table.names[column]!r} is empty, and "
            "seems to be filled only in the first row of each group. Give it in every row, or "
            "write NA where it has no value."
        )


def each_row_apart(table: Table, entries: Entries) -> Entries:
    """A series for each row. Recounts side by side stay together."""
    numbers = table.row_numbers[entries.rows]
    series, first = in_order(grouped(entries.series, numbers))
    names = [f"{entries.names[entries.series[i]]} (row {numbers[i]})" for i in first.tolist()]
    return entries._replace(names=names, series=series)


def refuse_midnight(table: Table, entries: Entries) -> None:
    """Times of day that go back within a series may have passed midnight."""
    entries = entries.take(np.argsort(entries.series, kind="stable"))
    goes_back = (np.diff(entries.series) == 0) & (np.diff(entries.times) < 0)
    for i in np.flatnonzero(goes_back).tolist():
        raise InputError(
            f"{entries.place(table, i + 1)}: the clock time is earlier than the one before, so it "
            "may be on another day. Add a column of dates, or count the hours on past 24."
        )


def checked(table: Table, entries: Entries, decimal: str | None) -> Entries:
    """The entries, if each is a count or a missed visit."""
    groups, first = in_order(entries.codes)
    counts = []
    for entry, code in zip(first.tolist(), entries.codes[first].tolist(), strict=True):
        try:
            counts.append(read_count(table.values.cells[code], "", decimal))
        except InputError as error:
            raise InputError(f"{entries.place(table, entry)}{error}") from None
    return entries._replace(counts=np.array(counts, float)[groups])


def series_of(table: Table, entries: Entries, described: list[int], is_exact: Mask) -> list[Series]:
    """The series, from entries that are sorted by series.

    A column of `described` labels those in which it is constant. `is_exact` says, for each name,
    whether its series starts with a known size.
    """
    starts = np.flatnonzero(entries.are_first)
    labels: list[dict[str, str]] = [{} for _ in starts]
    for i in described:
        values = table.spellings(i)[entries.rows]
        is_constant = np.minimum.reduceat(values, starts) == np.maximum.reduceat(values, starts)
        for k in np.flatnonzero(is_constant).tolist():
            labels[k][table.names[i]] = written(table.cell(entries.rows[starts[k]], i))
    by_row, start = table.places(), float(entries.times.min())
    places = [by_row[row] for row in entries.rows.tolist()]
    if np.ptp(entries.columns):
        pairs = zip(places, entries.columns.tolist(), strict=True)
        places = [f"{place}, column {table.names[i]}" for place, i in pairs]
    spans = itertools.pairwise([*starts.tolist(), len(places)])
    return [
        Series(
            entries.times[low:high],
            entries.counts[low:high],
            entries.names[i],
            places[low:high],
            start=start,
            labels=own,
            first_exact=bool(is_exact[i]),
        )
        for i, (low, high), own in zip(entries.series[starts].tolist(), spans, labels, strict=True)
    ]
