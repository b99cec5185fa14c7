"""Times from a column of numbers, dates or clock times. What is ambiguous is refused."""

import datetime
import itertools
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from dateutil import parser

from engine import Calendar, InputError
from engine.dates import SECONDS_IN
from pipeline.counts.cells import (
    NUMERIC_DATE,
    Cell,
    LocatedCell,
    are_seasons,
    clock_hours,
    decimal_mark,
    is_clock,
    is_date,
    is_season,
    is_year,
    read_number,
    season_start,
    written,
)
from pipeline.counts.headings import calendar_in, keyword, unit_in

_COMPACT_DATE = re.compile(r"((?:1[89]|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)?")
# A spreadsheet's date that has lost its format shows as the days since this one.
_SERIAL_ZERO = datetime.datetime(1899, 12, 30)
_SERIALS = (10_000, 80_000)  # from 1927 to 2119
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d)?)?")
# Beside bare years, the dates of one year are one survey if they lie within this span.
_ONE_SURVEY = datetime.timedelta(31)


class Formats(NamedTuple):
    """What the user said of the decimal mark, the order of day and month, and the unit."""

    decimal: str | None
    order: str | None
    unit: str | None


def read_times(
    cells: Sequence[LocatedCell], heading: str, formats: Formats
) -> tuple[list[float], str | None, datetime.datetime | None]:
    """The times in a column, their unit if it is known, and for dates the one that is time 0.

    A calendar in the heading gives the unit, and settles how a spreadsheet rewrote its dates.
    """
    (decimal, order, unit), stated = formats, calendar_in(heading)
    if is_clock(cells[0][0]):
        return _clock_times(cells, unit_in(heading), unit)
    texts = [str(cell).removesuffix(".0") for cell, _ in cells]
    if all(re.fullmatch(r"\d{5,14}", text) for text in texts):
        cells = _compact_dates(cells, texts, heading)
    if all(map(is_season, texts)):
        if not are_seasons(texts):
            raise InputError(
                f"{cells[0][1]}: {texts[0]!r} may be a season or a month. Write the season as one "
                "year, or the month as a whole date."
            )
        cells, heading = [(str(season_start(cell)), place) for cell, place in cells], "year"
    elif any(is_date(cell) for cell, _ in cells) and any(map(is_year, texts)):
        cells, heading = _as_years(cells, order), "year"
    if not is_date(cells[0][0]):
        mark = decimal or decimal_mark(cells)
        numbers = [read_number(cell, place, "time", mark) for cell, place in cells]
        for cell, place in itertools.compress(cells, map(math.isinf, numbers)):
            raise InputError(f"{place}: the time is {cell!r}. Give a finite number.")
        if not _are_serials(numbers, heading, stated):
            if unit and unit_in(heading) not in (None, unit):
                raise InputError(
                    f"{cells[0][1]}: the times are numbers of {unit_in(heading)}, and --time-unit "
                    "converts only dates and clock times. Leave it out."
                )
            return numbers, unit or unit_in(heading), None
        dates = [_SERIAL_ZERO + datetime.timedelta(seconds=round(x * 86400)) for x in numbers]
        cells = [(date, place) for date, (_, place) in zip(dates, cells, strict=True)]
    return _dated_times(cells, order, unit, stated)


def _compact_dates(
    cells: Sequence[LocatedCell], texts: list[str], heading: str
) -> Sequence[LocatedCell]:
    """Dates for 20200131 and 202001. Other dates without separators are refused."""
    unit, found = unit_in(heading), [m for text in texts if (m := _COMPACT_DATE.fullmatch(text))]
    # 200103 may also be the third of January 2020, and 202001 a week.
    are_months = unit == "months" or (
        unit in (None, "years") and not all("01" <= text[2:4] <= "12" for text in texts)
    )
    if len(found) == len(texts) and (are_months or all(m[3] for m in found)):
        dates = (f"{m[1]}-{m[2]}-{m[3] or '01'}" for m in found)
        return [(date, place) for date, (_, place) in zip(dates, cells, strict=True)]
    have_years = all(len(text) > 5 and is_year(text[:4]) and text[4:].strip("0") for text in texts)
    is_dated = keyword(heading) == "date" and max(map(len, texts)) > 5
    if is_dated or (have_years and unit not in ("hours", "minutes", "seconds")):
        raise InputError(
            f"{cells[0][1]}: {texts[0]} seems to be a date, but can be read in several ways. "
            "Write the dates as 2020-04-03, or elapsed times from 0."
        )
    return cells


def _as_years(cells: Sequence[LocatedCell], order: str | None) -> list[LocatedCell]:
    """Yearly counts, of which only some have a whole date."""
    dated = [(cell, place) for cell, place in cells if is_date(cell)]
    order = order or _date_order(dated, {"dmy"})  # the year is the same either way
    dates = {cell: _date(cell, place, order) for cell, place in dated}
    first = {date.year: date for date in sorted(dates.values(), reverse=True)}
    for cell, place in dated:
        if dates[cell] - first[dates[cell].year] > _ONE_SURVEY:
            raise InputError(
                f"{place}: {written(cell)} is a second date in its year, but other rows give the "
                "year alone. Give every row a whole date, or every row a year."
            )
    return [(str(dates[cell].year) if cell in dates else cell, place) for cell, place in cells]


