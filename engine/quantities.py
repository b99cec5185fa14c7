"""The numbers that describe a study, and the values that each may take."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.errors import InputError


@dataclass(frozen=True)
class Quantity:
    """A named number with its range, such as a parameter of a `Model`.

    Args:
        name: What it is called in code, commands and files.
        meaning: What it is, as a message says it.
        low: The least value.
        high: The greatest value.
        above_low: Whether `low` itself is ruled out.
        whole: Whether it must be a whole number.

    Examples:
        >>> import popdesign
        >>> popdesign.Quantity("b", "the fighting rate").allowed
        'a number, 0 or more'
    """

    name: str
    meaning: str
    low: float = 0.0
    high: float = math.inf
    above_low: bool = False
    whole: bool = False

    def check(self, value: object) -> float:
        """`value` as a float, if it is allowed."""
        number = value if type(value) is float else _as_float(value)
        in_range = self.low <= number <= self.high and not (self.above_low and number == self.low)
        if in_range and math.isfinite(number) and (number.is_integer() or not self.whole):
            return number + 0.0  # -0.0 becomes 0.0
        shown = f"{number:.15g}" if not math.isnan(number) else repr(value)
        raise InputError(f"{self.name} is {shown}, but {self.meaning} must be {self.allowed}.")

    def check_each(self, values: object) -> Floats:
        """An array of floats that cannot be changed, if each of `values` is allowed."""
        try:
            given = np.asarray(values)
        except ValueError:
            raise InputError(
                f"an array for {self.meaning} has rows of different lengths. Make them equal."
            ) from None
        if np.ma.is_masked(values) or given.dtype.kind in "mM":
            raise InputError(
                f"an array for {self.meaning} holds dates, durations or masked values. Give plain "
                "numbers."
            )
        # numpy would turn a list's truth values into numbers.
        if given.dtype.kind in "fiu" and (hasattr(values, "dtype") or not _has_switch(values)):
            numbers = np.asarray(given, float) + 0.0  # a copy, in which -0.0 becomes 0.0
        else:
            given = np.asarray(values, object)
            numbers = np.array([*map(_as_float, given.flat)]).reshape(given.shape)
        is_above = numbers > self.low if self.above_low else numbers >= self.low
        is_allowed = is_above & (numbers <= self.high) & np.isfinite(numbers)
        is_allowed &= (numbers == np.floor(numbers)) | (not self.whole)
        for index in np.argwhere(~is_allowed)[:1].tolist():
            try:
                self.check(given.item(*index))
            except InputError as error:
                raise InputError(f"at index {index} of an array, {error}") from None
        numbers.flags.writeable = False
        return np.asarray(numbers)

    @property
    def allowed(self) -> str:
        """The range, in words."""
        noun = "a whole number" if self.whole else "a number"
        if math.isinf(self.low):
            return "a finite number"
        low, high = f"{self.low:g}", f"{self.high:.16g}"
        if math.isinf(self.high):
            return f"{noun} above {low}" if self.above_low else f"{noun}, {low} or more"
        if self.above_low:
            return f"{noun} above {low} and at most {high}"
        return f"{noun} from {low} to {high}"


def is_array(value: object) -> bool:
    """Whether this is a list or an array of values, rather than one."""
    if type(value) in (float, int) or value is None:
        return False
    return isinstance(value, list | tuple | range) or bool(getattr(value, "shape", ()))


def is_labelled(value: object) -> bool:
    """Whether this is an array of xarray or of pandas."""
    return is_array(value) and (hasattr(value, "dims") or hasattr(value, "axes"))


def are_schedules(times: Any) -> bool:
    """Whether these are many schedules, rather than the times of one."""
    is_nested = isinstance(times, list | tuple) and times and is_array(times[0])
    return bool(is_nested or getattr(times, "ndim", 1) > 1)


def _has_switch(values: object) -> bool:
    return any(isinstance(value, bool | np.bool_) for value in np.asarray(values, object).flat)


def _as_float(value: object) -> float:
    if getattr(value, "shape", None) == ():
        value = value.item()  # type: ignore[attr-defined]
    if isinstance(value, bool) or not isinstance(value, float | int | Real):
        return math.nan
    try:
        return float(value)
    except OverflowError:
        return math.inf


N = Quantity("n", "the number of counts", 1, 1000, whole=True)
P = Quantity("p", "the chance that an individual is seen", 0, 1)
T_MAX = Quantity("t_max", "the end of the study", above_low=True)
X0 = Quantity("x0", "the population at time 0", 0, 10**12, whole=True)
TIME = Quantity("a time", "the time of a count")
RTOL = Quantity("rtol", "the relative accuracy", 1e-13, 0.1)

PATHS = Quantity("paths", "the number of paths", 1, 10**7, whole=True)
SEED = Quantity("seed", "the seed of the random numbers", 0, 2**53, whole=True)


def checked_times(times: Iterable[float]) -> Floats:
    """One or more times, as an array."""
    is_list = np.iterable(times) and not isinstance(times, str)
    if not (is_list and (checked := [TIME.check(time) for time in times])):
        raise InputError(f"times is {times!r}, but it must be a list such as [0.5, 1].")
    return np.array(checked)


def checked_schedules(times: Any) -> Floats:
    """One or more times, or many such schedules along the last axis."""
    return TIME.check_each(times) if are_schedules(times) else checked_times(times)


def generator(seed: int | np.random.Generator | None) -> np.random.Generator:
    """Random numbers from a seed, from a generator, or afresh."""
    is_ready = seed is None or isinstance(seed, np.random.Generator)
    return np.random.default_rng(seed if is_ready else int(SEED.check(seed)))
