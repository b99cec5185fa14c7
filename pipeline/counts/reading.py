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
from pipeline.counts.cells import is_missing, read_count, read_times
from pipeline.counts.columns import assign_roles, calendar_in, find_table, unit_in
from pipeline.counts.rows import read_rows

logger = logging.getLogger(__name__)

EXAMPLE = "black-robin"
_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}


@dataclass(frozen=True)
class Counts:
    """What a file held. It can be given to `fit` as it is.

    Attributes:
        series: One for each population.
        time_unit: If the file or the caller says what it is.
        origin: If the times were dates, the one that is time 0.
        missed: How many counts were empty or NA.
        visits: For each series, the sorted times of all its rows, the missed ones too.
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
    """Read a CSV, TSV or xlsx file: long, or with one column for each series.

    The options are needed only where the file is ambiguous, and the message then names one.

    Args:
        file: A path, or 'black-robin' for the bundled example.
        sheet: Of a workbook.
        time_column: A name, or a position from 1. So are `count_column` and `series_column`.
        decimal: 'point' or 'comma'.
        date_order: 'dmy' or 'mdy'.
        time_unit: For dates: years, months, weeks, days, hours or minutes. By default that of a
            design's sheet; or else days, or years if they span more than three.
    """
    is_example = str(file) == EXAMPLE and not os.path.exists(file)
    rows = read_rows(
        Path(__file__).with_name(f"{EXAMPLE}.csv") if is_example else Path(file), sheet
    )
    table = find_table(rows, str(file))
    time, columns, labels = assign_roles(table, str(file), time_column, count_column, series_column)
    mark = look_up(decimal, _MARKS, "decimal mark") if decimal else None
    order = spelling(date_order, ["dmy", "mdy"], "date order") if date_order else None
    unit = dates.time_unit(time_unit) if time_unit else None
    rows = [
        row for row in table.rows if not all(is_missing(row.cells[i]) for i in (time, *columns))
    ]
    if not rows:
        raise InputError(f"{file}: holds no counts. Check the columns.")
    located = [(row.cells[time], f"{file}, row {row.number}") for row in rows]
    times, unit, origin = read_times(located, mark, order, unit, calendar_in(table.names[time]))
    if origin is None and unit and (stated := unit_in(table.names[time])) not in (None, unit):
        raise InputError(
            f"{file}: its times are numbers of {stated}, and --time-unit converts only dates. "
            "Leave it out."
        )

    found: dict[str, list[tuple[float, float | None, str]]] = defaultdict(list)
    spellings: dict[str, str] = {}
    for row, when, (_, place) in zip(rows, times, located, strict=True):
        for column in columns:
            name = " ".join(str(row.cells[i]).removesuffix(".0") for i in labels).strip()
            name = name if labels else table.names[column]
            if not name:
                raise InputError(f"{place}: the series has no name. Give it in every row.")
            if not labels and len(columns) > 1 and table.names.count(name) > 1:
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
    return Counts(series, unit or unit_in(table.names[time]), origin, missed, visits)
