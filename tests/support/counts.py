import io
import zipfile
from pathlib import Path

FILES = Path(__file__).with_name("count-files")
ONE = [(2001, 14), (2002, 17), (2003, 15)]
TWO = {"north": ONE, "south": [(2001, 30), (2003, 35)]}
HOURS = [(0, 20), (8, 27), (32, 36)]


def table(counts):
    return {
        one.name: list(zip(one.times.tolist(), one.counts.tolist(), strict=True)) for one in counts
    }


def text_of(header, rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)])


def ods_with(cells, repeats=1):
    """A workbook whose one row has these cells."""
    content = (
        '<office:document-content xmlns:office="o" xmlns:table="t"><office:body>'
        '<office:spreadsheet><table:table table:name="S">'
        f'<table:table-row table:number-rows-repeated="{repeats}">{cells}</table:table-row>'
        "</table:table></office:spreadsheet></office:body></office:document-content>"
    )
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", content)
    return data.getvalue()
