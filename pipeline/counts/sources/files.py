"""From a text file or a workbook to a table of cells."""

from pathlib import Path

from pipeline.counts.sources.delimited import text_rows
from pipeline.counts.sources.header import find_table
from pipeline.counts.sources.limits import FIX, MOST_BYTES
from pipeline.counts.sources.workbook import workbook_rows
from pipeline.counts.table import Table
from sweeps.document import decode, read_bytes

# The first bytes of a zip archive, such as xlsx and ods, and of an xls file.
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def file_table(path: Path, source: str, sheet: str | None, has_times_across: bool) -> Table:
    """The table in a file, or in a workbook's sheet. Messages call the file `source`."""
    data = read_bytes(path, MOST_BYTES, FIX)
    if data.startswith(_WORKBOOKS):
        return find_table(workbook_rows(source, data, sheet), has_times_across)
    rows, aligned = text_rows(source, decode(data, path))
    return find_table(rows, has_times_across, aligned)
