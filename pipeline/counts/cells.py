"""What a cell holds. What could be read in two ways is refused, never guessed."""

import datetime
import math
import re
import shlex
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from popdesign.engine.errors import InputError

_MISSING = {"", "-", "–", "—", "?", "."}
_MISSING |= {"na", "n/a", "#n/a", "n.a.", "nan", "null", "none", "missing"}
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d{1,3})?", re.IGNORECASE | re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,' ])\d{3}(\1\d{3})*(?!\1)([.,]\d+)?", re.ASCII)
NUMERIC_DATE = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d\d)\b(.*)")
_CLOCK = re.compile(
    r"(?:(\d{1,5}) days?,? )?(\d{1,6}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))? ?(?:([ap])\.?m\.?)?",
    re.IGNORECASE | re.ASCII,
)
_OTHER_DATE = re.compile(
    r"\d{4}([./-])\d{1,2}\1\d{1,2}.*|\d{4}-\d\d|.*\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\b.*\b\d{4}\b.*",
    re.IGNORECASE,
)
_SEASON = re.compile(r"((?:1[89]|20)\d\d) ?[-/–] ?(\d\d|\d{4})", re.ASCII)
_TEXT_MARK = re.compile(r'^="(.*)"$|^\'(?=\d)')  # how spreadsheets mark a number as text
TIME_FIX = "Give a number or a date in every row, or remove the row"

# Text as it was written, or a spreadsheet's own number or date.
Cell = str | float | datetime.datetime
Value = TypeVar("Value")


class Merged(float):
    """A number in a worksheet's merged cell, as it is repeated over the rest of the range."""


class CellError(InputError):
    """What is wrong with a cell, without its place. `position` says which of several it is."""

    def __init__(self, message: str, position: int = 0) -> None:
        super().__init__(message)
        self.position = position


def each(read: Callable[[Cell], Value], cells: Iterable[Cell]) -> list[Value]:
    """Read the cells in turn. An error has the position of the one at fault."""
    values: list[Value] = []
    try:
        values.extend(map(read, cells))
    except CellError as error:
        raise CellError(str(error), len(values)) from None
    return values


