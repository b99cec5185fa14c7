"""Reading a table of counts into series."""

import itertools
import logging
import os
import shlex
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from engine import InputError, Series, dates
from engine.errors import look_up, spelling
from pipeline.counts.across import runs_across, to_long
from pipeline.counts.cells import is_missing, written
from pipeline.counts.checks import own_files
from pipeline.counts.checks.codes import NO_CODES, ask_of_codes
from pipeline.counts.checks.dropped import ask_of_dropped
from pipeline.counts.checks.stacked import refuse_stacked, title_rows
from pipeline.counts.checks.totals import without_total_rows
from pipeline.counts.columns import Roles, Wishes, assign_roles, naming_columns, tell
from pipeline.counts.entries import (
    Entries,
    checked,
    each_row_apart,
    entries_of,
    refuse_midnight,
    series_of,
)
from pipeline.counts.headings import keyword
from pipeline.counts.selection import (
    Choice,
    Conditions,
    Limit,
    as_items,
    between,
    chosen_rows,
    chosen_series,
    without_codes,
)
from pipeline.counts.sources.files import file_table
from pipeline.counts.sources.frames import frame_table, is_frame
from pipeline.counts.table import Mask, Names, Table, split_names
from pipeline.counts.times import Formats
from pipeline.counts.timing import Timing, find_times, time_columns

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

logger = logging.getLogger(__name__)

EXAMPLE = "black-robin"
_MEANINGS = ("populations", "recounts", "times")
_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}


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

    Returns:
        An object that `fit` takes as its data. Its `series` is a list with a `Series` for each
        population. Its `time_unit` and `origin` are the unit and the date of time 0, where they
        are known. Its `missed` is the number of missed visits, and its `visits` lists each series'
        times with the missed ones included.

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
    formats = Formats(
        look_up(decimal, _MARKS, "decimal mark") if decimal else None,
        spelling(date_order, ["dmy", "mdy"], "date order") if date_order else None,
        dates.time_unit(time_unit) if time_unit else None,
    )
    meaning = spelling(columns_are, _MEANINGS, "meaning of the columns") if columns_are else None
    wishes = Wishes(time_column, count_column, series_column, meaning, destructive)
    codes, only, exclude = split_names(missing, []), as_items(only), as_items(exclude)
    table = _table(file, sheet, meaning == "times")
    unwanted = {word.casefold() for word in split_names(exclude, table.names)} - {""}
    left_out = {i: name for i, name in enumerate(table.names) if name.casefold() in unwanted}
    table = table.without([*left_out])
    if meaning == "times" or (not (meaning or time_column or count_column) and runs_across(table)):
        table = to_long(table)
        wishes = wishes._replace(count_column=str(len(table.names)), columns_are=None)
    whole = table
    table, untimed, timing = _timed_rows(whole, wishes, formats)
    coded = without_codes(table, codes)

    kept, excluded = Choice.of(table, only), Choice.of(table, exclude)
    is_kept = chosen_rows(table, kept, excluded)
    # A field sheet's counts may all be still to come.
    blank = [i for i, name in enumerate(table.names) if name.lower() == "count"]
    free = sorted({*table.used(), *blank} - {*timing.columns})
    labels = naming_columns(table, free, timing.values, wishes)
    if not (labels or wishes.count_column):
        count_column = kept.columns(table)
        wishes = wishes._replace(count_column=count_column)
    roles = assign_roles(coded.take(is_kept), free, labels, timing.values[is_kept], wishes)
    _refuse_untimed(without_codes(untimed, codes), timing, roles)

    entries = entries_of(table, coded, timing.values, roles.counts, labels, roles.are_recounts)
    entries = chosen_series(table, entries, roles, is_kept, kept, excluded, [*left_out.values()])
    entries = entries.take(between(entries.times, since, until, timing, table.source))
    if not destructive:
        refuse_stacked(table, entries, title_rows(whole, table), labels, series_column is not None)
    if timing.is_time_of_day and not destructive:
        refuse_midnight(table, entries)
    entries = checked(table, entries, formats.decimal)

    counted = entries.take(~np.isnan(entries.counts)).in_order()
    is_exact = own_files.known_starts(table, counted)
    if NO_CODES not in map(str.lower, codes) and not own_files.simulated_columns(table):
        ask_of_codes(table, counted.take(~(counted.are_first & is_exact[counted.series])))
    dropped = [i for i in roles.ignored if i not in roles.redundant]
    is_given = bool(count_column) or meaning == "times"
    ask_of_dropped(coded, counted, dropped, _naming_option(table, roles), is_given)
    tell(table.take(is_kept), roles, is_settled=series_column is not None)
    return _as_counts(table, entries, roles, timing, is_exact, destructive)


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
    return file_table(path, str(source), sheet, has_times_across)


def _timed_rows(table: Table, wishes: Wishes, formats: Formats) -> tuple[Table, Table, Timing]:
    """The rows that have a time, those that have none and are no totals, and the times."""
    if table.headings is not None:
        columns = [len(table.names) - 2]
    else:
        columns = table.positions(wishes.time_column) if wishes.time_column else time_columns(table)
    table = without_total_rows(table, columns)
    if not len(table):
        raise InputError(f"{table.source}: holds no counts. Check the columns.")
    has_counts = bool(wishes.count_column) or "count" in map(keyword, table.names)
    timing = find_times(table, columns, bool(wishes.time_column), formats, has_counts)
    is_timed = ~np.isnan(timing.values)
    if not is_timed.any():
        raise _no_time(table, 0, timing)
    return (
        table.take(is_timed),
        table.take(~is_timed),
        timing._replace(values=timing.values[is_timed]),
    )


def _refuse_untimed(table: Table, timing: Timing, roles: Roles) -> None:
    for row in np.flatnonzero(~table.where(is_missing, roles.counts).all(axis=1)):
        raise _no_time(table, int(row), timing)


def _no_time(table: Table, row: int, timing: Timing) -> InputError:
    return InputError(
        f"{table.place(row)}: the time is {written(table.cell(row, timing.columns[0]))!r}, which "
        "is no number. Give a number or a date in every row, or remove the row."
    )


def _naming_option(table: Table, roles: Roles) -> str:
    """The flags that name the counts as they were understood."""
    if table.headings is not None:
        return "--columns-are times"
    names = shlex.quote(",".join(table.names[i] for i in roles.counts))
    return f"--count-column {names}" + " --columns-are recounts" * roles.are_recounts


def _as_counts(
    table: Table, entries: Entries, roles: Roles, timing: Timing, is_exact: Mask, destructive: bool
) -> Counts:
    if destructive:
        entries = each_row_apart(table, entries)
        is_exact = np.zeros(len(entries.names), bool)
    entries = entries.in_order()
    series = series_of(table, entries, sorted(roles.labels + roles.ignored), is_exact)
    times, ends = entries.times.tolist(), [*np.flatnonzero(entries.are_first), len(entries.times)]
    visits = [times[low:high] for low, high in itertools.pairwise(ends)]
    single = [] if destructive else [series[i].name for i, x in enumerate(visits) if len(x) == 1]
    if len(single) == len(series) > 1:
        message = "%s: each row is taken as another population. If not, add --series-column."
        logger.warning(message, table.source)
    elif single:
        logger.warning("%s: series %r has one count. Is it misspelt?", table.source, single[0])
    missed = int(np.isnan(entries.counts).sum())
    return Counts(series, timing.unit, timing.origin, missed, visits, own_files.fit_options(table))
