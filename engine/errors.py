"""What the engine raises and warns of."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Mapping
from typing import TypeVar

Entry = TypeVar("Entry")

_ALIASES = {"lambda": "lam", "λ": "lam", "μ": "mu", "tmax": "t-max"}


class InputError(ValueError):
    """The input cannot be used. The message gives the value and the fix."""


class TooCostlyError(InputError):
    """The answer would take more time or memory than the stated limits allow."""


class NoRoomError(InputError):
    """So many counts do not fit within the constraints."""


class AccuracyWarning(UserWarning):
    """A number is less accurate than was asked for, or than it looks."""


def warn_inaccurate(message: str) -> None:
    """An `AccuracyWarning` at the line that called the engine, however deep in it we are."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the name nearest to a misspelt one, or else all of them."""
    names = list(known)
    nearest = difflib.get_close_matches(word.lower(), [name.lower() for name in names], n=1)
    if nearest:
        return f"Did you mean '{next(name for name in names if name.lower() == nearest[0])}'?"
    return f"Choose from {', '.join(names)}."


def spelling(word: object, known: Iterable[str], what: str) -> str:
    """The known name that `word` spells, whatever its letter case, hyphens and underscores."""
    names = list(known)
    if word is None:
        raise InputError(f"the {what} is empty. Choose from {', '.join(names)}.")
    for name in names:
        if _plain(name) == _plain(str(word)):
            return name
    raise InputError(f"unknown {what} {word!r}. {suggest(str(word), names)}")


def look_up(word: str, registry: Mapping[str, Entry], what: str) -> Entry:
    """The entry that `word` names."""
    return registry[spelling(word, registry, what)]


def _plain(word: str) -> str:
    plain = word.strip().lower().replace("_", "-").replace(" ", "-")
    return _ALIASES.get(plain, plain)
