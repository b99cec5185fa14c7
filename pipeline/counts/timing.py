"""Which columns give the time of a row, alone or together, and what that time is."""

import calendar
import contextlib
import datetime
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from popdesign.engine.dates import SECONDS_IN
from popdesign.engine.errors import InputError
from popdesign.pipeline.counts.cells import (
    TIME_FIX,
    Cell,
    CellError,
    clock_hours,
    decimal_mark,
    is_clock,
    is_date,
    is_missing,
    is_number,
    is_season,
    is_year,
    read_number,
    written,
)
from popdesign.pipeline.counts.headings import TIME, keyword, suggests_time, unit_in, words
from popdesign.pipeline.counts.table import Options, Table, grouped, in_order
from popdesign.pipeline.counts.times import read_times
from popdesign.pipeline.counts.totals import without_total_rows

_PARTS = {"yr": "year", "mo": "month", "mon": "month", "quarter": "quarter", "qtr": "quarter"}
_PARTS |= dict.fromkeys(("doy", "yday", "jday", "julian"), "day")
_PARTS |= {part: part for part in ("year", "month", "day", "hour", "minute")}
_MONTHS = {name.lower(): i for i, name in enumerate(calendar.month_abbr) if name}
_ROUNDING = 0.02  # of the span: instruments round the elapsed time that they print beside a date


class Timing(NamedTuple):
    """What a table's times were read from.

    Attributes:
        columns: The columns that give the time, or say the same again.
        origin: The date that is time 0, if the times are dates.
        is_time_of_day: Whether they are clock times that may have started again at midnight.
    """

    columns: list[int]
    unit: str | None = None
    origin: datetime.datetime | None = None
    is_time_of_day: bool = False


def with_times(table: Table, options: Options) -> tuple[Table, Timing]:
    """The rows that are no totals, with their `times`."""
    if table.headings is not None:
        columns = [len(table.names) - 2]
    else:
        given = options.time_column
        columns = table.positions(given) if given else _time_columns(table)
    table = without_total_rows(table, columns)
    if not len(table):
        raise table.error("holds no counts. Check the columns.")
    table, timing = _read(table, columns, options)
    if np.isnan(table.times).all():
        raise no_time(table, 0, timing)
    return table, timing


def no_time(table: Table, row: int, timing: Timing) -> InputError:
    """The error for a row whose time is missing."""
    cell = written(table.cell(row, timing.columns[0]))
    return table.error(f"the time is {cell!r}, which is no number. {TIME_FIX}.", row)


def _time_columns(table: Table) -> list[int]:
    """The columns with a usual name; or else those that hold dates, or have a likely name."""
    used = table.used()
    named = table.headed(TIME, used)
    # Without a day, hours and minutes are no part of a time in years.
    coarse = [i for i in named if _part(table, i) not in ("hour", "minute")]
    is_yearly = [_part(table, i) for i in coarse] == ["year"]
    if is_yearly and (coarse == named or table.distinct(coarse) > 1):
        return coarse + table.headed({"mo", "mon"}, used)
    if not all(table.mostly(is_clock, i) for i in named):
        return named
    dated = [i for i in used if table.mostly(is_date, i) or table.mostly(is_season, i)]
    likely = [i for i in used if suggests_time(table.names[i]) and table.is_numeric(i)]
    clocks = [i for i in used if table.mostly(is_clock, i)]
    return dated + named or likely or clocks or _row_names(table)


