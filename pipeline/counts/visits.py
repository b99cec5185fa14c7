"""A design's visits and windows as people write them: numbers, or dates."""

import datetime
import math
import re
from typing import NamedTuple

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.dates import Calendar

# What dates may be rounded to, the coarsest first, and how they are then written.
_FORMATS = {
    datetime.timedelta(days=1): "%Y-%m-%d",
    datetime.timedelta(minutes=1): "%Y-%m-%d %H:%M",
    datetime.timedelta(seconds=1): "%Y-%m-%d %H:%M:%S",
}
_STEPS_IN_A_GAP = 20  # with so many between visits, rounding changes no gap by more than 5%


class Visit(NamedTuple):
    """When to count, and the ends of the sampling window, as text."""

    when: str
    earliest: str
    latest: str


def written(
    times: Floats, windows: Floats, calendar: Calendar | None, offset: float = 0.0
) -> tuple[str, list[Visit]]:
    """The start and the visits as text. Dates have a time of day only where that matters.

    Numbers are written with `offset` added, and keep as many decimals as without it.
    """
    if calendar is None:
        rows = np.column_stack([times, windows])
        more = math.ceil(math.log10(1 + abs(offset) / (rows.max() or 1)))
        return "0", [Visit(*(_number(offset + time, 5 + more) for time in row)) for row in rows]
    moments = calendar.dates(times)
    every = [calendar.start, *moments]
    step = next((step for step in _FORMATS if _is_fine_enough(step, every)), min(_FORMATS))
    visits = []
    for moment, window in zip(moments, windows, strict=True):
        earliest, latest = calendar.dates(window)
        when = moment - _remainder(moment, step)
        # Windows are rounded inwards, so that they still guarantee their efficiency.
        earliest += -_remainder(earliest, step) % step
        row = (when, min(earliest, when), latest - _remainder(latest, step))
        visits.append(Visit(*(f"{date:{_FORMATS[step]}}" for date in row)))
    return f"{calendar.start:{_FORMATS[step]}}", visits


def _number(time: float, least: int) -> str:
    """So many digits, or more where a spreadsheet could misread the point, as in 12.345."""
    texts = [f"{time:.{digits}g}" for digits in range(least, least + 5)]
    return next((t for t in texts if not re.fullmatch(r"[1-9]\d*\.\d{3}|.*e\+.*", t)), texts[-1])


def _is_fine_enough(step: datetime.timedelta, moments: list[datetime.datetime]) -> bool:
    gaps = np.diff(np.array(sorted(set(moments))))
    is_exact = not any(_remainder(moment, step) for moment in moments)
    return is_exact or all(gap >= _STEPS_IN_A_GAP * step for gap in gaps)


def _remainder(moment: datetime.datetime, step: datetime.timedelta) -> datetime.timedelta:
    return (moment - datetime.datetime.min) % step
