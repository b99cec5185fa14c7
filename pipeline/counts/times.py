"""Times from a column of numbers, dates or clock times. What is ambiguous is refused."""

import datetime
import itertools
import math
import re
from collections.abc import Sequence

from dateutil import parser

from popdesign.engine.dates import SECONDS_IN, Calendar
from popdesign.pipeline.counts.cells import (
    NUMERIC_DATE,
    Cell,
    CellError,
    are_seasons,
    clock_hours,
    decimal_mark,
    each,
    is_clock,
    is_date,
    is_season,
    is_year,
    read_number,
    season_start,
    written,
)
from popdesign.pipeline.counts.headings import calendar_in, keyword, unit_in
from popdesign.pipeline.counts.table import Options

_COMPACT_DATE = re.compile(r"((?:1[89]|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)?")
# A spreadsheet's date that has lost its format shows as the days since this one.
_SERIAL_ZERO = datetime.datetime(1899, 12, 30)
_SERIALS = (10_000, 80_000)  # from 1927 to 2119
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d)?)?")
_ORDERS = "--date-order dmy or --date-order mdy"
_ONE_SURVEY = datetime.timedelta(31)  # beside bare years, the dates of one year must lie this close


def read_times(
    cells: Sequence[Cell], heading: str, options: Options
) -> tuple[list[float], str | None, datetime.datetime | None]:
    """The times in a column, their unit if it is known, and for dates the one that is time 0.

    A calendar in the heading gives the unit, and shows how a spreadsheet rewrote its dates.
    """
    order, unit, stated = options.date_order, options.time_unit, calendar_in(heading)
    if is_clock(cells[0]):
        return _clock_times(cells, unit_in(heading), unit)
    texts = [str(cell).removesuffix(".0") for cell in cells]
    if all(re.fullmatch(r"\d{5,14}", text) for text in texts):
        cells = _compact_dates(texts, heading) or cells
    if all(map(is_season, texts)):
        if not are_seasons(texts):
            raise CellError(
                f"{texts[0]!r} may be a season or a month. Write the season as one year, or the "
                "month as a whole date."
            )
        cells, heading = [str(season_start(cell)) for cell in cells], "year"
    elif any(map(is_date, cells)) and any(map(is_year, texts)):
        cells, heading = _as_years(cells, order), "year"
    if not is_date(cells[0]):
        mark = options.decimal or decimal_mark(cells)
        numbers = each(lambda cell: read_number(cell, "time", mark), cells)
        for i in (i for i, number in enumerate(numbers) if math.isinf(number)):
            raise CellError(f"the time is {cells[i]!r}. Give a finite number.", i)
        if not _are_serials(numbers, heading, stated):
            if unit and unit_in(heading) not in (None, unit):
                raise CellError(
                    f"the times are numbers of {unit_in(heading)}, and --time-unit converts only "
                    "dates and clock times. Leave it out."
                )
            return numbers, unit or unit_in(heading), None
        cells = [_SERIAL_ZERO + datetime.timedelta(seconds=round(x * 86400)) for x in numbers]
    return _dated_times(cells, order, unit, stated)


def _compact_dates(texts: list[str], heading: str) -> list[str] | None:
    """Dates for 20200131 and 202001. Other dates without separators are refused."""
    unit, found = unit_in(heading), [m for text in texts if (m := _COMPACT_DATE.fullmatch(text))]
    # 200103 may also be the third of January 2020, and 202001 a week.
    are_months = unit == "months" or (
        unit in (None, "years") and not all("01" <= text[2:4] <= "12" for text in texts)
    )
    if len(found) == len(texts) and (are_months or all(m[3] for m in found)):
        return [f"{m[1]}-{m[2]}-{m[3] or '01'}" for m in found]
    have_years = all(len(text) > 5 and is_year(text[:4]) and text[4:].strip("0") for text in texts)
    is_dated = keyword(heading) == "date" and max(map(len, texts)) > 5
    if is_dated or (have_years and unit not in ("hours", "minutes", "seconds")):
        raise CellError(
            f"{texts[0]} seems to be a date, but can be read in several ways. Write the dates as "
            "2020-04-03, or elapsed times from 0."
        )
    return None