def _clock_times(
    cells: Sequence[LocatedCell], stated: str | None, unit: str | None
) -> tuple[list[float], str, None]:
    """Two parts are hours and minutes, unless the heading speaks of minutes."""
    times = []
    unit = unit or (stated if stated in SECONDS_IN else None) or "hours"
    for cell, place in cells:
        if not is_clock(cell):
            raise InputError(
                f"{place}: {str(cell)!r} is not a clock time like the others. Write it as 8:30:00."
            )
        first_part = "minutes" if stated == "minutes" and str(cell).count(":") == 1 else "hours"
        times.append(clock_hours(cell) * (SECONDS_IN[first_part] / SECONDS_IN[unit]))
    return times, unit, None


def _dated_times(
    cells: Sequence[LocatedCell], order: str | None, unit: str | None, stated: Calendar | None
) -> tuple[list[float], str, datetime.datetime]:
    orders = _orders_giving(stated.start, cells) if stated else set()
    if order or orders:
        near = stated.start.year if stated and orders else _middle_year(cells)
        cells = [(_with_century(cell, near), place) for cell, place in cells]
    order = order or _date_order(cells, orders)
    dates = [_date(cell, place, order) for cell, place in cells]
    origin = min(dates)
    seconds = [(date - origin).total_seconds() for date in dates]
    usual = "years" if max(seconds) > 3 * SECONDS_IN["years"] else "days"
    unit = unit or (stated.unit if stated else usual)
    return [second / SECONDS_IN[unit] for second in seconds], unit, origin


def _are_serials(numbers: list[float], heading: str, stated: Calendar | None) -> bool:
    """Whether they are a spreadsheet's serial numbers of dates, as the heading leads to expect."""
    if not _SERIALS[0] < min(numbers) <= max(numbers) < _SERIALS[1]:
        return False
    if stated:
        return abs(min(numbers) - (stated.start - _SERIAL_ZERO).days) <= 366
    return keyword(heading) == "date"


def _orders_giving(date: datetime.datetime, cells: Sequence[LocatedCell]) -> set[str]:
    """The orders of day and month in which some cell is this date."""
    matches = filter(None, (NUMERIC_DATE.fullmatch(str(cell)) for cell, _ in cells))
    found = {(int(m[1]), int(m[3])) for m in matches if f"{date.year:04}".endswith(m[4])}
    ways = {"dmy": (date.day, date.month), "mdy": (date.month, date.day)}
    return {order for order, pair in ways.items() if pair in found}


def _middle_year(cells: Sequence[LocatedCell]) -> int:
    """The middle of the shortest span that years of two digits can have, ending by 2068."""
    matches = filter(None, (NUMERIC_DATE.fullmatch(str(cell)) for cell, _ in cells))
    years = sorted({int(match[4]) % 100 for match in matches}) or [0]
    gap, last = max((b - a, a) for a, b in itertools.pairwise([*years, years[0] + 100]))
    return 1969 + (last - 69) % 100 - (100 - gap) // 2


def _with_century(cell: Cell, near: int) -> Cell:
    match = NUMERIC_DATE.fullmatch(str(cell))
    if not match or len(match[4]) == 4:
        return cell
    year = near + (int(match[4]) - near + 50) % 100 - 50
    return f"{match[0][: match.start(4)]}{year}{match[5]}"


def _date_order(cells: Sequence[LocatedCell], likely: set[str]) -> str:
    parts = [(m, place) for cell, place in cells if (m := NUMERIC_DATE.fullmatch(str(cell)))]
    if any(int(match[1]) > 12 for match, _ in parts):
        return "dmy"
    if any(int(match[3]) > 12 for match, _ in parts):
        return "mdy"
    if len(likely) == 1:
        return min(likely)
    for match, place in parts:
        if int(match[1]) != int(match[3]):
            raise InputError(
                f"{place}: {match[0]!r} may have its day or its month first. Add --date-order dmy "
                "or --date-order mdy."
            )
    return "dmy"


def _date(cell: Cell, place: str, order: str) -> datetime.datetime:
    if isinstance(cell, datetime.datetime):
        return cell
    text = str(cell)
    if numeric := NUMERIC_DATE.fullmatch(text):
        first, _, second, year, rest = numeric.groups()
        if len(year) < 4:
            raise InputError(
                f"{place}: the year in {text!r} has two digits, so it may stand first or last. If "
                "last, add --date-order dmy or --date-order mdy. Otherwise write all four."
            )
        day, month = (first, second) if order == "dmy" else (second, first)
        text = f"{year}-{month}-{day}{rest}" if int(month) <= 12 else ""
    try:
        if _ISO_DATE.fullmatch(text):  # a hundred times as quick
            return datetime.datetime.fromisoformat(text)
        date: datetime.datetime = parser.parse(
            text if is_date(cell) else "", default=datetime.datetime(2000, 1, 1)
        )
    except (ValueError, OverflowError):
        raise InputError(
            f"{place}: {str(cell)!r} is not a date like the others. Write it as 2020-04-03."
        ) from None
    return date.astimezone(datetime.UTC).replace(tzinfo=None) if date.tzinfo else date
