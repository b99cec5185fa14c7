"""Picking options out of the directives that a user has written."""

import re
from collections.abc import Iterable

_OUTSIDE_QUOTES = r"""(?=(?:[^'"]|'[^']*'|"[^"]*")*$)"""


def options(directives: Iterable[str]) -> list[str]:
    """Split directives into options with values. Each resource of `-l a=1,b=2` is an option."""
    found = []
    for directive in directives:
        for option in re.split(rf"\s+(?=--?[A-Za-z]){_OUTSIDE_QUOTES}", directive):
            if resources := re.fullmatch(r"-l\s*(.+)", option):
                items = re.split(rf",{_OUTSIDE_QUOTES}", resources[1])
                found += [f"-l {item.strip()}" for item in items]
            else:
                found.append(option)
    return found


def has(directives: Iterable[str], pattern: str) -> bool:
    """Whether the start of any option matches the pattern."""
    return any(re.match(pattern, option) for option in options(directives))


def without(directives: Iterable[str], pattern: str) -> list[str]:
    """Remove the options whose start matches. A directive that has none stays as it was written."""
    kept = []
    for directive in directives:
        others = [option for option in options([directive]) if not re.match(pattern, option)]
        kept += others if has([directive], pattern) else [directive]
    return kept