def _as_years(cells: Sequence[Cell], order: str | None) -> list[Cell]:
    """Yearly counts, of which only some have a whole date."""
    order = order or _date_order(cells, {"dmy"})  # the year is the same either way
    dates = each(lambda cell: _date(cell, order) if is_date(cell) else None, cells)
    first = {date.year: date for date in sorted(filter(None, dates), reverse=True)}
    for i, date in enumerate(dates):
        if date and date - first[date.year] > _ONE_SURVEY:
            raise CellError(
                f"{written(cells[i])} is a second date in its year, but other rows give the year "
                "alone. Give every row a whole date, or every row a year.",
                i,
            )
    return [str(date.year) if date else cell for cell, date in zip(cells, dates, strict=True)]


def _clock_times(
    cells: Sequence[Cell], stated: str | None, unit: str | None
) -> tuple[list[float], str, None]:
    """Two parts are hours and minutes, unless the heading speaks of minutes."""
    unit = unit or (stated if stated in SECONDS_IN else None) or "hours"

    def read(cell: Cell) -> float:
        if not is_clock(cell):
            raise CellError(
                f"{str(cell)!r} is not a clock time like the others. Write it as 8:30:00."
            )
        first_part = "minutes" if stated == "minutes" and str(cell).count(":") == 1 else "hours"
        return clock_hours(cell) * (SECONDS_IN[first_part] / SECONDS_IN[unit])

    return each(read, cells), unit, None


def _dated_times(
    cells: Sequence[Cell], order: str | None, unit: str | None, stated: Calendar | None
) -> tuple[list[float], str, datetime.datetime]:
    orders = _orders_giving(stated.start, cells) if stated else set()
    near = stated.start.year if stated and orders else _middle_year(cells) if order else None
    order = order or _date_order(cells, orders)
    dates = each(lambda cell: _date(cell, order, near), cells)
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


def _numeric_dates(cells: Sequence[Cell]) -> dict[int, re.Match[str]]:
    """The parts of the cells that are like 03/04/2020, by their position."""
    return {i: m for i, cell in enumerate(cells) if (m := NUMERIC_DATE.fullmatch(str(cell)))}


def _orders_giving(date: datetime.datetime, cells: Sequence[Cell]) -> set[str]:
    """The orders of day and month in which some cell is this date."""
    matches = _numeric_dates(cells).values()
    found = {(int(m[1]), int(m[3])) for m in matches if f"{date.year:04}".endswith(m[4])}
    ways = {"dmy": (date.day, date.month), "mdy": (date.month, date.day)}
    return {order for order, pair in ways.items() if pair in found}


def _middle_year(cells: Sequence[Cell]) -> int:
    """The middle of the shortest span that years of two digits can have, ending by 2068."""
    years = sorted({int(match[4]) % 100 for match in _numeric_dates(cells).values()}) or [0]
    gap, last = max((b - a, a) for a, b in itertools.pairwise([*years, years[0] + 100]))
    return 1969 + (last - 69) % 100 - (100 - gap) // 2


def _date_order(cells: Sequence[Cell], likely: set[str]) -> str:
    matches = _numeric_dates(cells)
    for order, day in (("dmy", 1), ("mdy", 3)):
        if any(int(match[day]) > 12 for match in matches.values()):
            return order
    if len(likely) == 1:
        return min(likely)
    for i in (i for i, match in matches.items() if int(match[1]) != int(match[3])):
        raise CellError(f"{cells[i]!r} may have its day or its month first. Add {_ORDERS}.", i)
    return "dmy"


def _date(cell: Cell, order: str, near: int | None = None) -> datetime.datetime:
    """A year of two digits is the one `near` this year."""
    if isinstance(cell, datetime.datetime):
        return cell
    text = str(cell)
    if numeric := NUMERIC_DATE.fullmatch(text):
        first, _, second, year, rest = numeric.groups()
        if len(year) < 4 and near is None:
            raise CellError(
                f"the year in {text!r} has two digits, so it may stand first or last. If last, add "
                f"{_ORDERS}. Otherwise write all four."
            )
        year = near + (int(year) - near + 50) % 100 - 50 if near and len(year) < 4 else year
        day, month = (first, second) if order == "dmy" else (second, first)
        text = f"{year}-{month}-{day}{rest}" if int(month) <= 12 else ""
    try:
        if _ISO_DATE.fullmatch(text):  # a hundred times as quick
            return datetime.datetime.fromisoformat(text)
        date: datetime.datetime = parser.parse(
            text if is_date(cell) else "", default=datetime.datetime(2000, 1, 1)
        )
    except (ValueError, OverflowError):
        raise CellError(
            f"{str(cell)!r} is not a date like the others. Write it as 2020-04-03."
        ) from None
    return date.astimezone(datetime.UTC).replace(tzinfo=None) if date.tzinfo else date