def clean(text: str) -> str:
    """The text without invisible characters, or the marks that spreadsheets put around it."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\u200b", "").replace("\ufeff", "")
    text = text.strip()
    return _TEXT_MARK.sub(r"\1", text) if text.startswith(("=", "'")) else text


def is_missing(cell: Cell) -> bool:
    """Whether a cell is empty, NA, or the like."""
    return isinstance(cell, str) and cell.lower() in _MISSING


def is_number(cell: Cell) -> bool:
    """Whether a cell is a number, with either a decimal point or a decimal comma."""
    if not isinstance(cell, str):
        return isinstance(cell, float)
    if _is_plain(cell):
        return True
    text = cell.replace("−", "-")
    return bool(_NUMBER.fullmatch(text) or _GROUPED.fullmatch(text))


def is_date(cell: Cell) -> bool:
    """Whether a cell has the form of a date, which may yet be an impossible one."""
    if not isinstance(cell, str):
        return isinstance(cell, datetime.datetime)
    is_possible = len(cell) < 50 and not _is_plain(cell)
    return is_possible and bool(NUMERIC_DATE.fullmatch(cell) or _OTHER_DATE.fullmatch(cell))


def is_year(cell: Cell) -> bool:
    """Whether a cell is a likely year, perhaps with a fraction."""
    return bool(re.fullmatch(r"(1[89]|20)\d\d([.,]\d+)?", str(cell)))


def season_start(cell: Cell) -> int | None:
    """The first year of a season such as 2031/32 or 2031-2032."""
    found = _SEASON.fullmatch(cell) if isinstance(cell, str) else None
    return int(found[1]) if found and str(int(found[1]) + 1).endswith(found[2]) else None


def is_season(cell: Cell) -> bool:
    """Whether a cell names a season by its two years."""
    return season_start(cell) is not None


def are_seasons(cells: Sequence[Cell]) -> bool:
    """Whether all are seasons. One or two such as 2008-09 may just as well be months."""
    if not all(map(is_season, cells)):
        return False
    return len(set(cells)) > 2 or any(
        not re.fullmatch(r"\d{4}.(0[1-9]|1[0-2])", str(x)) for x in cells
    )


def is_clock(cell: Cell) -> bool:
    """Whether a cell is a time of day or a duration, such as 8:30, 32:00:00 or 2:15 pm."""
    return isinstance(cell, str) and bool(_CLOCK.fullmatch(cell))


def is_time(cell: Cell) -> bool:
    """Whether a cell could be a time: a number, a date, a clock time or a season."""
    return is_number(cell) or is_date(cell) or is_clock(cell) or is_season(cell)


def clock_hours(cell: Cell) -> float:
    """The hours that a clock time shows."""
    found = _CLOCK.fullmatch(str(cell))
    assert found
    days, hours, minutes, seconds = (float(part or 0) for part in found.groups()[:4])
    if half := found[5]:
        hours = hours % 12 + 12 * (half.lower() == "p")
    return 24 * days + hours + minutes / 60 + seconds / 3600


def written(cell: Cell) -> str:
    """A cell as text. A whole number has no decimals, and a date has no time if it is midnight."""
    if isinstance(cell, datetime.datetime):
        return str(cell).removesuffix(" 00:00:00")
    return str(cell).removesuffix(".0")


def read_count(cell: Cell, decimal: str | None) -> float | None:
    """The number in a cell, or None for a missed visit. `Series` checks that it is whole."""
    if is_missing(cell):
        return None
    if isinstance(cell, Merged):
        raise CellError(
            f"the count {written(cell)} is merged with its neighbour, so it may be the "
            "sum of several. Unmerge the cells, and give each its own count or none."
        )
    count = read_number(cell, "count", decimal)
    if count < 0:
        raise CellError(f"the count is {count:g}, which is below 0. {_if_missed(cell)}.")
    # A count that was calculated may be off in its last digits.
    return round(count, 0) if math.isclose(count, round(count, 0), rel_tol=1e-12) else count


def number_or_nan(cell: Cell) -> float:
    """A cell's number, for comparing cells. Like a count, 1,200 or 1.200 is taken as whole."""
    number = read_number(cell, "count", "") if is_number(cell) else math.nan
    return number if abs(number) < 2**53 else math.nan


def decimal_mark(cells: Sequence[Cell]) -> str | None:
    """A column's decimal mark, or None if all its commas could also separate thousands."""
    commas = [cell for cell in cells if isinstance(cell, str) and "," in cell]
    if not commas:
        return "."
    return "," if any(not _GROUPED.fullmatch(cell) for cell in commas) else None


def read_number(cell: Cell, what: str, decimal: str | None) -> float:
    """The number in a cell. `what` is "count" or "time", for the message."""
    if isinstance(cell, float):
        return cell
    if isinstance(cell, str) and _is_plain(cell) and cell[-4:-3] != ".":
        return float(cell)
    if not isinstance(cell, str) or not is_number(cell):
        fix = f"Give a whole number. {_if_missed(cell)}" if what == "count" else TIME_FIX
        raise CellError(f"the {what} is {str(cell)!r}, which is no number. {fix}.")
    text = cell.replace("−", "-")
    grouped = _GROUPED.fullmatch(text)
    if grouped and _NUMBER.fullmatch(text) and decimal is None:
        raise CellError(
            f"{cell!r} may be {float(text.replace(',', '.')):g} or "
            f"{text.replace(grouped[1], '')}. Say which mark is the decimal one with --decimal "
            "point or --decimal comma."
        )
    if grouped and (grouped[1] != decimal or not _NUMBER.fullmatch(text)):
        text = text.replace(grouped[1], "")
    return float(text.replace(",", "."))


def _is_plain(text: str) -> bool:
    """Whether it is digits with at most one point, as most cells are. This is quick to tell."""
    return text.isascii() and text.replace(".", "", 1).isdecimal()


def _if_missed(cell: Cell) -> str:
    return f"If it stands for a missed visit, add --missing {shlex.quote(written(cell))}"