def _read(table: Table, columns: list[int], options: Options) -> tuple[Table, Timing]:
    groups, first = in_order(grouped(np.zeros(len(table), np.int64), *table.codes.T[columns]))
    cells, heading, spare = _joined(table.take(first), columns, bool(options.time_column))
    filled = [i for i, cell in enumerate(cells) if not is_missing(cell)]
    if not (cells := [cells[i] for i in filled]):
        return table, Timing(columns)
    likely = [i for i in table.used() if i not in columns and suggests_time(table.names[i])]
    is_time_of_day = all(is_clock(cell) and clock_hours(cell) < 24 for cell in cells)

    def read(options: Options) -> tuple[Table, Timing]:
        times = np.full(len(first), np.nan)
        times[filled], unit, origin = read_times(cells, heading, options)
        return replace(table, times=times[groups]), Timing(columns, unit, origin, is_time_of_day)

    try:
        timed, timing = read(options)
    except CellError as error:
        # A column of elapsed time can show how to read a date such as 05/06/31.
        confirmed = {}
        for order in ("dmy", "mdy") if spare + likely and not options.date_order else ():
            with contextlib.suppress(CellError):
                timed, timing = read(options._replace(date_order=order))
                if _elapsed_columns(timed, spare + likely, timing):
                    confirmed[timing.origin] = timed, timing
        if len(confirmed) != 1:
            raise table.error(str(error), first[filled[error.position]]) from None
        [(timed, timing)] = confirmed.values()
    has_counts = options.count_column or "count" in map(keyword, table.names)
    elapsed = _elapsed_columns(timed, spare + ([] if has_counts else likely), timing)
    if not elapsed.keys() >= set(spare):
        raise table.question("time", columns)
    if not elapsed:
        return timed, timing
    table.tell(f"column {table.listed([*elapsed])} only repeats the dates.")
    unit = options.time_unit or next(iter(elapsed.values()))
    timed = replace(timed, times=timed.times * SECONDS_IN[str(timing.unit)] / SECONDS_IN[unit])
    return timed, timing._replace(columns=[*dict.fromkeys([*columns, *elapsed])], unit=unit)


def _row_names(table: Table) -> list[int]:
    """An unnamed first column holds times, as a DataFrame's index does, or else row numbers."""
    if table.names[0] or 0 not in table.occupied():
        return []
    is_time = sum(table.where(test, 0) for test in (is_date, is_clock, is_year, is_season))
    # Filtering leaves gaps in the numbers of the rows, so beside other numbers they are in doubt.
    is_alone = sum(table.is_numeric(i) for i in table.used()) == 1
    is_index = 0 in table.keys and table.is_numeric(0) and not table.numbers_rows(0)
    is_index &= is_alone or bool((table.numbers(0) % 1 != 0).any())
    # A last row may hold the totals.
    return [0] if is_index or np.all(np.asarray(is_time)[: max(len(table) - 1, 2)]) else []


def _joined(table: Table, columns: list[int], is_given: bool) -> tuple[list[Cell], str, list[int]]:
    """One cell for each row, their heading, and any columns beside a date that were not used."""
    if len(columns) == 1:
        return table.cells(columns[0]), table.names[columns[0]], []
    parts = {_part(table, i): i for i in columns}
    several = "If several make up the time, list them with commas."
    across = "If the headings are the times, add --columns-are times."
    across += " If the unnamed first column is, give 1." * (not table.names[0])
    unclear = table.question("time", columns, several if columns else across)
    if len(parts) < len(columns):
        raise unclear
    if "date" in parts:
        date, clock = parts.pop("date"), parts.get("clock")
        repeated = ["year", "month", "day"] if "month" in parts else ["year"]
        cells = table.cells(date)
        if clock is not None and _are_days(cells) and _is_within_day(table, clock):
            pairs = zip(cells, table.cells(parts.pop("clock")), strict=True)
            cells = [_at(day, time) for day, time in pairs]
        return cells, table.names[date], [i for part, i in parts.items() if part not in repeated]
    # Hours in the plural may be how long the count took.
    if not is_given and any({"hours", "minutes"} & {*words(table.names[i])} for i in columns):
        raise unclear
    rows = [
        {part: written(table.cell(k, i)) for part, i in parts.items()} for k in range(len(table))
    ]
    if parts.keys() <= {*_PARTS.values(), "clock"}:
        # Beside a year alone, a day may count from the start of each season.
        if "year" in parts and (
            "month" in parts or (is_given and parts.keys() & {"day", "quarter"})
        ):
            return [_date_of(row) for row in rows], "date", []
        within = parts.get("clock", parts.get("hour"))
        is_day_and_hour = len(parts) == 2 and "day" in parts
        if is_day_and_hour and within is not None and _is_within_day(table, within):
            return [_hours_of(row) for row in rows], "hours", []
    raise unclear


