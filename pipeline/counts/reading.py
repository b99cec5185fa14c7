"""Reading a file of counts into series."""

import logging
import os
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

from engine import InputError, Series, dates
from engine.errors import look_up, spelling
from pipeline.counts.cells import is_missing, read_count
from pipeline.counts.columns import assign_roles
from pipeline.counts.headings import calendar_in, unit_in
from pipeline.counts.sources.files import read_rows
from pipeline.counts.sources.header import find_table
from pipeline.counts.times import read_times

logger = logging.getLogger(__name__)

EXAMPLE = "black-robin"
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
    file: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    time_column: str | None = None,
    count_column: str | None = None,
    series_column: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    time_unit: str | None = None,
) -> Counts:
    """Read counts from a CSV, TSV or xlsx file.

    The file may be long, with columns such as site, time and count. Or it may have a column of
    times, and a column of counts for each population. Times are numbers or dates. An empty or NA
    count is a missed visit, never a zero. A field sheet from `write_sheet` is read as it is.

    The options are needed only where a file is ambiguous, and the error then says which to give.

    Args:
        file: A path, or 'black-robin' for the bundled example.
        sheet: The name of the worksheet to read from an xlsx file.
        time_column: The column of times, by name or by position. The first is '1'.
        count_column: The column of counts, by name or by position.
        series_column: The column that tells populations apart, by name or by position.
        decimal: The decimal mark, 'point' or 'comma'.
        date_order: 'dmy' or 'mdy', for dates such as 03/04/2020.
        time_unit: The unit to which dates are converted: years, months, weeks, days, hours or
            minutes. A field sheet gives its own. Otherwise it is days, or years if the dates span
            more than three years.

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
    is_example = str(file) == EXAMPLE and not os.path.exists(file)
    path = Path(__file__).with_name(f"{EXAMPLE}.csv") if is_example else Path(file)
    names, rows = table = find_table(read_rows(path, sheet), str(file))
    time, columns, labels = assign_roles(table, str(file), time_column, count_column, series_column)
    mark = look_up(decimal, _MARKS, "decimal mark") if decimal else None
    order = spelling(date_order, ["dmy", "mdy"], "date order") if date_order else None
    unit = dates.time_unit(time_unit) if time_unit else None
    rows = [row for row in rows if not all(is_missing(row.cells[i]) for i in (time, *columns))]
    if not rows:
        raise InputError(f"{file}: holds no counts. Check the columns.")
    located = [(row.cells[time], f"{file}, row {row.number}") for row in rows]
    times, unit, origin = read_times(located, mark, order, unit, calendar_in(names[time]))
    stated = unit_in(names[time])
    if origin is None and unit and stated not in (None, unit):
        raise InputError(
            f"{file}: its times are numbers of {stated}, and --time-unit converts only dates. "
            "Leave it out."
        )

    found: dict[str, list[tuple[float, float | None, str]]] = defaultdict(list)
    spellings: dict[str, str] = {}
    for row, when, (_, place) in zip(rows, times, located, strict=True):
        for column in columns:
            name = " ".join(str(row.cells[i]).removesuffix(".0") for i in labels).strip()
            name = name if labels else names[column]
            if not name:
                raise InputError(f"{place}: the series has no name. Give it in every row.")
            if not labels and len(columns) > 1 and names.count(name) > 1:
                raise InputError(f"{file}: two columns are named {name!r}. Rename one.")
            name = spellings.setdefault(name.casefold(), name) if labels else name
            where = f"{place}, column {name}" if len(columns) > 1 else place
            found[name].append((when, read_count(row.cells[column], where, mark), where))
    series, visits = [], []
    for name, entries in found.items():
        whens, counts, places = zip(*entries, strict=True)
        series.append(Series(whens, counts, name, places))
        visits.append(sorted(whens))
    if single := [one.name for one in series if len(one.times) == len(found[one.name]) == 1]:
        logger.warning(
            "%s: series %r has one count, which tells nothing. Is it misspelt?", file, single[0]
        )
    missed = len(rows) * len(columns) - sum(len(one.times) for one in series)
    return Counts(series, unit or stated, origin, missed, visits)
