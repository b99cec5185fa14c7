"""A design's visits and windows as people write them: numbers, or dates."""

import datetime
import re
from typing import NamedTuple

import numpy as np

from engine import Calendar
from engine.arrays import Floats

_DAY, _MINUTE, _SECOND = (datetime.timedelta(seconds=s) for s in (86400, 60, 1))
_FORMATS = {_DAY: "%Y-%m-%d", _MINUTE: "%Y-%m-%d %H:%M", _SECOND: "%Y-%m-%d %H:%M:%S"}
# A tick is too coarse unless every gap holds this many.
_TICKS_IN_A_GAP = 20


class Visit(NamedTuple):
    """When to count, and the ends of the window."""

    when: str
    earliest: str
    latest: str


def written(times: Floats, windows: Floats, calendar: Calendar | None) -> tuple[str, list[Visit]]:
    """The start, and the visits. Dates have a time of day only where that matters."""
    if calendar is None:
        rows = np.column_stack([times, windows])
        return "0", [Visit(*map(_number, row)) for row in rows]
    moments = calendar.dates(times)
    tick = next((t for t in (_DAY, _MINUTE) if _suits(t, [calendar.start, *moments])), _SECOND)
    visits = []
    for moment, window in zip(moments, windows, strict=True):
        earliest, latest = calendar.dates(window)
        when = moment - _past(moment, tick)
        # Windows are rounded inwards, so that what is written keeps their promise.
        earliest, latest = earliest + -_past(earliest, tick) % tick, latest - _past(latest, tick)
        row = (when, min(earliest, when), latest)
        visits.append(Visit(*(f"{date:{_FORMATS[tick]}}" for date in row)))
    return f"{calendar.start:{_FORMATS[tick]}}", visits


def _number(time: float) -> str:
    """To five digits or more. A spreadsheet may take the point in 12.345 for a thousands mark."""
    texts = [f"{time:.{digits}g}" for digits in range(5, 10)]
    return next((t for t in texts if not re.fullmatch(r"[1-9]\d*\.\d{3}|.*e\+.*", t)), texts[-1])


def _suits(tick: datetime.timedelta, moments: list[datetime.datetime]) -> bool:
    gaps = np.diff(np.array(sorted(set(moments))))
    is_exact = not any(_past(moment, tick) for moment in moments)
    return is_exact or all(gap >= _TICKS_IN_A_GAP * tick for gap in gaps)


def _past(moment: datetime.datetime, tick: datetime.timedelta) -> datetime.timedelta:
    return (moment - datetime.datetime.min) % tick
