"""Rows with a gap, in a table whose columns are separated by spaces."""

import itertools

from engine import InputError
from pipeline.counts.cells import Cell, is_number
from pipeline.counts.table import Row

Span = tuple[int, int]


def placed(header: Row, body: list[Row], file: str) -> list[Row]:
    """Put the cells of a short row under the headings that they stand under, or else refuse it."""
    width = len(header.spans)
    full = [header, *(row for row in body if len(row.spans) == width)]
    columns = [
        (min(start for start, _ in spans), max(end for _, end in spans))
        for spans in zip(*(row.spans for row in full), strict=True)
    ]
    is_aligned = all(left[1] <= right[0] for left, right in itertools.pairwise(columns))
    numeric = [i for row in body for i, cell in enumerate(row.cells) if is_number(cell)]
    last_number, rows = max(numeric, default=0), []
    for row in body:
        is_short = 1 < len(row.spans) < width
        positions = _positions(row, columns) if is_short and is_aligned else None
        if positions:
            cells: list[Cell] = [""] * len(row.cells)
            for position, cell in zip(positions, row.cells, strict=False):
                cells[position] = cell
            row = row._replace(cells=cells)
        elif is_short and len(row.spans) <= last_number:
            raise InputError(
                f"{file}, row {row.number}: has {len(row.spans)} cells for {width} columns, and it "
                "is not clear which is missing. Write NA in its place."
            )
        rows.append(row)
    return rows


def _positions(row: Row, columns: list[Span]) -> list[int] | None:
    """The column of each cell, if each lies in one column of its own."""
    overlaps = [
        [i for i, (left, right) in enumerate(columns) if start < right and left < end]
        for start, end in row.spans
    ]
    positions = [found[0] for found in overlaps if len(found) == 1]
    return positions if len(set(positions)) == len(row.spans) else None
