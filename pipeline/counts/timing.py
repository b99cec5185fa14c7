"""Which columns give the time of a row, alone or together, and what that time is."""

import calendar
import contextlib
import datetime
import logging
import re
from typing import NamedTuple

import numpy as np

from engine import InputError
from engine.arrays import Floats
from engine.dates import SECONDS_IN
from pipeline.counts.cells import (
    Cell,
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
from pipeline.counts.headings import (
    TIME,
    keyword,
    mentions,
    suggests_time,
    unit_in,
    words,
)
from pipeline.counts.table import Table, grouped, in_order
from pipeline.counts.times import Formats, read_times

logger = logging.getLogger(__name__)

_PARTS = {"yr": "year", "mo": "month", "mon": "month", "quarter": "quarter", "qtr": "quarter"}
_PARTS |= dict.fromkeys(("doy", "yday", "jday", "julian"), "day")
_PARTS |= {part: part for part in ("year", "month", "day", "hour", "minute")}
_MONTHS = {name.lower(): i for i, name in enumerate(calendar.month_abbr) if name}
# Instruments round the elapsed time that they print beside the date.
_ROUNDING = 0.02


class Timing(NamedTuple):
    """The time of each row of a table.

    Attributes:
        columns: The columns that give the time, or say the same again.
        values: Each row's time, or NaN where it is missing.
        origin: The date that is time 0, if the times are dates.
        is_time_of_day: Whether they are clock times that may have started again at midnight.
    """

    columns: list[int]
    values: Floats
    unit: str | None
    origin: datetime.datetime | None
    is_time_of_day: bool


def time_columns(table: Table) -> list[int]:
    """The columns with a usual name; or else those that hold dates, or have a likely name."""
    used = table.used()
    named = [i for i in used if keyword(table.names[i]) in TIME]
    # Without a day, hours and minutes are no part of a time in years.
    coarse = [i for i in named if _part(table, i) not in ("hour", "minute")]
    is_yearly = [_part(table, i) for i in coarse] == ["year"]
    if is_yearly and (coarse == named or table.distinct(coarse) > 1):
        return coarse + [i for i in used if keyword(table.names[i]) in ("mo", "mon")]
    if not all(table.mostly(is_clock, i) for i in named):
        return named
    dated = [i for i in used if table.mostly(is_date, i) or table.mostly(is_season, i)]
    likely = [i for i in used if suggests_time(table.names[i]) and table.mostly(is_number, i)]
    clocks = [i for i in used if table.mostly(is_clock, i)]
    return dated + named or likely or clocks or _row_names(table)


def find_times(
    table: Table, columns: list[int], is_given: bool, formats: Formats, has_counts: bool
) -> Timing:
    """Read the times. `has_counts` is whether the column of counts is known already."""
    groups, first = in_order(grouped(np.zeros(len(table), np.int64), *table.codes.T[columns]))
    different = table.take(first)
    cells, heading, spare = _joined(different, columns, is_given)
    filled = [i for i, cell in enumerate(cells) if not is_missing(cell)]
    places = different.places()
    located = [(cells[i], places[i]) for i in filled]
    if not located:
        return Timing(columns, np.full(len(table), np.nan), None, None, False)
    likely = [i for i in table.used() if i not in columns and suggests_time(table.names[i])]

    def read(formats: Formats) -> Timing:
        values = np.full(len(cells), np.nan)
        values[filled], unit, origin = read_times(located, heading, formats)
        of_day = all(is_clock(cell) and clock_hours(cell) < 24 for cell, _ in located)
        return Timing(columns, values[groups], unit, origin, of_day)

    try:
        timing = read(formats)
    except InputError:
        # A column of elapsed time can show how to read a date such as 05/06/31.
        confirmed = {}
        for order in ("dmy", "mdy") if spare + likely and not formats.order else ():
            with contextlib.suppress(InputError):
                timing = read(formats._replace(order=order))
                if _elapsed_columns(table, spare + likely, timing):
                    confirmed[timing.origin] = timing
        if len(confirmed) != 1:
            raise
        [timing] = confirmed.values()
    elapsed = _elapsed_columns(table, spare + ([] if has_counts else likely), timing)
    if not elapsed.keys() >= set(spare):
        raise table.question("time", columns)
    if not elapsed:
        return timing
    logger.info("%s: column %s only repeats the dates.", table.source, table.listed([*elapsed]))
    unit = formats.unit or next(iter(elapsed.values()))
    values = timing.values * SECONDS_IN[str(timing.unit)] / SECONDS_IN[unit]
    return timing._replace(columns=[*dict.fromkeys([*columns, *elapsed])], values=values, unit=unit)


def _row_names(table: Table) -> list[int]:
    """An unnamed first column holds times, as a DataFrame's index does, or else row numbers."""
    if table.names[0] or 0 not in table.occupied():
        return []
    is_time = sum(table.where(test, 0) for test in (is_date, is_clock, is_year, is_season))
    # Filtering leaves gaps in the numbers of the rows, so beside other numbers they are in doubt.
    is_alone = sum(table.mostly(is_number, i) for i in table.used()) == 1
    is_index = 0 in table.keys and table.mostly(is_number, 0) and not table.numbers_rows(0)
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
    name = table.names[column]
    return next((part for word, part in _PARTS.items() if mentions(name, {word})), name)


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
    is_timed = ~np.isnan(timing.values)
    timed, seconds = table.take(is_timed), timing.values[is_timed] * SECONDS_IN[timing.unit]
    for i in candidates:
        codes, rows = np.unique(timed.codes[:, i], return_inverse=True)
        cells = [(table.values.cells[code], "") for code in codes]
        if all(is_clock(cell) for cell, _ in cells):
            values = [clock_hours(cell) for cell, _ in cells]
        elif all(is_number(cell) for cell, _ in cells):
            mark = decimal_mark(cells) or "."
            values = [read_number(cell, "", "time", mark) for cell, _ in cells]
        else:
            continue
        for unit in filter(SECONDS_IN.__contains__, [unit_in(table.names[i]), *SECONDS_IN]):
            times = seconds / SECONDS_IN[str(unit)]
            if np.ptp(np.array(values)[rows] - times) <= _ROUNDING * np.ptp(times):
                found[i] = str(unit)
                break
    return found
