"""The figures and tables of a report as files, and the copies of them that its page holds."""

import base64
import itertools
import re
import zlib
from pathlib import Path

# A limit of policy on the PDF and CSV files within a page, in compressed bytes.
_MOST_HELD = 3_000_000
_BEST_RATIO = 20  # a larger file is not worth reading to see whether it compresses enough


def packed(data: bytes) -> str:
    """Compressed, as the page's script unpacks it."""
    return base64.b64encode(zlib.compress(data)).decode()


def claim(owners: dict[str, str], store: str, part: str, *suffixes: str) -> str:
    """A name without its suffix that no other store has. `owners` gives each file's store.

    The stores `a` and `a-design` may both want `a-design-visit.csv`.
    """
    stems = (f"{store}-{part}" + f"-{number}" * (number > 1) for number in itertools.count(1))
    stem = next(x for x in stems if owners.get(x + suffixes[0], store) == store)
    owners |= {stem + suffix: store for suffix in suffixes}
    return stem


def with_former_names(file: str, store: str) -> str:
    """What release 0.2.0 called a file that is named after dimensions."""
    return store + re.sub(r"(?<=drop)_number|_asked", "", file.removeprefix(store))


def held(files: list[Path]) -> dict[Path, str]:
    """The packed contents of as many files as a page has room for, the smallest first."""
    room, contents = _MOST_HELD, {}
    for file in sorted(files, key=lambda file: file.stat().st_size):
        if (
            file.stat().st_size < _BEST_RATIO * room
            and len(text := packed(file.read_bytes())) < room
        ):
            contents[file], room = text, room - len(text)
    return contents
