"""From a CSV, TSV or xlsx file to rows of cells."""

import datetime
import io
import warnings
import zipfile
from pathlib import Path
from typing import Any

from engine import InputError
from engine.errors import spelling
from pipeline.counts.cells import Cell, clean
from pipeline.counts.sources.delimited import text_rows
from pipeline.counts.table import Row
from sweeps.document import read_bytes

# These limits keep a wrong file from filling the memory. Real counts stay far below them.
MOST_BYTES, MOST_CELLS = 20_000_000, 2_000_000


def read_rows(path: Path, sheet: str | None) -> list[Row]:
    """The rows of a file, or of a workbook's worksheet, all padded to the same length.

    Blank rows and comments, which start with #, are left out.
    """
    data = read_bytes(path, MOST_BYTES, "Keep only the counts in it")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: is an old or protected Excel file. Save it as xlsx or CSV.")
    is_workbook = data.startswith(b"PK\x03\x04")
    rows = _workbook_rows(path, data, sheet) if is_workbook else text_rows(path, data)
    rows = [row for row in rows if row.has_content]
    width = max((len(row.cells) for row in rows), default=0)
    if width * len(rows) > MOST_CELLS:
        raise _too_many(path)
    return [row._replace(cells=row.cells + [""] * (width - len(row.cells))) for row in rows]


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
    return "" if value is None else clean(str(value))


def _too_many(path: Path) -> InputError:
    return InputError(
        f"{path}: is over the limit of {MOST_CELLS:,} cells. Keep only the counts in it."
    )
