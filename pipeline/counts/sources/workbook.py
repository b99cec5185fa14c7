"""From a sheet of an xlsx, xls or ods workbook to rows of cells.

calamine lays out every cell between the farthest two, and aborts if the memory runs out. A small
file can ask for gigabytes, so it is read in another process, which is ended if it takes too much.
"""

import io
import pickle
import sys
import tempfile
import time
import zipfile
from contextlib import suppress
from pathlib import Path
from subprocess import DEVNULL, Popen
from typing import Any

import numpy as np

from popdesign.engine.arrays import Integers
from popdesign.engine.errors import InputError, spelling
from popdesign.pipeline.counts.cells import Cell, Merged
from popdesign.pipeline.counts.sources.frames import as_cell
from popdesign.pipeline.counts.sources.header import have_content
from popdesign.pipeline.counts.table import (
    MOST_BYTES,
    MOST_CELLS,
    Table,
    refuse_size,
    too_many_cells,
)

_MOST_MEMORY = 400_000_000  # of the other process; the largest table allowed needs less
_BYTES_A_SECOND = 4_000_000  # it gets a second, and one more for so many unpacked bytes
_MOST_UNPACKED = 300_000_000  # no real workbook unpacks to more
_MOST_RATIO = 200  # nor does a large one unpack to more than so many times its size
_POLL_SECONDS = 0.005  # longer lets the memory overshoot
_UNREADABLE = "is not a readable xlsx, xls or ods file. Save it again with no password, or as CSV."


def workbook_rows(source: str, data: bytes, name: str | None) -> Table:
    """The rows of the named sheet, or of the only one that shows a table."""
    sheet = _read(source, data, name)
    if "sheets" in sheet and name:
        sheet = _read(source, data, spelling(name, sheet["sheets"], "sheet"))
    if "sheets" in sheet:
        raise InputError(
            f"{source}: has several sheets. Add --sheet with one of {', '.join(sheet['sheets'])}."
        )
    if "formula" in sheet:
        raise InputError(
            f"{source}, {sheet['formula']}: holds a formula that was never calculated. Open the "
            "workbook in a spreadsheet program, and save it."
        )
    (height, width), (top, left) = sheet["shape"], sheet["start"]
    refuse_size(source, height, width)
    cells = [*map(as_cell, sheet["cells"])]
    codes = np.array(sheet["codes"]).reshape(height, width)
    codes[np.array([cell == "" for cell in cells])[codes]] = 0
    ranges = np.array(sheet["merged"], np.int64).reshape(-1, 2, 2) - (top, left)
    _fill_merged(source, cells, codes, ranges)
    codes = codes if width else np.zeros((0, 1), np.int64)
    rows = Table.of(source, cells, codes, np.arange(height) + top + 1)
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
        if (filled := filled + block.size) > MOST_CELLS:
            raise too_many_cells(source)
        cell = cells[code]
        cells.append(Merged(cell) if isinstance(cell, float) else cell)
        block[:], codes[top, left] = len(cells) - 1, code


def _read(source: str, data: bytes, name: str | None) -> dict[str, Any]:
    """What the program `worksheet` answers."""
    import psutil

    size = _unpacked_size(data)
    if size > min(_MOST_UNPACKED, max(MOST_BYTES, _MOST_RATIO * len(data))):
        raise too_many_cells(source)
    command = [sys.executable, "-P", str(Path(__file__).with_name("worksheet.py"))]
    with tempfile.TemporaryFile() as request, tempfile.TemporaryFile() as answer:
        pickle.dump((data, name, MOST_CELLS), request)
        request.seek(0)
        with Popen(command, stdin=request, stdout=answer, stderr=DEVNULL) as reader:
            try:
                while reader.poll() is None:
                    with suppress(psutil.NoSuchProcess):
                        used, seconds = psutil.Process(reader.pid), 1 + size / _BYTES_A_SECOND
                        if used.memory_info().rss > _MOST_MEMORY or used.cpu_times().user > seconds:
                            raise too_many_cells(source)
                    time.sleep(_POLL_SECONDS)
            finally:
                reader.kill()
        if reader.returncode > 0:
            raise InputError(f"{source}: {_UNREADABLE}")
        answer.seek(0)
        if reader.returncode or not (sheet := pickle.load(answer)):
            raise too_many_cells(source)
        return dict(sheet)


def _unpacked_size(data: bytes) -> int:
    """As the file declares it. One that declares too little is given too little time."""
    try:
        return sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        return len(data)
