"""From the times of a study to dates, and back."""

import datetime
from collections.abc import Iterable

import numpy as np

from engine.arrays import Floats
from engine.errors import InputError, spelling

_DAY = 86400.0
SECONDS_IN = {
    "years": 365.25 * _DAY,
    "months": 365.25 * _DAY / 12,
    "weeks": 7 * _DAY,
    "days": _DAY,
    "hours": 3600.0,
    "minutes": 60.0,
}

Date = str | datetime.date


def time_unit(word: str) -> str:
    """The unit that a word names, in the singular or the plural."""
    plural = f"{str(word).strip().lower()}s"
    return plural if plural in SECONDS_IN else spelling(word, SECONDS_IN, "time unit")


class Calendar:
    """The date that is time 0, and the unit of times and rates.

    Args:
        start: A date, or text such as '2027-03-01' or '2027-03-01 09:30'.
        unit: years, months, weeks, days, hours or minutes. A year is 365.25 days, and a month a
            twelfth of that.
    """

    def __init__(self, start: Date, unit: str = "days") -> None:
        self.start, self.unit = _moment(start), time_unit(unit)

    @property
    def day(self) -> float:
        """One day in the unit: as a design's `step`, it keeps visits to whole days."""
        return _DAY / SECONDS_IN[self.unit]

    def times(self, dates: Iterable[Date]) -> Floats:
        """The time of each date."""
        moments = [_moment(date) for date in ([dates] if isinstance(dates, Date) else dates)]
        if moments and min(moments) < self.start:
            raise InputError(
                f"{min(moments):%Y-%m-%d %H:%M} is before the start, {self.start:%Y-%m-%d %H:%M}. "
                "Give a later date, or start earlier."
            )
        seconds = [(moment - self.start).total_seconds() for moment in moments]
        return np.array([second / SECONDS_IN[self.unit] for second in seconds])

    def dates(self, times: Iterable[float]) -> list[datetime.datetime]:
        """The date of each time, to the second."""
        seconds = [round(time * SECONDS_IN[self.unit]) for time in times]
        try:
            return [self.start + datetime.timedelta(seconds=second) for second in seconds]
        except OverflowError:
            raise InputError(
                f"{max(seconds) / SECONDS_IN[self.unit]:g} {self.unit} after {self.start:%Y-%m-%d} "
                "is beyond the calendar. Check the time unit."
            ) from None

    def __repr__(self) -> str:
        return f"Calendar('{self.start}', {self.unit!r})"


def _moment(date: Date) -> datetime.datetime:
    """As the clock on the spot reads."""
    try:
        return datetime.datetime.fromisoformat(str(date).strip()).replace(tzinfo=None)
    except ValueError:
        raise InputError(
            f"{date!r} is not a date. Write it like 2027-03-01, or 2027-03-01T09:30."
        ) from None
