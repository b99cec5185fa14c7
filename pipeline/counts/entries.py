"""The counts of a table one by one, and the series that they make."""

import itertools
import re
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.errors import InputError
from popdesign.engine.observation.series import Series
from popdesign.pipeline.counts.cells import (
    CellError,
    decimal_mark,
    each,
    number_or_nan,
    read_count,
    written,
)
from popdesign.pipeline.counts.columns import Roles, simulated_columns
from popdesign.pipeline.counts.table import Mask, Table, grouped, in_order

_OPTIONS = re.compile(r"(?:known start|start, not counted|counted earlier); fit with (.*)")


class Entries(NamedTuple):
    """The cells that should hold counts.

    Attributes:
        table: The table that they are from. Its `rows` give a count's value in any column.
        names: The names of the series.
        series: For each cell, the position of its series' name.
        codes: For each cell, its position among the table's values.
        counts: For each cell, its number or NaN.
    """

    table: Table
    names: list[str]
    series: Integers
    rows: Integers
    columns: Integers
    times: Floats
    codes: Integers
    counts: Floats

    def take(self, which: Mask | Integers) -> "Entries":
        """Some of the entries."""
        arrays: tuple[Any, ...] = self[2:]
        return Entries(self.table, self.names, *(array[which] for array in arrays))

    def in_order(self) -> "Entries":
        """The entries sorted by series and then by time."""
        return self.take(np.lexsort((self.times, self.series)))

    @property
    def are_first(self) -> Mask:
        """Which entries begin a series, once they are sorted."""
        return np.asarray(np.diff(self.series, prepend=-1) != 0)

    def places(self) -> list[str]:
        """Where each entry stands, for messages."""
        by_row, names = self.table.places(), self.table.names
        if not np.ptp(self.columns):
            return [by_row[row] for row in self.rows.tolist()]
        pairs = zip(self.rows.tolist(), self.columns.tolist(), strict=True)
        return [f"{by_row[row]}, column {names[i]}" for row, i in pairs]

    def error(self, message: str, entry: int) -> InputError:
        """An error that names an entry's place."""
        return InputError(f"{self.places()[entry]}: {message}")


def entries_of(table: Table, coded: Table, roles: Roles) -> Entries:
    """Every cell of the columns of counts, as it is in `coded`."""
    counts, labels, are_recounts, *_ = roles
    are_populations = len(counts) > 1 and not are_recounts
    headings = ["count"] if are_recounts else [table.names[i] for i in counts]
    if twice := [name for name, number in Counter(headings).items() if number > 1]:
        raise table.error(f"two columns are named {twice[0]!r}. Rename one.")
    groups, first = in_order(table.groups(labels))
    names = []
    for row in first.tolist():
        label = " ".join(written(table.cell(row, i)) for i in labels).strip()
        if labels and not label:
            raise table.error("the series has no name. Give it in every row.", row)
        names += [f"{label} {x}".lstrip() if are_populations else label or x for x in headings]
    for i in labels:
        refuse_gaps_in_groups(table, i)
    rows, within = np.divmod(np.arange(len(table) * len(counts)), len(counts))
    series = groups[rows] * len(headings) + within * are_populations
    columns = np.array(counts)[within]
    codes = coded.codes[rows, columns]
    numbers = table.values.map(number_or_nan, codes)
    return Entries(table, names, series, rows, columns, table.times[rows], codes, numbers)


def refuse_gaps_in_groups(table: Table, column: int) -> None:
    """A group's name may be typed once, or be merged cells that were saved as CSV."""
    is_blank = table.codes[:, column] == 0
    if is_blank[0] or not is_blank.any():
        return
    named = table.take(~is_blank)
    if 1 < named.distinct([column]) == len(np.unique(named.row_numbers)):
        raise table.error(
            f"column {table.names[column]!r} is empty, and seems to be filled only in the first "
            "row of each group. Give it in every row, or write NA where it has no value.",
            is_blank.argmax(),
        )


def with_counts(entries: Entries, decimal: str | None, is_fractional: bool) -> Entries:
    """The entries, if each is a count or a missed visit."""
    groups, first = in_order(entries.codes)
    cells = [entries.table.values.cells[code] for code in entries.codes[first].tolist()]
    if is_fractional and not decimal and decimal_mark(cells):
        # Three decimals may be a group of thousands, unless another count shows what the mark is.
        is_clear = any(re.search(r"[.,](?!\d{3}$)\d+$|^0[.,]", str(cell)) for cell in cells)
        decimal = decimal_mark(cells) if is_clear else None
    try:
        counts = each(lambda cell: read_count(cell, decimal), cells)
    except CellError as error:
        raise entries.error(str(error), first[error.position]) from None
    return entries._replace(counts=np.array(counts, float)[groups])


def each_row_apart(entries: Entries) -> Entries:
    """A series for each row. Recounts side by side stay together."""
    numbers = entries.table.row_numbers[entries.rows]
    series, first = in_order(grouped(entries.series, numbers))
    names = [f"{entries.names[entries.series[i]]} (row {numbers[i]})" for i in first.tolist()]
    return entries._replace(names=names, series=series)


def known_starts(counted: Entries) -> Mask:
    """Which series begin with their true size, as a simulation or a field sheet states.

    The entries are sorted by series and by time.
    """
    table, first = counted.table, counted.take(counted.are_first)
    is_known = np.zeros(len(counted.names), bool)
    for i in simulated_columns(table)[:1]:
        is_true = (first.times == 0) & (first.counts == table.numbers(i)[first.rows])
        is_known[first.series] = is_true.all()
    for i in _notes(table):
        states_start = table.where(lambda cell: str(cell).lower().startswith("known start"), i)
        is_known[first.series] = states_start[first.rows]
    return is_known


def fit_options(table: Table) -> str | None:
    """The options of the fit that a field sheet's first note gives."""
    notes = (_OPTIONS.match(str(cell)) for i in _notes(table) for cell in table.cells(i))
    return next((found[1] for found in notes if found), None)


def _notes(table: Table) -> list[int]:
    return [i for i, name in enumerate(table.names) if name.lower() == "note"][:1]


def series_of(
    entries: Entries,
    described: list[int],
    is_exact: Mask,
    covariates: Mapping[str, Any],
    stated: Mapping[str, Any],
    is_fractional: bool,
) -> list[Series]:
    """The series, from entries that are sorted by series.

    A column of `described` labels those in which it is constant. `is_exact` says, for each name,
    whether its series starts with a known size. `covariates` and `stated` hold further arguments
    of `Series`, with a value for each row of the table.
    """
    table, starts = entries.table, np.flatnonzero(entries.are_first)
    labels: list[dict[str, str]] = [{} for _ in starts]
    for i in described:
        values = table.spellings(i)[entries.rows]
        is_constant = np.minimum.reduceat(values, starts) == np.maximum.reduceat(values, starts)
        for k in np.flatnonzero(is_constant).tolist():
            labels[k][table.names[i]] = written(table.cell(entries.rows[starts[k]], i))
    places, start = entries.places(), float(entries.times.min())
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
            covariates={name: x[entries.rows[low:high]] for name, x in covariates.items()},
            fractional=is_fractional,
            **{role: x[entries.rows[low:high]] for role, x in stated.items()},
        )
        for i, (low, high), own in zip(entries.series[starts].tolist(), spans, labels, strict=True)
    ]
