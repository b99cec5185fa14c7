"""Rows with a gap, in a table whose columns are separated by spaces."""

import bisect
import itertools
import re
from dataclasses import replace

import numpy as np

from engine import InputError
from pipeline.counts.cells import is_number
from pipeline.counts.table import Table

Span = tuple[int, int]
_CELL = re.compile(r'"[^"]*"|\S+')
# So many whole rows, spread over the table, show where its columns lie.
_SAMPLE = 1000


def placed(table: Table, header_number: int, text: str) -> Table:
    """Put the cells of a short row under the headings that they stand under, or else refuse it."""
    lines = text.split("\n")

    def spans_in(number: int) -> list[Span]:
        return [found.span() for found in _CELL.finditer(lines[number - 1])]

    width = len(header := spans_in(header_number))
    if not 2 < width <= len(table.names):
        return table
    is_full = table.codes[:, width - 1] != 0
    sample = table.row_numbers[is_full][:: len(table) // _SAMPLE + 1]
    full = [header, *(spans for spans in map(spans_in, sample) if len(spans) == width)]
    columns = [
        (min(start for start, _ in spans), max(end for _, end in spans))
        for spans in zip(*full, strict=True)
    ]
    is_aligned = all(left[1] <= right[0] for left, right in itertools.pairwise(columns))
    last_number = max(np.flatnonzero(table.where(is_number, slice(None)).any(axis=0)), default=0)
    codes = table.codes.copy()
    for row in np.flatnonzero(~is_full) if is_aligned or last_number > 1 else ():
        if not 1 < len(spans := spans_in(table.row_numbers[row])) < width:
            continue
        if positions := _positions(spans, columns) if is_aligned else None:
            codes[row] = 0
            codes[row, positions] = table.codes[row, : len(positions)]
        elif len(spans) <= last_number:
            raise InputError(
                f"{table.place(row)}: has {len(spans)} cells for {width} columns, and it is not "
                "clear which is missing. Write NA in its place."
            )
    return replace(table, codes=codes)


def _positions(spans: list[Span], columns: list[Span]) -> list[int] | None:
    """The column of each cell, if each lies in one column of its own."""
    firsts = [bisect.bisect(columns, start, key=lambda column: column[1]) for start, _ in spans]
    lasts = [bisect.bisect_left(columns, end, key=lambda column: column[0]) - 1 for _, end in spans]
    return firsts if firsts == lasts and len(set(firsts)) == len(spans) else None
