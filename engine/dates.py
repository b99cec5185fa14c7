"""From the times of a study to dates, and back."""

import datetime
from collections.abc import Iterable

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.errors import InputError, spelling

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
    """Converts between dates and the times of a study.

    Args:
        start: The date that is time 0. It is a date, a datetime, or text such as '2027-03-01' or
            '2027-03-01 09:30'. Time zones and daylight saving are ignored.
        unit: The unit of times and rates: years, months, weeks, days, hours or minutes. A year is
            365.25 days, and a month is a twelfth of that.

    Attributes:
        start: The start, as a datetime.
        unit: The unit, in the plural.

    Raises:
        InputError: If the date or the unit cannot be read.

    Examples:
        >>> import popdesign
        >>> calendar = popdesign.Calendar("2027-03-01", "week")
        >>> calendar
        Calendar('2027-03-01 00:00:00', 'weeks')
        >>> calendar.times(["2027-03-15"]).tolist()
        [2.0]
    """

    def __init__(self, start: Date, unit: str = "days") -> None:
        self.start, self.unit = _moment(start), time_unit(unit)

    @property
    def day(self) -> float:
        """The length of a day in the unit. As a design's `step`, it keeps visits to whole days."""
        return _DAY / SECONDS_IN[self.unit]

    def times(self, dates: Iterable[Date]) -> Floats:
        """Convert dates to times.

        Args:
            dates: Dates, in any form that `start` may have.

        Returns:
            The time from the start to each date, in the calendar's unit.

        Raises:
            InputError: If a date cannot be read, or is before the start.

        Examples:
            >>> import popdesign
            >>> popdesign.Calendar("2027-03-01").times(["2027-03-02 12:00", "2027-04-01"]).tolist()
            [1.5, 31.0]
        """
        moments = [_moment(date) for date in ([dates] if isinstance(dates, Date) else dates)]
        if moments and min(moments) < self.start:
            raise InputError(
                f"{min(moments):%Y-%m-%d %H:%M} is before the start, {self.start:%Y-%m-%d %H:%M}. "
                "Give a later date, or start earlier."
            )
        seconds = [(moment - self.start).total_seconds() for moment in moments]
        return np.array([second / SECONDS_IN[self.unit] for second in seconds])

    def dates(self, times: Iterable[float]) -> list[datetime.datetime]:
        """Convert times to dates.

        Args:
            times: Times since the start, in the calendar's unit.

        Returns:
            A datetime for each time, rounded to the second.

        Raises:
            InputError: If a date would be after the year 9999.

        Examples:
            >>> import popdesign
            >>> [str(date) for date in popdesign.Calendar("2027-03-01", "weeks").dates([0.5, 2])]
            ['2027-03-04 12:00:00', '2027-03-15 00:00:00']
        """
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
    """The date in local time, with any time zone dropped."""
    try:
        return datetime.datetime.fromisoformat(str(date).strip()).replace(tzinfo=None)
    except ValueError:
        raise InputError(
            f"{date!r} is not a date. Write it like 2027-03-01, or 2027-03-01T09:30."
        ) from None
