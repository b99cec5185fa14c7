"""From delimited text, such as CSV, to rows of cells."""

import csv
import io
import itertools
import re
from array import array
from collections import Counter, defaultdict

import numpy as np

from popdesign.engine.arrays import Integers
from popdesign.engine.errors import InputError
from popdesign.pipeline.counts.cells import Cell, clean, is_number, is_time
from popdesign.pipeline.counts.sources.header import have_content
from popdesign.pipeline.counts.table import MOST_CELLS, Table, refuse_size, too_many_cells

_DELIMITERS = ("\t", ";", "|", ",", " ")
_MOST_TITLE_ROWS = 20  # above a header that is one cell short


def text_rows(source: str, text: str) -> tuple[Table, str | None]:
    """The rows of a text, whatever its delimiter; and the text, if that is a space."""
    # A spreadsheet may write a million empty rows after the last.
    end = text.find("\n", len(text.rstrip("\n" + "".join(_DELIMITERS))))
    text = text if end < 0 else text[:end]
    refuse_size(source, text.count("\n"), 1)
    if "#" in text:
        text = re.sub(r"(?m)^#[ #].*", "", text)
    declared = re.match(r'"?sep=(.)"?$', text, re.MULTILINE)
    delimiter = declared[1] if declared else _delimiter(text)
    text = text[declared.end() :] if declared else text
    if delimiter == " ":
        cells = len(text.split(maxsplit=MOST_CELLS))
    else:
        cells = text.count("\n") + text.count(delimiter)
    if cells > MOST_CELLS:
        raise too_many_cells(source)
    rows, lengths = _parsed(source, text, delimiter)
    has_content = have_content(rows)
    rows, lengths = rows.take(has_content), lengths[has_content]
    has_bare_commas = delimiter == "," and not text.rpartition("\n")[2].startswith('"')
    if (header := _short_header(rows, lengths, has_bare_commas)) is not None:
        rows.codes[header] = [0, *rows.codes[header, :-1]]
    return rows, text if delimiter == " " else None


def _parsed(source: str, text: str, delimiter: str) -> tuple[Table, Integers]:
    """The rows, padded to one length, and the length that each had."""
    positions: dict[str, int] = defaultdict(itertools.count(1).__next__, {"": 0})
    flat, widths, numbers = array("q"), array("q"), array("q")
    try:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        for row in filter(None, reader):
            flat.extend(map(positions.__getitem__, row))
            widths.append(len(row))
            numbers.append(reader.line_num)
    except csv.Error as error:
        raise InputError(
            f"{source}, row {reader.line_num}: {error}. Check the quotation marks."
        ) from None
    lengths, width = np.array(widths), max(widths, default=1)
    refuse_size(source, len(lengths), width)
    cells: list[Cell] = [*map(clean, positions)]
    codes = np.zeros((len(lengths), width), np.int64)
    codes[np.arange(width) < lengths[:, None]] = flat
    codes[np.array([not cell for cell in cells])[codes]] = 0
    mark = re.escape(delimiter)
    swallowed = re.compile(rf"\n.*(\d{mark}|{mark}\d)")
    for code in (i for i, x in enumerate(positions) if "\n" in x and swallowed.search(x)):
        raise InputError(
            f"{source}, row {numbers[np.argwhere(codes == code)[0, 0]]}: a quotation mark in an "
            "earlier row is not closed, and takes in this one. Close or remove it."
        )
    if delimiter == " ":  # spaces at the end of a line are no cell
        lengths -= codes[np.arange(len(codes)), lengths - 1] == 0
        codes = codes[:, : lengths.max(initial=1)]
    return Table.of(source, cells, codes, np.array(numbers)), lengths


def _short_header(rows: Table, lengths: Integers, has_bare_commas: bool) -> int | None:
    """The header, if it is one cell short, as R writes it, because each row starts with its name.

    Commas that are decimal marks, or that separate thousands, also make the rows longer.
    """
    other = np.flatnonzero(lengths != lengths[-1:])
    if not 0 < len(other) <= _MOST_TITLE_ROWS:
        return None
    header, last = int(other[-1]), int(lengths[-1]) - 1
    if header >= len(other) or lengths[header] != last:
        return None
    if header and any(map(is_time, rows.row(header))):
        return None
    body = rows.take(slice(header + 1, None))
    is_split_number = (
        has_bare_commas and is_number(body.cell(0, 0)) and is_number(body.cell(0, last))
    )
    numeric = body.where(is_time, slice(1, None)).any(axis=0).sum()
    are_names = body.distinct([0]) == len(body) and not is_split_number
    return header if are_names and body.codes[:, last].any() and numeric >= min(last, 2) else None


def _delimiter(text: str) -> str:
    """The first mark that splits most lines. A comma is tried late, as it may be a decimal."""
    lines = [
        re.sub(r'"[^"]*"', "x", line).strip(" ")
        for line in text.lstrip().split("\n", 1000)[:1000]
        if re.search(r"\d", line) and line[0] != "#"
    ]
    # A tab that only trails a line of other separators is stray white space.
    lines = [line.rstrip("\t") if re.search("[,;|]", line) else line for line in lines]
    # A row with every count missing has no delimiter left, if that is a space.
    lines = [line for line in lines if not re.fullmatch(r"[\d./-]+", line)]
    found = Counter(mark for line in lines for mark in _DELIMITERS if mark in line)
    return next((mark for mark in _DELIMITERS if found[mark] > len(lines) / 2), ",")
