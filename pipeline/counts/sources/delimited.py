"""From delimited text, such as CSV, to rows of cells."""

import csv
import io
import logging
import re
from collections import Counter
from pathlib import Path

from engine import InputError
from pipeline.counts.cells import clean, is_number, is_time
from pipeline.counts.table import Row
from sweeps.document import decode

logger = logging.getLogger(__name__)

_DELIMITERS = ("\t", ";", "|", ",", " ")


def text_rows(path: Path, data: bytes) -> list[Row]:
    """The rows of a text file, whatever its encoding and its delimiter."""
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
        rows = [Row(reader.line_num, [clean(cell) for cell in cells]) for cells in reader]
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
    rows = [row for row in rows[bool(declared) :] if row.has_content]
    lines = text.split("\n")
    if delimiter == " ":
        rows = [_with_spans(row, lines[row.number - 1]) for row in rows]
    if rows and _has_row_names(
        rows, delimiter == "," and not lines[rows[-1].number - 1].startswith('"')
    ):
        rows[0] = Row(rows[0].number, ["", *rows[0].cells])
    return rows


def _with_spans(row: Row, line: str) -> Row:
    """Spaces at the end of a line are no cell."""
    cells = row.cells[:-1] if line.endswith(" ") else row.cells
    spans = [found.span() for found in re.finditer(r'"[^"]*"|\S+', line)]
    return Row(row.number, cells, spans if len(spans) == len(cells) else ())


def _has_row_names(rows: list[Row], has_bare_commas: bool) -> bool:
    """Whether the header is one cell short, as R writes it, because each row starts with its name.

    Commas that are decimal marks, or that separate thousands, also make the rows longer.
    """
    header, *body = (row.cells for row in rows)
    if not body or any(len(cells) != len(header) + 1 for cells in body):
        return False
    first, *others, last = columns = list(zip(*body, strict=True))
    is_split_number = has_bare_commas and is_number(first[0]) and is_number(last[0])
    numeric = [column for column in columns[1:] if any(map(is_time, column))]
    needed = 1 if numeric == [last] and not others else 2
    return (
        len(set(first)) == len(first)
        and any(last)
        and len(numeric) >= needed
        and not is_split_number
    )


def _delimiter(text: str) -> str:
    """The first mark that splits most lines. A comma is tried late, as it may be a decimal."""
    lines = [
        re.sub(r'"[^"]*"', "x", line).strip(" ")
        for line in text.split("\n")[:1000]
        if re.search(r"\d", line) and line[0] != "#"
    ]
    # A tab that only trails a line of other separators is stray white space.
    lines = [line.rstrip("\t") if re.search("[,;|]", line) else line for line in lines]
    # A row with every count missing has no delimiter left, if that is a space.
    lines = [line for line in lines if not re.fullmatch(r"[\d./-]+", line)]
    found = Counter(mark for line in lines for mark in _DELIMITERS if mark in line)
    return next((mark for mark in _DELIMITERS if found[mark] > len(lines) / 2), ",")
