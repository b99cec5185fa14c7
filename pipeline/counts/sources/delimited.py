"""From delimited text, such as CSV, to rows of cells."""

import csv
import io
import logging
import re
from collections import Counter
from pathlib import Path

from engine import InputError
from pipeline.counts.cells import clean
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
