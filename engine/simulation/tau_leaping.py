"""Tau-leaping for large populations: many events a step, for all paths at once."""

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.errors import TooCostlyError
from popdesign.engine.models.base import Model

_CHANGE = 0.02  # of the size and its drift in a leap. Variances err by about as much.
_FEW_EVENTS = 4  # A leap of fewer events saves no time.
# Floats hold whole numbers exactly up to 9e15.
LARGEST = 1e15
# A limit of policy on paths × leaps. numpy's overhead in each leap counts as 1000 paths.
_MOST_WORK = 3e8


def leap_paths(
    model: Model, starts: Integers, times: Floats, random: np.random.Generator
) -> Integers:
    """Sizes by path and time. Where a leap would hold few events, one exact event is taken."""
    paths = len(starts)
    sizes = np.empty((paths, len(times)), np.int64)
    path, visit = np.arange(paths), np.zeros(paths, int)
    size, now, work = starts.astype(float), np.zeros(paths), 0
    while len(path):
        work += len(path) + 1000
        if size.max() > LARGEST or work > _MOST_WORK:
            reason = f"grows beyond {LARGEST:.0e}" if work <= _MOST_WORK else "needs too many leaps"
            raise TooCostlyError(
                f"{model!r} {reason} by time {now.max():.3g}. Simulate a shorter time, or fewer "
                "paths."
            )
        size, step = _step(model, size, left := times[visit] - now, random)
        arrived = step >= left
        now = np.where(arrived, times[visit], now + step)
        sizes[path[arrived], visit[arrived]] = size[arrived]
        visit += arrived
        going = visit < len(times)
        path, visit, size, now = path[going], visit[going], size[going], now[going]
    return sizes


def _step(
    model: Model, size: Floats, left: Floats, random: np.random.Generator
) -> tuple[Floats, Floats]:
    (birth,), (death,) = model.rate_table(size)
    lower = np.floor(size * (1 - _CHANGE))
    (lower_birth,), (lower_death,) = model.rate_table(lower)
    drift, total = birth - death, birth + death
    stiffness = np.abs(drift - lower_birth + lower_death) / np.maximum(size - lower, 1)
    room = np.maximum(np.minimum(size, model.largest - size), 1)
    speed = np.maximum.reduce([np.abs(drift) / room, stiffness, total / (_CHANGE * room**2)])
    with np.errstate(divide="ignore", invalid="ignore"):
        leap = np.minimum(_CHANGE / speed, left)
        wait = random.standard_exponential(len(size)) / total
    single = np.where(random.random(len(size)) * total < birth, 1, -1) * (wait < left)

    # Rates halfway through the leap make the mean right to second order.
    (birth,), (death,) = model.rate_table((size + drift * leap / 2).clip(0, model.largest))
    many = random.poisson(birth * leap) - random.poisson(death * leap)
    exact = total * leap < _FEW_EVENTS
    size = (size + np.where(exact, single, many)).clip(0, model.largest)
    return size, np.where(exact, wait, leap)
