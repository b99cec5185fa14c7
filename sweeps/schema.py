"""From a file's entries to checked settings, with errors that point into the file."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from popdesign.engine.errors import InputError, spelling
from popdesign.engine.quantities import Quantity
from popdesign.sweeps.document import DECIMAL_POINT, Entry

LONGEST_LABEL = 60  # which keeps a figure legible
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d{1,3})?", re.IGNORECASE | re.ASCII)


class Settings(BaseModel):
    """A section of a file."""

    model_config = ConfigDict(frozen=True, extra="forbid")


class SettingError(InputError):
    """For a check of a whole section to say, by the keys that lead to it, what is at fault."""

    def __init__(self, message: str, keys: tuple[str, ...]) -> None:
        super().__init__(message)
        self.keys = keys


Section = TypeVar("Section", bound=Settings)


def to_number(quantity: Quantity, value: object) -> float:
    """A checked number, from a number or from its text."""
    if not isinstance(value, str):
        return quantity.check(value)
    text = value.strip().replace("−", "-").replace("_", "")
    if re.fullmatch(r"[-+]?\d+,\d+", text):
        raise InputError(f"{quantity.name} is {value!r}. {DECIMAL_POINT}")
    if "," in text:
        raise InputError(f"{quantity.name} is {value!r}. Put a list in brackets: [{value}].")
    is_number = _NUMBER.fullmatch(text) and math.isfinite(float(text))
    return quantity.check(float(text) if is_number else value)


def number(quantity: Quantity) -> Any:
    """Marks a field as this quantity."""
    return BeforeValidator(lambda value: to_number(quantity, value))


def one_of(names: Iterable[str], what: str) -> Any:
    """Marks a field as one of these names, in any letter case."""
    return BeforeValidator(lambda word: spelling(word, names, what))


def is_label(name: str) -> bool:
    """Whether this can name a design, or a value of a setting, in a figure."""
    return bool(name.strip()) and name.isprintable() and len(name) <= LONGEST_LABEL


def listed(value: object) -> object:
    """One item may stand for a list of one."""
    return [value] if isinstance(value, str) else value


def validate(section: type[Section], entries: Mapping[str, Entry], whole: Entry) -> Section:
    """The settings that `entries`, a part of `whole`, spell out."""
    for name, entry in entries.items():
        if entry.value is None:
            raise entry.error(f"{name} has no value. Give it one, or remove the line.")
    try:
        return section.model_validate({name: entry.plain() for name, entry in entries.items()})
    except ValidationError as errors:
        first = errors.errors()[0]
        cause = first.get("ctx", {}).get("error")
        name, *keys = map(str, first["loc"] or getattr(cause, "keys", [""]))
        if isinstance(cause, InputError):
            message = str(cause)
        elif first["type"] == "missing":
            message = f"{'.'.join(map(str, first['loc']))} is missing. Add it."
        elif first["input"] is None:
            message = f"{first['loc'][-1]} has no value. Give it one, or remove the line."
        else:
            message = f"{name} is {first['input']!r}. {first['msg']}."
        raise _innermost(entries.get(name, whole), keys).error(message) from None


def _innermost(entry: Entry, keys: Iterable[object]) -> Entry:
    for key in keys:
        if not isinstance(entry.value, dict) or key not in entry.value:
            break
        entry = entry.value[str(key)]
    return entry
