"""Reading counts: the table, its times, its rows, its columns, the checks, and then the series."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from popdesign.engine import dates
from popdesign.engine.errors import InputError, look_up, spelling
from popdesign.engine.observation.series import Series
from popdesign.pipeline.counts import across, beside, columns, selection
from popdesign.pipeline.counts.cells import is_missing
from popdesign.pipeline.counts.checks.codes import NO_CODES, ask_of_codes
from popdesign.pipeline.counts.checks.dropped import ask_of_dropped
from popdesign.pipeline.counts.checks.stacked import refuse_midnight, refuse_stacked
from popdesign.pipeline.counts.entries import (
    each_row_apart,
    entries_of,
    fit_options,
    known_starts,
    series_of,
    with_counts,
)
from popdesign.pipeline.counts.selection import Conditions
from popdesign.pipeline.counts.sources.delimited import text_rows
from popdesign.pipeline.counts.sources.frames import frame_table, is_frame
from popdesign.pipeline.counts.sources.header import find_table
from popdesign.pipeline.counts.sources.workbook import workbook_rows
from popdesign.pipeline.counts.table import (
    FIX,
    MOST_BYTES,
    Limit,
    Names,
    Options,
    Table,
    items_of,
    split_names,
)
from popdesign.pipeline.counts.timing import no_time, with_times
from popdesign.sweeps.document import decode, read_bytes

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

EXAMPLE = "black-robin"
_MEANINGS = ("populations", "recounts", "times")
_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}
# The first bytes of a zip archive, such as xlsx and ods, and of an xls file.
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@dataclass(frozen=True)
class Counts:
    """The counts in a file, as `read_counts` returns them.

    Give it to `fit` as it is, or iterate over it for each `Series`.

    Attributes:
        series: A `Series` for each population, in the order of the file.
        time_unit: The unit of the times, or None if neither the file nor the caller gave one.
        origin: The date that is time 0, or None if the times were not dates.
        missed: The number of counts that were empty or NA.
        visits: For each series, the sorted times of all its rows, including missed visits.
        fit_options: The options of `popdesign fit` that a field sheet gives, or None.

    Examples:
        >>> import popdesign
        >>> counts = popdesign.read_counts("black-robin")
        >>> [series.name for series in counts], counts.time_unit
        (['females'], 'years')
    """

    series: list[Series]
    time_unit: str | None
    origin: datetime | None
    missed: int
    visits: list[list[float]] = field(default_factory=list, repr=False)
    fit_options: str | None = field(default=None, repr=False)

    def __iter__(self) -> Iterator[Series]:
        return iter(self.series)


def read_counts(
    file: "str | os.PathLike[str] | pd.DataFrame | pd.Series | xr.DataArray | xr.Dataset",
    *,
    sheet: str | None = None,
    time_column: Names | None = None,
    count_column: Names | None = None,
    series_column: Names | None = None,
    columns_are: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    time_unit: str | None = None,
    missing: str | float | Iterable[str | float] = (),
    only: Conditions = (),
    exclude: Conditions = (),
    since: Limit | None = None,
    until: Limit | None = None,
    destructive: bool = False,
    effort_column: str | None = None,
    added_column: str | None = None,
    error_column: str | None = None,
    covariates: Names = (),
    fractional: bool = False,
) -> Counts:
    """Read counts from a CSV or TSV file, a workbook, a pandas DataFrame or an xarray object.

    The table may be long, with columns such as site, time and count. Or it may have a column of
    counts for each population, for each recount, or for each time. Times are numbers, dates or
    clock times, and may be split over several columns. An empty or NA count is a missed visit,
    never a zero. Totals are left out. A field sheet from `write_sheet` is read as it is.

    The options that describe the table are needed only where it is ambiguous, and the error then
    says which to give.

    Args:
        file: A path, or 'black-robin' for the bundled example. Or a DataFrame, a pandas Series, a
            DataArray or a Dataset, whose index or dimensions are read as columns too.
        sheet: The name of the worksheet to read from an xlsx, xls or ods workbook.
        time_column: The column of times, by name or by position. The first is '1'. Give a list if
            several make up the time, such as `['year', 'month']`.
        count_column: The column of counts, or a list of them.
        series_column: The column that tells populations apart, or a list of them. 'none' makes
            repeated times recounts of one population.
        columns_are: What several columns of counts stand for: 'populations', 'recounts' of one
            population, or the 'times' in their headings.
        decimal: The decimal mark, 'point' or 'comma'.
        date_order: 'dmy' or 'mdy', for dates such as 03/04/2020.
        time_unit: The unit to which dates and clock times are converted: years, months, weeks,
            days, hours or minutes. A field sheet gives its own, and so does a column of elapsed
            time. Otherwise it is days, years if the dates span more than three years, and hours
            for clock times.
        missing: Codes that stand for a missed visit, such as 999 or 'ND'. 'none' says that a number
            which stands out like a code is a true count.
        only: Series to keep, by name, or by a column's value as in 'species=wren' or
            `{'species': 'wren'}`. A row must have one of the values given for each column.
        exclude: Series to leave out, by name, or by a column's value as in 'treatment=control'.
        since: The earliest time to keep. For dates, give a date or a year.
        until: The latest time to keep.
        destructive: Take every row as another population, which was counted once. All of them
            started at the table's earliest time.
        effort_column: The column with the effort of each count.
        added_column: The column with the number released just before each row's count, or if
            negative removed.
        error_column: The column with the standard error of each count, for log-normal counts.
        covariates: The columns that formulas will use. Each series has the table's other columns
            too, but one that may matter is asked about unless it is named here.
        fractional: Allow counts that are not whole, for log-normal counts. So does `error_column`.

    Returns:
        The `Counts`, which `fit` takes as its data.

    Raises:
        InputError: If the file is unreadable or ambiguous, or holds an impossible time or count.

    Examples:
        >>> import popdesign
        >>> from pathlib import Path
        >>> text = '''date,count
        ... 2027-03-01,12
        ... 2027-03-08,NA
        ... 2027-03-15,19
        ... '''
        >>> _ = Path("counts.csv").write_text(text)
        >>> counts = popdesign.read_counts("counts.csv", time_unit="weeks")
        >>> counts.series, counts.missed
        ([Series([0.0, 2.0], [12, 19], 'count')], 1)
    """
    stated = {"effort": effort_column, "added": added_column, "errors": error_column}
    options = Options(
        time_column,
        count_column,
        series_column,
        spelling(columns_are, _MEANINGS, "meaning of the columns") if columns_are else None,
        look_up(decimal, _MARKS, "decimal mark") if decimal else None,
        spelling(date_order, ["dmy", "mdy"], "date order") if date_order else None,
        dates.time_unit(time_unit) if time_unit else None,
        split_names(missing, []),
        selection.as_items(only),
        selection.as_items(exclude),
        since,
        until,
        destructive,
        {role: str(name) for role, name in stated.items() if name is not None},
        items_of(covariates),
        bool(fractional or error_column),
    )
    return _counts(_table(file, sheet, options.columns_are == "times"), options)


def _table(source: object, sheet: str | None, has_times_across: bool) -> Table:
    if is_frame(source):
        return frame_table(source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"counts cannot be read from a {type(source).__name__}. Give a path, a DataFrame or an "
            "xarray object."
        )
    is_example = str(source) == EXAMPLE and not os.path.exists(source)
    path = Path(__file__).with_name(f"{EXAMPLE}.csv") if is_example else Path(source)
    data = read_bytes(path, MOST_BYTES, FIX)
    if data.startswith(_WORKBOOKS):
        return find_table(workbook_rows(str(source), data, sheet), has_times_across)
    rows, aligned = text_rows(str(source), decode(data, path))
    return find_table(rows, has_times_across, aligned)


def _counts(whole: Table, options: Options) -> Counts:
    whole, left_out = selection.without_columns(whole, options.exclude)
    is_described = options.columns_are or options.time_column or options.count_column
    seems_across = not is_described and across.runs_across(whole)
    if seems_across or options.columns_are == "times":
        whole = across.to_long(whole)
        options = options._replace(count_column=str(len(whole.names)), columns_are=None)

    whole, stated = beside.with_stated(whole, options)
    named = beside.named_columns(whole, options.covariates)
    table, timing = with_times(whole, options)
    table, untimed = table.take(~np.isnan(table.times)), table.take(np.isnan(table.times))
    coded, untimed = (selection.without_codes(x, options.missing) for x in (table, untimed))
    is_kept, options = selection.chosen_rows(table, options)

    roles = columns.assign_roles(table, coded.take(is_kept), timing.columns, named, options)
    for row in np.flatnonzero(~untimed.where(is_missing, roles.counts).all(axis=1)):
        raise no_time(untimed, int(row), timing)
    entries = entries_of(table, coded, roles)
    entries = selection.chosen_series(entries, roles, is_kept, left_out, options)
    entries = selection.chosen_times(entries, timing, options)

    if not options.destructive:
        refuse_stacked(whole, entries, roles.labels, options)
        if timing.is_time_of_day:
            refuse_midnight(entries)
    entries = with_counts(entries, options.decimal, options.is_fractional)
    counted = entries.take(~np.isnan(entries.counts)).in_order()
    is_exact = known_starts(counted)
    if NO_CODES not in map(str.lower, options.missing) and not columns.simulated_columns(table):
        ask_of_codes(counted.take(~(counted.are_first & is_exact[counted.series])))
    ask_of_dropped(coded, counted, roles, roles.are_named and not seems_across)
    columns.tell(table.take(is_kept), roles, options.series_column is not None)

    if options.destructive:
        entries = each_row_apart(entries)
        is_exact = np.zeros(len(entries.names), bool)
    entries = entries.in_order()
    described = sorted({*roles.labels, *roles.ignored, *named})
    others = [*described, *timing.columns]
    covariates = beside.covariates_of(coded, others, named, options.decimal)
    more = {role: beside.values_of(coded, i, options.decimal) for role, i in stated.items()}
    series = series_of(entries, described, is_exact, covariates, more, options.is_fractional)
    visits = [x.tolist() for x in np.split(entries.times, np.flatnonzero(entries.are_first)[1:])]
    if not options.destructive:
        _warn_of_single_counts(table, series, visits)
    missed = int(np.isnan(entries.counts).sum())
    return Counts(series, timing.unit, timing.origin, missed, visits, fit_options(table))


def _warn_of_single_counts(table: Table, series: list[Series], visits: list[list[float]]) -> None:
    single = [one.name for one, times in zip(series, visits, strict=True) if len(times) == 1]
    if len(single) == len(series) > 1:
        advice = "If not, add --series-column."
        table.tell(f"each row is taken as another population. {advice}", warn=True)
    elif single:
        table.tell(f"series {single[0]!r} has one count. Is it misspelt?", warn=True)