def _part(table: Table, column: int) -> str:
    if table.mostly(is_date, column):
        return "date"
    if table.mostly(is_clock, column):
        return "clock"
    parts = (part for word, part in _PARTS.items() if table.mentions({word}, column))
    return next(parts, table.names[column])


def _are_days(dates: list[Cell]) -> bool:
    return not any(":" in str(date).removesuffix(" 00:00:00") for date in dates)


def _is_within_day(table: Table, column: int) -> bool:
    return all(
        clock_hours(cell) < 24 if is_clock(cell) else written(cell) in map(str, range(24))
        for cell in table.cells(column)
        if not is_missing(cell)
    )


def _at(day: Cell, time: Cell) -> Cell:
    return day if is_missing(day) or is_missing(time) else f"{written(day)} {time}"


def _date_of(parts: dict[str, str]) -> Cell:
    """The date as text, which is refused later, with its row, if there is no such date."""
    if all(map(is_missing, parts.values())):
        return ""
    year, day = parts["year"], parts.get("day", "1")
    if "quarter" in parts:
        quarter = parts["quarter"].lower().removeprefix("q")
        parts = parts | {"month": str(3 * int(quarter) - 2) if quarter.isdecimal() else quarter}
    if "month" not in parts:
        is_valid = re.fullmatch(r"[12]\d{3} \d{1,3}", f"{year} {day}") and 0 < int(day) <= 366
        first = datetime.datetime(int(year), 1, 1) if is_valid else None
        return first + datetime.timedelta(int(day) - 1) if first else f"day {day} of {year}"
    month = _MONTHS.get(parts["month"][:3].lower(), parts["month"])
    time = f"{parts['hour']}:{parts.get('minute', '0'):0>2}" if "hour" in parts else ""
    return _at(f"{year}-{month:0>2}-{day:0>2}", parts.get("clock", time))


def _hours_of(parts: dict[str, str]) -> Cell:
    day, time = parts["day"], parts.get("clock") or parts.get("hour", "")
    if not day.isdecimal() or is_missing(time):
        return "" if is_missing(day) and is_missing(time) else f"day {day} at {time}"
    return 24 * int(day) + (clock_hours(time) if is_clock(time) else float(time))


def _elapsed_columns(table: Table, candidates: list[int], timing: Timing) -> dict[int, str]:
    """The columns that only restate the dates as elapsed times, each with its unit."""
    found: dict[int, str] = {}
    if not (timing.origin and timing.unit):
        return found
    timed = table.take(~np.isnan(table.times))
    seconds = timed.times * SECONDS_IN[timing.unit]
    for i in candidates:
        codes, rows = np.unique(timed.codes[:, i], return_inverse=True)
        cells = [table.values.cells[code] for code in codes]
        if all(is_clock(cell) for cell in cells):
            values = [clock_hours(cell) for cell in cells]
        elif all(is_number(cell) for cell in cells):
            mark = decimal_mark(cells) or "."
            values = [read_number(cell, "time", mark) for cell in cells]
        else:
            continue
        for unit in filter(SECONDS_IN.__contains__, [unit_in(table.names[i]), *SECONDS_IN]):
            times = seconds / SECONDS_IN[str(unit)]
            if np.ptp(np.array(values)[rows] - times) <= _ROUNDING * np.ptp(times):
                found[i] = str(unit)
                break
    return found
