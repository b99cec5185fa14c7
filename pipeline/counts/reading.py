"""Reading a table of counts into series."""

import logging
import os
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

from engine import InputError, Series, dates
from engine.errors import look_up, spelling
from pipeline.counts.across import runs_across, to_long
from pipeline.counts.cells import read_count
from pipeline.counts.columns import assign_roles
from pipeline.counts.headings import keyword
from pipeline.counts.selection import Entry, Limit, between, entries_of, without
from pipeline.counts.sources.files import read_rows
from pipeline.counts.sources.frames import frame_table, is_frame
from pipeline.counts.sources.header import find_table
from pipeline.counts.table import Names, Table, split_names
from pipeline.counts.times import Formats
from pipeline.counts.timing import Timing, find_times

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
    exclude: Names = (),
    since: Limit | None = None,
    until: Limit | None = None,
    destructive: bool = False,
) -> Counts:
    """Read counts from a CSV, TSV or xlsx file, a pandas DataFrame or an xarray object.

    The table may be long, with columns such as site, time and count. Or it may have a column of
    counts for each population, for each recount, or for each time. Times are numbers, dates or
    clock times, and may be split over several columns. An empty or NA count is a missed visit,
    never a zero. A field sheet from `write_sheet` is read as it is.

    The options that describe the table are needed only where it is ambiguous, and the error then
    says which to give.

    Args:
        file: A path, or 'black-robin' for the bundled example. Or a DataFrame, a pandas Series, a
            DataArray or a Dataset, whose index or dimensions are read as columns too.
        sheet: The name of the worksheet to read from an xlsx file.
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
    table = _table(file, sheet, meaning == "times")
    unwanted = {word.casefold() for word in split_names(exclude, table.names)}
    left_out = [name for name in table.names if name.casefold() in unwanted]
    table, is_time_given = table.without(left_out), bool(time_column)
    if meaning == "times" or (not (meaning or time_column or count_column) and runs_across(table)):
        table, meaning = to_long(table), None
        time_column, count_column = table.names[-2:]
    has_counts = bool(count_column) or "count" in map(keyword, table.names)
    timing = find_times(table, time_column, formats, has_counts)
    # A field sheet's counts may all be still to come.
    blank = [i for i, name in enumerate(table.names) if name.lower() == "count"]
    free = sorted({*table.used(), *blank} - {*timing.columns})
    roles = assign_roles(
        table, free, timing.values, count_column, series_column, meaning, is_time_given
    )
    entries = without(entries_of(table, timing, roles), exclude, left_out, table.source)
    if not entries:
        raise InputError(f"{table.source}: holds no counts. Check the columns.")
    entries = between(entries, since, until, timing, table.source)
    groups = _by_series(entries, timing, destructive)
    start = min(entry.time for entry in entries)
    series = [_series(name, group, formats.decimal, start) for name, group in groups.items()]
    single = [name for name, group in groups.items() if len(group) == 1 and not destructive]
    if len(single) == len(groups) > 1:
        message = "%s: each row is taken as another population. If not, add --series-column."
        logger.warning(message, table.source)
    elif single:
        logger.warning("%s: series %r has one count. Is it misspelt?", table.source, single[0])
    return Counts(
        series,
        timing.unit,
        timing.origin,
        len(entries) - sum(len(one.times) for one in series),
        [sorted(entry.time for entry in group) for group in groups.values()],
    )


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
    return find_table(read_rows(path, sheet), str(source), has_times_across)


def _by_series(entries: list[Entry], timing: Timing, destructive: bool) -> dict[str, list[Entry]]:
    groups: dict[str, list[Entry]] = defaultdict(list)
    for entry in entries:
        group = groups[entry.name]
        if timing.is_time_of_day and group and entry.time < group[-1].time and not destructive:
            raise InputError(
                f"{entry.place}: the clock time is earlier than the one before, so it may be on "
                "another day. Add a column of dates, or count the hours on past 24."
            )
        group.append(entry)
    if not destructive:
        return groups
    # Recounts side by side stay together, as the counts of one row.
    rows: dict[str, list[Entry]] = defaultdict(list)
    for entry in entries:
        rows[f"{entry.name} (row {entry.row})"].append(entry)
    return rows


def _series(name: str, entries: list[Entry], decimal: str | None, start: float) -> Series:
    labels = {
        column: value
        for column, value in entries[0].labels.items()
        if all(entry.labels[column].casefold() == value.casefold() for entry in entries)
    }
    times, places = [entry.time for entry in entries], [entry.place for entry in entries]
    counts = [read_count(entry.cell, entry.place, decimal) for entry in entries]
    return Series(times, counts, name, places, start=start, labels=labels)
