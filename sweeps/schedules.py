"""Schedules in a sweep file: a name, a list of fractions of t_max, or times as they are."""

from typing import Annotated

import numpy as np
from pydantic import AfterValidator, BeforeValidator

from popdesign.engine.arrays import Floats
from popdesign.engine.design.schedules import becker_kersting, equal_spacing
from popdesign.engine.errors import InputError, spelling
from popdesign.engine.models.base import Model
from popdesign.engine.quantities import TIME, N, Quantity
from popdesign.sweeps.schema import listed, number, to_number

NAMED_SCHEDULES = ("equal", "becker-kersting", "becker-kersting-approximate")
_FRACTION = Quantity("a time", "each time, as a fraction of t_max,", 0, 1)


def _schedule(value: object) -> str | tuple[float, ...]:
    if not isinstance(value, list | tuple):
        return spelling(value, NAMED_SCHEDULES, "schedule")
    if not value:
        raise InputError("the schedule is empty. Give its times, as fractions of t_max.")
    N.check(len(value))
    return tuple(sorted(to_number(_FRACTION, fraction) for fraction in value))


Schedule = Annotated[str | tuple[float, ...], BeforeValidator(_schedule)]
TimeList = Annotated[
    tuple[Annotated[float, number(TIME)], ...],
    BeforeValidator(listed),
    AfterValidator(lambda times: tuple(sorted(times))),
]


def times_of(schedule: str | tuple[float, ...], model: Model, n: int, t_max: float) -> Floats:
    """The times. With deaths, Becker and Kersting's are those for the growth rate lam - mu."""
    if not isinstance(schedule, str):
        return np.array([fraction * t_max for fraction in schedule])
    if schedule == "equal":
        return equal_spacing(n, t_max)
    if not model.is_logistic or (rate := model.growth_rate) <= 0:
        raise InputError(
            f"schedule {schedule} needs a growing pure-birth, linear or sis model, not {model!r}. "
            "Use 'equal'."
        )
    return becker_kersting(rate, n, t_max, approximate=schedule.endswith("approximate"))
