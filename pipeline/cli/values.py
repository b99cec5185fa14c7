"""Reading the text of flags: numbers, times and dates, and values by parameter."""

import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

from popdesign.engine.dates import SECONDS_IN, Calendar, time_unit
from popdesign.engine.errors import InputError
from popdesign.engine.priors import Prior, parse_prior


class Clock(NamedTuple):
    """How times are written: as numbers, perhaps of a unit, or with a calendar also as dates."""

    calendar: Calendar | None
    unit: str | None

    @classmethod
    def read(cls, start: str | None, unit: str | None, needs_unit: bool) -> "Clock":
        """Where a unit is needed and none is given, it is days."""
        unit = time_unit(unit or "days") if unit or start or needs_unit else None
        try:
            return cls(None if start is None else Calendar(start, unit or "days"), unit)
        except InputError as error:
            raise InputError(f"--start-date: {error}") from None

    @property
    def day(self) -> float:
        """The length of a day, in the unit of time."""
        return SECONDS_IN["days"] / SECONDS_IN[self.unit or "days"]

    def times(self, option: str, text: str | None) -> list[float] | None:
        """Read numbers or dates with commas between them."""
        return None if text is None else [self.time(option, item) for item in text.split(",")]

    def time(self, option: str, text: str) -> float:
        """Read one number or date."""
        if not re.match(r"\s*\d+[-/.]\d+[-/.]\d", text):
            return read_number(option, text)
        if self.calendar is None:
            raise InputError(f"{option} has the date {text}. Add --start-date, which is time 0.")
        try:
            return float(self.calendar.times([text])[0])
        except InputError as error:
            raise InputError(f"{option}: {error}") from None


def read_values(
    spell: Callable[[str], str], option: str, given: Iterable[str] | None
) -> dict[str, float]:
    """Read a number for each of some parameters, whose names `spell` knows."""
    values: dict[str, float] = {}
    for word, text in pairs(option, given):
        if (name := spell(word)) in values:
            raise InputError(f"{name} is given twice. Keep one of the two.")
        values[name] = read_number(f"{option} {name}", text)
    return values


def read_priors(given: list[str] | None) -> dict[str, Prior]:
    """Read a prior for each of some parameters."""
    return {name: parse_prior(text) for name, text in pairs("--prior", given)}


def pairs(option: str, given: Iterable[str] | None) -> Iterable[tuple[str, str]]:
    """Split each NAME=VALUE in two."""
    for item in given or []:
        name, equals, text = item.partition("=")
        if not equals:
            raise InputError(f"{option} is {item!r}. Write it as NAME=VALUE, such as lam=2.")
        yield name.strip(), text


def read_numbers(option: str, text: str) -> list[float]:
    """Read numbers with commas between them."""
    return [read_number(option, item) for item in text.split(",")]


def read_number(option: str, text: str) -> float:
    """Read one number."""
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{option} has {text!r}, which is no number. Write it like 0.4.") from None
