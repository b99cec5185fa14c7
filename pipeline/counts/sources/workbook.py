"""From a sheet of an xlsx, xls or ods workbook to rows of cells.

calamine lays out every cell between the farthest two, and aborts if the memory runs out. A small
file can ask for gigabytes, so it is read in another process, which is ended if it takes too much.
"""

import io
import pickle
import subprocess
import sys
import tempfile
import time
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from engine import InputError
from engine.arrays import Integers
from engine.errors import spelling
from pipeline.counts.cells import Cell, Merged
from pipeline.counts.sources import limits
from pipeline.counts.sources.frames import as_cell
from pipeline.counts.sources.header import have_content
from pipeline.counts.table import Table

_MOST_MEMORY = 400_000_000
# The processor's time that is allowed: a second, and one more for so many unpacked bytes.
_BYTES_A_SECOND = 4_000_000
# A real workbook unpacks to no more than this, and a large one to at most so many times its size.
_MOST_UNPACKED = 300_000_000
_MOST_RATIO = 200
_POLL_SECONDS = 0.005


def workbook_rows(source: str, data: bytes, name: str | None) -> Table:
    """The rows of the named sheet, or of the only one that shows a table."""
    sheet = _read(data, name)
    if "sheets" in sheet and name:
        sheet = _read(data, spelling(name, sheet["sheets"], "sheet"))
    if "sheets" in sheet:
        raise InputError(
            f"{source}: has several sheets. Add --sheet with one of {', '.join(sheet['sheets'])}."
        )
    if "problem" in sheet:
        raise _refusal(source, sheet)
    (height, width), (top, left) = sheet["shape"], sheet["start"]
    limits.refuse_size(source, height, width)
    cells = [*map(as_cell, sheet["cells"])]
    codes = np.array(sheet["codes"]).reshape(height, width)
    codes[np.array([cell == "" for cell in cells])[codes]] = 0
    ranges = np.array(sheet["merged"], np.int64).reshape(-1, 2, 2) - (top, left)
    _fill_merged(source, cells, codes, ranges)
    codes = codes if width else np.zeros((0, 1), np.int64)
    rows = Table.headless(source, cells, codes, np.arange(height) + top + 1)
    return rows.take(have_content(rows))


def _fill_merged(source: str, cells: list[Cell], codes: Integers, ranges: Integers) -> None:
    """A merged value holds for its whole range, unless it is a title, alone in its row."""
    widths = np.count_nonzero(codes, axis=1)
    ranges = ranges[((ranges[:, 0] >= 0) & (ranges[:, 0] < codes.shape)).all(axis=1)]
    filled = 0
    for (top, left), (bottom, right) in ranges.tolist():
        if not (code := codes[top, left]) or (widths[top] == 1 and right > left):
            continue
        block = codes[top : bottom + 1, left : right + 1]
        if (filled := filled + block.size) > limits.MOST_CELLS:
            raise limits.too_many_cells(source)
        cell = cells[code]
        cells.append(Merged(cell) if isinstance(cell, float) else cell)
        block[:], codes[top, left] = len(cells) - 1, code


def _read(data: bytes, name: str | None) -> dict[str, Any]:
    import psutil

    size = _unpacked_size(data)
    if size > min(_MOST_UNPACKED, max(limits.MOST_BYTES, _MOST_RATIO * len(data))):
        return {"problem": "size"}
    command = [sys.executable, "-P", str(Path(__file__).with_name("worksheet.py"))]
    with tempfile.TemporaryFile() as request, tempfile.TemporaryFile() as answer:
        pickle.dump((data, name, limits.MOST_CELLS), request)
        request.seek(0)
        with psutil.Popen(
            command, stdin=request, stdout=answer, stderr=subprocess.DEVNULL
        ) as reader:
            try:
                while reader.poll() is None:
                    with suppress(psutil.NoSuchProcess):
                        if _takes_too_much(reader, 1 + size / _BYTES_A_SECOND):
                            return {"problem": "size"}
                    time.sleep(_POLL_SECONDS)
            finally:
                with suppress(psutil.NoSuchProcess):
                    reader.kill()
        if reader.returncode:
            return {"problem": "size" if reader.returncode < 0 else "unreadable"}
        answer.seek(0)
        return dict(pickle.load(answer))


def _unpacked_size(data: bytes) -> int:
    """As the file declares it. One that declares too little is given too little time."""
    try:
        return sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        return len(data)


def _takes_too_much(reader: Any, seconds: float) -> bool:
    return bool(reader.memory_info().rss > _MOST_MEMORY or reader.cpu_times().user > seconds)


def _refusal(source: str, sheet: dict[str, Any]) -> InputError:
    if sheet["problem"] == "size":
        return limits.too_many_cells(source)
    if sheet["problem"] == "formula":
        return InputError(
            f"{source}, {sheet['where']}: holds a formula that was never calculated. Open the "
            "workbook in a spreadsheet program, and save it."
        )
    if sheet["problem"] == "password":
        return InputError(f"{source}: is protected by a password. Save a copy without one.")
    return InputError(
        f"{source}: is not a readable xlsx, xls or ods file. Save it again, or as CSV."
    )
