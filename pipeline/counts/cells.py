"""Numbers and dates from cells. What could be read in two ways is refused, never guessed."""

import datetime
import re
from collections.abc import Sequence

from dateutil import parser

from engine import Calendar, InputError
from engine.dates import SECONDS_IN
from pipeline.counts.rows import Cell

_MISSING = {"", "-", "–", "—", "?", "."}
_MISSING |= {"na", "n/a", "#n/a", "n.a.", "nan", "null", "none", "missing"}
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d{1,3})?", re.IGNORECASE | re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,' ])\d{3}(\1\d{3})*(?!\1)([.,]\d+)?", re.ASCII)
_NUMERIC_DATE = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d\d)\b(.*)")
_COMPACT_DATE = re.compile(r"(1[89]|20)\d\d(0[1-9]|1[0-2])[0-3]\d")
_OTHER_DATE = re.compile(
    r"\d{4}([./-])\d{1,2}\1\d{1,2}.*|\d{4}-\d\d|.*\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\b.*\b\d{4}\b.*",
    re.IGNORECASE,
)

# A spreadsheet's date that has lost its format shows as the days since this one.
_SERIAL_ZERO = datetime.datetime(1899, 12, 30)

# A cell and where it stands, such as 'counts.csv, row 3', for messages.
LocatedCell = tuple[Cell, str]


def is_missing(cell: Cell) -> bool:
    """Whether a cell is empty, NA, or the like."""
    return isinstance(cell, str) and cell.lower() in _MISSING


def is_number(cell: Cell) -> bool:
    """Whether a cell is a number, with either a decimal point or a decimal comma."""
    if not isinstance(cell, str):
        return isinstance(cell, float)
    text = cell.replace("−", "-")
    return bool(_NUMBER.fullmatch(text) or _GROUPED.fullmatch(text))


def is_date(cell: Cell) -> bool:
    """Whether a cell has the form of a date, which may yet be an impossible one."""
    if not isinstance(cell, str):
        return isinstance(cell, datetime.datetime)
    return len(cell) < 50 and bool(_NUMERIC_DATE.fullmatch(cell) or _OTHER_DATE.fullmatch(cell))


def read_count(cell: Cell, place: str, decimal: str | None) -> float | None:
    """The number in a cell, or None for a missed visit. `Series` checks that it is a count."""
    return None if is_missing(cell) else _number(cell, place, "count", decimal)


def read_times(
    cells: Sequence[LocatedCell],
    decimal: str | None,
    order: str | None,
    unit: str | None,
    stated: Calendar | None,
) -> tuple[list[float], str | None, datetime.datetime | None]:
    """The times in a column. For dates, also their unit and the date that is time 0.

    A calendar that the file states gives the unit, and settles how a spreadsheet rewrote its dates.
    """
    texts = [str(cell).removesuffix(".0") for cell, _ in cells]
    if all(_COMPACT_DATE.fullmatch(text) for text in texts):
        cells = [
            (f"{t[:4]}-{t[4:6]}-{t[6:]}", place) for t, (_, place) in zip(texts, cells, strict=True)
        ]
    if all(re.fullmatch(r"\d{4}-\d\d", t) and (int(t[:4]) + 1) % 100 == int(t[5:]) for t in texts):
        raise InputError(
            f"{cells[0][1]}: {texts[0]!r} may be a season or a month. Write the season as one "
            "year, or the month as a whole date."
        )
    if not is_date(cells[0][0]):
        mark = decimal or _decimal_mark(cells)
        numbers = [_number(cell, place, "time", mark) for cell, place in cells]
        if stated is None or not _is_serial(min(numbers), stated.start):
            return numbers, unit, None
        unit, first = unit or stated.unit, min(numbers)
        scale = SECONDS_IN["days"] / SECONDS_IN[unit]
        origin = _SERIAL_ZERO + datetime.timedelta(first)
        return [(number - first) * scale for number in numbers], unit, origin
    return _dated_times(cells, order, unit, stated)


