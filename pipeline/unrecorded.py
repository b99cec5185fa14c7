"""Outputs that have no receipts, such as those of release 0.2.0, known by the files beside them.

A command writes its files within moments, in a fixed order. A file that is newer than the last of
them, or that lacks the others, is the user's.
"""

import re
from pathlib import Path
from urllib.parse import unquote

_MOMENT_SECONDS = 60
# Matplotlib's mark, and a resolution of 160 dots an inch.
_PNG = rb"\x89PNG.*Software\0Matplotlib.*pHYs\0\0\x18\x9b"
_PDF = rb"%PDF.*/CIDFontType2.*/Creator \(Matplotlib.*%%EOF\n\Z"
_TABLE = rb"series,time( \(\w+\))?,count,size\r?\n"
_PAGE = rb'.{0,999}<meta name="generator" content="popdesign .*</html>\s*\Z'
# By kind: the suffix and the look of the file that is written first, and of the one that follows.
_PAIRS = {"simulation": {".csv": _TABLE, ".png": _PNG}, "figure": {".png": _PNG, ".pdf": _PDF}}


def written_together(path: Path, kind: str | None) -> list[Path]:
    """The files that a command seems to have written with this one, in their order."""
    if kind == "report":
        last = path.with_name("report.html")
        links = re.findall(rb'href="\./([^"/]+)"', _content(last, _PAGE))
        earlier = [path.parent / Path(unquote(link)).name for link in links]
    elif looks := _PAIRS.get(kind or ""):
        first, last = pair = [path.with_suffix(suffix) for suffix in looks]
        earlier = [first] * all(map(_content, pair, looks.values()))
    else:
        return []
    ages = {one: last.stat().st_mtime - one.stat().st_mtime for one in earlier if one.is_file()}
    ages = {one: age for one, age in ages.items() if age >= 0}
    return [*ages, last] if ages and min(ages.values()) < _MOMENT_SECONDS else []


def _content(path: Path, look: bytes) -> bytes:
    content = path.read_bytes() if path.is_file() else b""
    return content if re.match(look, content, re.DOTALL) else b""
