"""From a CSV, TSV or xlsx file to rows of cells."""

import csv
import datetime
import io
import logging
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

from engine import InputError
from engine.errors import spelling
from sweeps.document import decode, read_bytes

logger = logging.getLogger(__name__)

# These limits keep a wrong file from filling the memory. Real counts stay far below them.
MOST_BYTES, MOST_CELLS = 20_000_000, 2_000_000
_DELIMITERS = ("\t", ";", "|", ",", " ")

# Text as it was written, or a spreadsheet's own number or date.
Cell = str | float | datetime.datetime


class Row(NamedTuple):
    """A row that is not blank, with its number in the file."""

    number: int
    cells: list[Cell]


def read_rows(path: Path, sheet: str | None) -> list[Row]:
    """The rows of a file, or of a workbook's worksheet, all padded to the same length.

    Blank rows and comments, which start with #, are left out.
    """
    data = read_bytes(path, MOST_BYTES, "Keep only the counts in it")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: is an old or protected Excel file. Save it as xlsx or CSV.")
    is_workbook = data.startswith(b"PK\x03\x04")
    rows = _workbook_rows(path, data, sheet) if is_workbook else _text_rows(path, data)
    rows = [row for row in rows if any(cell != "" for cell in row.cells) and not _is_comment(row)]
    width = max((len(row.cells) for row in rows), default=0)
    if width * len(rows) > MOST_CELLS:
        raise _too_many(path)
    return [Row(number, cells + [""] * (width - len(cells))) for number, cells in rows]


def _is_comment(row: Row) -> bool:
    """A row that starts with # is a comment, unless it holds data, as for a site named #1."""
    has_number = any(re.fullmatch(r"[\d.,]+", str(cell)) for cell in row.cells[1:])
    first = str(row.cells[0])
    return first.startswith("# ") or (first.startswith("#") and not has_number)


def _text_rows(path: Path, data: bytes) -> list[Row]:
    text = decode(data)
    if "\ufffd" in text and b"\0" not in data:
        # Code pages differ only in letters beyond ASCII, so a wrong guess can spoil only a name.
        logger.warning(
            "%s is not UTF-8. It is read as Windows-1252, so names may look wrong.", path
        )
        text = decode(data.decode("cp1252", errors="replace").encode())
    if "\0" in text:
        raise InputError(f"{path}: is not a text file. Save it as CSV or xlsx.")
    declared = re.match(r'"?sep=(.)"?\n', text)
    delimiter = declared[1] if declared else _delimiter(text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [Row(reader.line_num, [_clean(cell) for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(
            f"{path}, row {reader.line_num}: {error}. Check the quotation marks."
        ) from None
    swallowed = re.compile(rf"\n.*(\d{re.escape(delimiter)}|{re.escape(delimiter)}\d)")
    for row in rows:
        if any(swallowed.search(str(cell)) for cell in row.cells):
            raise InputError(
                f"{path}, row {row.number}: a quotation mark in an earlier row is not closed, and "
                "takes in this one. Close or remove it."
            )
    return rows[1:] if declared else rows


def _delimiter(text: str) -> str:
    """The first mark that splits most lines. A comma is tried late, as it may be a decimal."""
    lines = [
        re.sub(r'"[^"]*"', "x", line).strip(" ")
        for line in text.split("\n")[:1000]
        if re.search(r"\d", line) and line[0] != "#"
    ]
    # A tab that only trails a line of other separators is stray white space.
    lines = [line.rstrip("\t") if re.search("[,;|]", line) else line for line in lines]
    found = Counter(mark for line in lines for mark in _DELIMITERS if mark in line)
    return next((mark for mark in _DELIMITERS if found[mark] > len(lines) / 2), ",")


def _clean(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).replace("\u200b", "").replace("\ufeff", "").strip()
    return re.sub(r'^="(.*)"$|^\'(?=\d)', r"\1", text)  # how spreadsheets mark a number as text


def _workbook_rows(path: Path, data: bytes, name: str | None) -> list[Row]:
    import openpyxl

    try:
        unpacked = sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if unpacked > 10 * MOST_BYTES:
            raise _too_many(path)
        with warnings.catch_warnings(action="ignore"):
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), data_only=only) for only in (True, False)
            )
    except InputError:
        raise
    except Exception:
        raise InputError(
            f"{path}: is not a readable xlsx file. Save it again as xlsx or CSV."
        ) from None
    filled = [each.title for each in values.worksheets if each.max_row > 1]
    if name is None and len(filled) > 1:
        raise InputError(
            f"{path}: has several sheets. Add --sheet with one of {', '.join(filled)}."
        )
    title = spelling(name, values.sheetnames, "sheet") if name else (filled or values.sheetnames)[0]
    worksheet = values[title]
    if worksheet.max_row * worksheet.max_column > MOST_CELLS:
        raise _too_many(path)
    pairs = zip(worksheet.iter_rows(), formulas[title].iter_rows(), strict=True)
    return [Row(number, list(map(_typed, *pair))) for number, pair in enumerate(pairs, 1)]


def _typed(result: Any, formula: Any) -> Cell:
    """A worksheet's cell. A formula that was never calculated must not pass for an empty cell."""
    value = formula.value if result.value is None and result.data_type == "n" else result.value
    if isinstance(value, datetime.datetime):
        return value
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else _clean(str(value))


def _too_many(path: Path) -> InputError:
    return InputError(
        f"{path}: is over the limit of {MOST_CELLS:,} cells. Keep only the counts in it."
    )