def _dated_times(
    cells: Sequence[LocatedCell], order: str | None, unit: str | None, stated: Calendar | None
) -> tuple[list[float], str, datetime.datetime]:
    orders = _orders_giving(stated.start, cells) if stated else set()
    if stated and orders:
        cells = [(_with_century(cell, stated.start.year), place) for cell, place in cells]
    order = order or _date_order(cells, orders)
    dates = [_date(cell, place, order) for cell, place in cells]
    origin = min(dates)
    seconds = [(date - origin).total_seconds() for date in dates]
    usual = "years" if max(seconds) > 3 * SECONDS_IN["years"] else "days"
    unit = unit or (stated.unit if stated else usual)
    return [second / SECONDS_IN[unit] for second in seconds], unit, origin


def _decimal_mark(cells: Sequence[LocatedCell]) -> str | None:
    """A column's decimal mark, or None if all its commas could also separate thousands."""
    commas = [cell for cell, _ in cells if isinstance(cell, str) and "," in cell]
    if not commas:
        return "."
    return "," if any(not _GROUPED.fullmatch(cell) for cell in commas) else None


def _number(cell: Cell, place: str, what: str, decimal: str | None) -> float:
    if isinstance(cell, float):
        return cell
    if not isinstance(cell, str) or not is_number(cell):
        fix = (
            "Give a whole number, or leave it empty for a missed visit"
            if what == "count"
            else "Give a number or a date in every row, or remove the row"
        )
        raise InputError(f"{place}: the {what} is {str(cell)!r}, which is no number. {fix}.")
    text = cell.replace("−", "-")
    grouped = _GROUPED.fullmatch(text)
    if grouped and _NUMBER.fullmatch(text) and decimal is None:
        raise InputError(
            f"{place}: {cell!r} may be {float(text.replace(',', '.')):g} or "
            f"{text.replace(grouped[1], '')}. Say which mark is the decimal one with --decimal "
            "point or --decimal comma."
        )
    if grouped and (grouped[1] != decimal or not _NUMBER.fullmatch(text)):
        text = text.replace(grouped[1], "")
    return float(text.replace(",", "."))


def _is_serial(number: float, start: datetime.datetime) -> bool:
    """Whether a number is a spreadsheet's serial number of a date within a year of `start`."""
    serial = (start - _SERIAL_ZERO).days
    return serial > 10_000 and abs(number - serial) <= 366


def _orders_giving(date: datetime.datetime, cells: Sequence[LocatedCell]) -> set[str]:
    """The orders of day and month in which some cell is this date."""
    matches = filter(None, (_NUMERIC_DATE.fullmatch(str(cell)) for cell, _ in cells))
    found = {(int(m[1]), int(m[3])) for m in matches if f"{date.year:04}".endswith(m[4])}
    ways = {"dmy": (date.day, date.month), "mdy": (date.month, date.day)}
    return {order for order, pair in ways.items() if pair in found}


def _with_century(cell: Cell, near: int) -> Cell:
    match = _NUMERIC_DATE.fullmatch(str(cell))
    if not match or len(match[4]) == 4:
        return cell
    year = near + (int(match[4]) - near + 50) % 100 - 50
    return f"{match[0][: match.start(4)]}{year}{match[5]}"


def _date_order(cells: Sequence[LocatedCell], likely: set[str]) -> str:
    parts = [(m, place) for cell, place in cells if (m := _NUMERIC_DATE.fullmatch(str(cell)))]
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
    if numeric := _NUMERIC_DATE.fullmatch(text):
        first, _, second, year, rest = numeric.groups()
        if len(year) < 4:
            raise InputError(f"{place}: the year in {text!r} has two digits. Write all four.")
        day, month = (first, second) if order == "dmy" else (second, first)
        text = f"{year}-{month}-{day}{rest}" if int(month) <= 12 else ""
    try:
        date: datetime.datetime = parser.parse(
            text if is_date(cell) else "", default=datetime.datetime(2000, 1, 1)
        )
    except (ValueError, OverflowError):
        raise InputError(
            f"{place}: {str(cell)!r} is not a date like the others. Write it as 2020-04-03."
        ) from None
    return date.astimezone(datetime.UTC).replace(tzinfo=None) if date.tzinfo else date
