"""Which columns give the time of a row, alone or together, and what that time is."""

import calendar
import datetime
import logging
import re
from typing import NamedTuple

import numpy as np

from engine.dates import SECONDS_IN
from pipeline.counts.cells import (
    Cell,
    clock_hours,
    decimal_mark,
    is_clock,
    is_date,
    is_missing,
    is_number,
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
)
from pipeline.counts.table import Names, Table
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
        values: Each row's time, or None where it is missing.
        origin: The date that is time 0, if the times are dates.
        is_time_of_day: Whether they are clock times that may have started again at midnight.
    """

    columns: list[int]
    values: list[float | None]
    unit: str | None
    origin: datetime.datetime | None
    is_time_of_day: bool


def find_times(table: Table, given: Names | None, formats: Formats, has_counts: bool) -> Timing:
    """Read the times. `has_counts` is whether the column of counts is known already."""
    columns = table.positions(given) if given else _candidates(table)
    cells, heading, spare = _joined(table, columns, bool(given))
    filled = [i for i, cell in enumerate(cells) if not is_missing(cell)]
    located = [(cells[i], table.place(table.rows[i])) for i in filled]
    if not located:
        return Timing(columns, [None] * len(cells), None, None, False)
    times, unit, origin = read_times(located, heading, formats)
    if origin and unit:
        seconds = dict(zip(filled, np.multiply(times, SECONDS_IN[unit]), strict=True))
        others = [] if has_counts else [i for i in table.used() if i not in columns]
        likely = [i for i in others if suggests_time(table.names[i])]
        elapsed = _elapsed_columns(table, spare + likely, seconds)
        if not elapsed.keys() >= set(spare):
            raise table.question("time", columns)
        if elapsed and not formats.unit:
            unit = next(iter(elapsed.values()))
            times = [second / SECONDS_IN[unit] for second in seconds.values()]
        if elapsed:
            logger.info(
                "%s: column %s only repeats the dates.", table.source, table.listed([*elapsed])
            )
        columns = list(dict.fromkeys([*columns, *elapsed]))
    by_row = dict(zip(filled, times, strict=True))
    of_day = is_clock(located[0][0]) and all(clock_hours(cell) < 24 for cell, _ in located)
    return Timing(columns, [by_row.get(i) for i in range(len(cells))], unit, origin, of_day)


def _candidates(table: Table) -> list[int]:
    """The columns with a usual name; or else those that hold dates, or have a likely name."""
    used = table.used()
    dated = [i for i in used if table.mostly(is_date, i)]
    clocks = [i for i in used if table.mostly(is_clock, i)]
    if named := [i for i in used if keyword(table.names[i]) in TIME]:
        if [_part(table, i) for i in named] == ["year"]:
            return named + [i for i in used if keyword(table.names[i]) in ("mo", "mon")]
        return dated + named if set(named) <= set(clocks) else named
    likely = [i for i in used if suggests_time(table.names[i]) and table.mostly(is_number, i)]
    return dated or likely or clocks or _row_names(table)


def _row_names(table: Table) -> list[int]:
    """An unnamed first column holds times, as a DataFrame's index does, or else row numbers."""
    cells = [written(cell) for cell in table.cells(0)]
    numbering = [[str(i + first) for i in range(len(cells))] for first in (0, 1)]
    is_time = all(is_date(cell) or is_clock(cell) or is_year(cell) for cell in table.cells(0))
    # Filtering leaves gaps in the numbers of the rows, so beside other numbers they are in doubt.
    is_alone = sum(table.mostly(is_number, i) for i in table.used()) == 1
    is_index = 0 in table.keys and table.mostly(is_number, 0) and cells not in numbering
    is_index &= is_alone or not all(map(str.isdecimal, cells))
    return [0] if not table.names[0] and (is_time or is_index) else []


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
    rows = [{part: written(row.cells[i]) for part, i in parts.items()} for row in table.rows]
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
        for cell in table.filled(column)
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


def _elapsed_columns(
    table: Table, candidates: list[int], seconds: dict[int, float]
) -> dict[int, str]:
    """The columns that only restate the dates as elapsed times, each with its unit."""
    found = {}
    for i in candidates:
        name = table.names[i]
        cells = [(table.rows[row].cells[i], "") for row in seconds]
        if all(is_clock(cell) for cell, _ in cells):
            values = [clock_hours(cell) for cell, _ in cells]
        elif all(is_number(cell) for cell, _ in cells):
            mark = decimal_mark(cells) or "."
            values = [read_number(cell, "", "time", mark) for cell, _ in cells]
        else:
            continue
        for unit in filter(SECONDS_IN.__contains__, [unit_in(name), *SECONDS_IN]):
            times = np.divide(list(seconds.values()), SECONDS_IN[str(unit)])
            if np.ptp(values - times) <= _ROUNDING * np.ptp(times):
                found[i] = str(unit)
                break
    return found
