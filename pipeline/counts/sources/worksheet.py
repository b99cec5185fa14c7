"""A program that reads one sheet of a workbook. It imports nothing of ours, so that it starts fast.

Its input is a pickle of the workbook's bytes, the sheet's name or None, and the most cells. Its
output is a pickled dictionary: the `sheets` to choose from, the place of a `formula` that was never
calculated, or the sheet's `cells`. It is empty if the sheet is too large.
"""

import io
import itertools
import pickle
import posixpath
import re
import sys
import zipfile
from array import array
from collections import defaultdict
from collections.abc import Iterator
from typing import IO, Any
from xml.etree import ElementTree

import python_calamine as calamine

# The first and the last cell of a range, each by its row and column from 0.
Range = tuple[tuple[int, int], tuple[int, int]]


def read(data: bytes, name: str | None, most_cells: int) -> dict[str, Any]:
    """The named sheet, or else the only one that shows a table."""
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
    archive = zipfile.ZipFile(io.BytesIO(data)) if data.startswith(b"PK") else None
    parts = archive.namelist() if archive else []
    if name is None:
        shown = [
            each.name
            for each in book.sheets_metadata
            if each.typ == calamine.SheetTypeEnum.WorkSheet
            and each.visible == calamine.SheetVisibleEnum.Visible
        ]
        if len(shown) > 1:
            filled = [x for x in shown if _has_table(book, x)]
            if len(filled) > 1:
                return {"sheets": filled}
            shown = filled or shown
        name = shown[0]
    if name not in book.sheet_names:
        return {"sheets": book.sheet_names}
    is_ods = "content.xml" in parts
    sheet = book.get_sheet_by_name(name, load_merged_cells=not is_ods)
    if sheet.height * sheet.width > most_cells:
        return {}
    # calamine tells nothing of formulas, nor of the merged cells in ods.
    if archive and is_ods:
        merged, formula = _scan_ods(archive, name)
    else:
        merged = sheet.merged_cell_ranges
        formula = _scan_xlsx(archive, name) if archive and "xl/workbook.xml" in parts else None
    if formula:
        return {"formula": formula}
    # The type keeps TRUE apart from 1.
    positions: dict[tuple[type, Any], int] = defaultdict(
        itertools.count(1).__next__, {(str, ""): 0}
    )
    codes = array("q")
    for row in sheet.to_python(preserve_errors=True):
        cells = [x.value if type(x) is calamine.CellError else x for x in row]
        codes.extend(map(positions.__getitem__, zip(map(type, cells), cells, strict=True)))
    return {
        "cells": [cell for _, cell in positions],
        "codes": codes,
        "shape": (sheet.height, sheet.width),
        "start": sheet.start or (0, 0),
        "merged": merged,
    }


def _has_table(book: calamine.CalamineWorkbook, name: str) -> bool:
    sheet = book.get_sheet_by_name(name, load_merged_cells=False)
    return sheet.height > 1 and sheet.width > 1


def _scan_xlsx(archive: zipfile.ZipFile, name: str) -> str | None:
    """The first formula that was never calculated.

    A program that writes one leaves its result out. Or it writes 0 for all, and asks the
    spreadsheet to calculate them when it opens the file.
    """
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    link = next(_plain(x)["id"] for x in book.iterfind(".//{*}sheet") if x.get("name") == name)
    target = next(x.attrib["Target"] for x in links if x.get("Id") == link)
    text = archive.read(posixpath.normpath(posixpath.join("/xl", target))[1:])
    if not re.search(rb"[<:]f[ >/]", text):
        return None
    are_zeros = any(x.get("fullCalcOnLoad") in ("1", "true") for x in book.iterfind("{*}calcPr"))
    first = None
    for row in _elements(io.BytesIO(text), "row"):
        for cell in row.iterfind("{*}c/{*}f/.."):
            result, where = cell.findtext("{*}v"), f"cell {cell.get('r', '')}"
            if result is None or (result == "" and cell.get("t") != "str"):
                return where
            first, are_zeros = first or where, are_zeros and result in ("0", "")
    return first if are_zeros else None


def _scan_ods(archive: zipfile.ZipFile, name: str) -> tuple[list[Range], str | None]:
    """The merged ranges, and the row of the first formula that was never calculated."""
    merged: list[Range] = []
    formula, top = None, 0
    for element in _elements(archive.open("content.xml"), "table-row", "table"):
        if element.tag.endswith("}table"):
            if _plain(element).get("name") == name:
                break
            merged, formula, top = [], None, 0
            continue
        left, repeats = 0, int(_plain(element).get("number-rows-repeated", 1))
        for cell in element:
            given = _plain(cell)
            rows, columns = (int(given.get(f"number-{x}-spanned", 1)) for x in ("rows", "columns"))
            if rows * columns > 1:
                merged.append(((top, left), (top + rows - 1, left + columns - 1)))
            if "formula" in given and "value-type" not in given and not len(cell):
                formula = formula or f"row {top + 1}"
            left += int(given.get("number-columns-repeated", 1))
        top += repeats
    return merged, formula


def _elements(stream: IO[bytes], *tags: str) -> Iterator[ElementTree.Element]:
    """The elements with these tags, each of which is forgotten when the next is asked for."""
    endings = tuple(f"}}{tag}" for tag in tags)
    for _, element in ElementTree.iterparse(stream):
        if element.tag.endswith(endings):
            yield element
            element.clear()


def _plain(element: ElementTree.Element) -> dict[str, str]:
    """The attributes without their namespaces, which differ between versions of a format."""
    return {key.rpartition("}")[2]: value for key, value in element.attrib.items()}


if __name__ == "__main__":
    try:
        answer = read(*pickle.load(sys.stdin.buffer))
    except (MemoryError, calamine.CalamineError) as error:
        if not (isinstance(error, MemoryError) or "limit" in str(error)):
            raise
        answer = {}
    pickle.dump(answer, sys.stdout.buffer)
