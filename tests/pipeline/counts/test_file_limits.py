"""A file that asks for too much is answered or refused within caps on memory and processor time."""

import io
import subprocess
import sys
import zipfile

import pytest

from tests.support.counts import FILES, ods_with

COUNTS = "year,count\n2001,3\n2002,5\n"
SWEEP = "kind: design\ngrid: {n: 2, lam: 1}\n"
ALIASES = "a0: &a0 [1,1,1,1,1,1,1,1,1]\n" + "".join(
    f"a{i}: &a{i} [{','.join([f'*a{i - 1}'] * 9)}]\n" for i in range(1, 12)
)
# The kernel ends a process that passes a cap. The one on memory is looser than what is asserted,
# so that the reader cannot pass by leaning on it.
PROGRAM = """
import math, resource, sys, time
from popdesign import InputError
from popdesign import read_counts
from popdesign.sweeps.sweep import load_sweeps

resource.setrlimit(resource.RLIMIT_DATA, (1_500_000_000,) * 2)
for path in sys.argv[1:]:
    resource.setrlimit(resource.RLIMIT_CPU, (math.ceil(time.process_time()) + 4, 600))
    try:
        print(len(load_sweeps(path) if path.endswith("yaml") else read_counts(path).series), "read")
    except InputError as error:
        print(str(error)[:500])
own = next(int(line.split()[1]) for line in open("/proc/self/status") if "VmHWM" in line)
print(max(own, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss))
"""


def xlsx_with(ending):
    with (
        zipfile.ZipFile(FILES / "hidden-sheet.xlsx") as old,
        zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as new,
    ):
        for name in old.namelist():
            part = old.read(name)
            new.writestr(name, part.replace(b"</sheetData>", ending) if "sheet1" in name else part)
    return data.getvalue()


def far_cell(where):
    return xlsx_with(b'<row><c r="%s"><v>1</v></c></row></sheetData>' % where)


def text_files():
    yield "csv", COUNTS + "\n" * 19_000_000, "1 read"
    yield "csv", COUNTS + ",,,\r\n" * 3_000_000, "1 read"
    yield "csv", COUNTS + "\n" * 19_000_000 + "2003,9", "limit of 2,000,000 cells"
    yield "csv", COUNTS + "12," * 6_000_000, "limit of 2,000,000 cells"
    yield "csv", "1 2\n" + "12 " * 6_000_000, "limit of 2,000,000 cells"
    yield "csv", COUNTS * 100_000 + "1," * 19_000, "limit of 2,000,000 cells"
    yield "csv", COUNTS + "1," * 100_000, "limit of 20,000 columns"
    yield "csv", COUNTS.replace("count", "a" + " " * 130_000 + "b"), "1 read"
    yield "yaml", SWEEP + "# a" + " " * 900_000 + "b\n", "1 read"
    yield "yaml", "a: [" + "1," * 490_000 + "1]", "200,000 entries"
    yield "yaml", ALIASES, "200,000 entries"
    yield "yaml", "- " * 400_000, "nested too deeply"
    yield "yaml", f"? {'k' * 400_000}\n: [{'{a: 1},' * 50_000}]", "short name"


def workbooks():
    merged = b'</sheetData><mergeCells><mergeCell ref="D1:Z1048576"/></mergeCells>'
    ones = '<table:table-cell office:value-type="float" office:value="1" '
    yield "xlsx", xlsx_with(merged), "1 read"
    yield "xlsx", far_cell(b"Z1000000"), "limit"
    yield "xlsx", far_cell(b"XFD1048576"), "limit"
    yield "xlsx", xlsx_with(b"<row><c/></row>" * 4_000_000 + b"</sheetData>"), "limit"
    yield "xls", (FILES / "far-cell.xls").read_bytes(), "limit"
    yield "ods", ods_with(ones + 'table:number-columns-repeated="90"/>', 1_000_000), "limit"


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap on memory")
@pytest.mark.parametrize("files", [text_files, workbooks])
def test_limits_hold_while_reading(tmp_path, files):
    expected = {}
    for i, (suffix, content, answer) in enumerate(files()):
        path = tmp_path / f"{i}.{suffix}"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        expected[path] = answer
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM, *expected], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    *lines, kilobytes = done.stdout.splitlines()
    for line, answer in zip(lines, expected.values(), strict=True):
        assert answer in line
    assert int(kilobytes) < 500_000
