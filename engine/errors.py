"""The engine's errors and warnings, and the matching of names that users type."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Mapping
from typing import TypeVar

Entry = TypeVar("Entry")

_ALIASES = {"counting-error": "dispersion", "lambda": "lam", "λ": "lam", "μ": "mu", "tmax": "t-max"}


class InputError(ValueError):
    """An argument, a file or a setting cannot be used.

    The message gives the value at fault, and says how to mend it. This is a kind of `ValueError`.
    It is also raised when a problem would take more time or memory than the limits allow.

    Examples:
        >>> import popdesign
        >>> try:
        ...     popdesign.PureBirth(lam=-1)
        ... except popdesign.InputError as error:
        ...     print(error)
        lam is -1, but the birth rate must be a number above 0.
    """


class TooCostlyError(InputError):
    """The answer would take more time or memory than the stated limits allow."""


class UnreliableError(InputError):
    """The values are valid, but no result with a true error can be given for them."""


class NoRoomError(InputError):
    """The requested number of counts does not fit within the constraints."""


class AccuracyWarning(UserWarning):
    """A result is less accurate than was asked for, or than it looks.

    For example, an approximation may be used where it is poor, or a sampler may not have
    converged. The result is still returned, and the message says what to change. Use the
    `warnings` module to silence these warnings, or to turn them into errors.

    Examples:
        The diffusion approximation is poor for a population that starts small.

        >>> import popdesign
        >>> import warnings
        >>> model = popdesign.Linear(lam=2, mu=1)
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     _ = popdesign.fisher_information(model, [0.5, 1], x0=2, method="diffusion")
        >>> caught[0].category is popdesign.AccuracyWarning
        True
    """


def warn_inaccurate(message: str) -> None:
    """Issue an `AccuracyWarning` that points at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("popdesign."):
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
    if type(word) is str and word in names:
        return word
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
