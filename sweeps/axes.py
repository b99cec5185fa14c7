"""The values along one axis of a grid: a number, a range, or a list of either.

Values that differ only by rounding name one cell.
"""

import logging
import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.errors import InputError, spelling
from popdesign.engine.quantities import Quantity
from popdesign.sweeps.document import DECIMAL_POINT, Entry
from popdesign.sweeps.kinds.codes import Mask
from popdesign.sweeps.schema import to_number

logger = logging.getLogger(__name__)

MOST_VALUES = 10_000_000  # an axis is held in memory, and saved as one chunk
_STEP = Quantity("step", "the step of a range", above_low=True)
_NUM = Quantity("num", "the number of values in a range", 2, MOST_VALUES, whole=True)
_SHORT_TEXT = 12  # a number of so few characters is as a person typed it
# Half a unit in the last of the 14 digits that a range keeps.
_RTOL = 5e-14
_SINGLE_RTOL = 4 * float(np.finfo(np.float32).eps)  # a few operations in single precision
_POWERS = np.array([float(10**k) for k in range(23)])  # all that are exact
_BLOCK = 100_000  # values at a time, which bounds the temporary arrays


class _Part(NamedTuple):
    """A number, a range or an array. Its values are made only once the grid is known to fit."""

    low: float
    high: float
    length: int
    values: Callable[[], Floats]


class AxisReader:
    """Reads an axis in two steps, since making millions of values takes seconds."""

    def __init__(self, entry: Entry, quantity: Quantity) -> None:
        if isinstance(entry.value, np.ndarray):
            self.parts = [_array(entry, entry.value, quantity)]
            return
        items = entry.value if isinstance(entry.value, list) else [entry]
        if not items or entry.value is None:
            raise entry.error(f"{quantity.name} has no values. Give a number, a list or a range.")
        if not quantity.whole:
            _check_decimal_commas(items, quantity)
        self.parts = [
            (_range if isinstance(item.value, dict) else _single)(item, quantity) for item in items
        ]
        check_length(entry, sum(part.length for part in self.parts))

    @staticmethod
    def lengths(readers: Iterable["AxisReader"]) -> tuple[int, int]:
        """The least number of values in their union, and that in all their different parts."""
        spans = sorted({part[:3] for reader in readers for part in reader.parts})
        least, end = 0, -math.inf
        for low, high, length in spans:
            if low >= end:
                least, end = least + length - (low == end), high
        each = [length for _, _, length in spans]
        return max(least, *each), sum(each)

    def values(self) -> Floats:
        """The sorted, distinct values."""
        return distinct(np.concatenate([part.values() for part in self.parts]))


def _array(entry: Entry, given: Floats, quantity: Quantity) -> _Part:
    def values() -> Floats:
        typed = distinct(as_typed(given))
        with entry.blamed():  # NaN is sorted last
            for value in typed[[0, -1]].tolist():
                quantity.check(value)
            quantity.check(typed[np.argmax(typed % 1)])
        return typed

    ordered = np.sort(given)
    length = 1 + int(np.count_nonzero(ordered[1:] != ordered[:-1]))
    return _Part(float(ordered[0]), float(ordered[-1]), length, values)


def _single(entry: Entry, quantity: Quantity) -> _Part:
    value = _number(entry, quantity)
    return _Part(value, value, 1, lambda: np.array([value]))


def _number(entry: Entry, quantity: Quantity) -> float:
    text = entry.plain()
    if isinstance(text, str) and len(text) > _SHORT_TEXT:
        with suppress(ValueError):
            text = repr(as_typed(np.array([float(text)])).item())
    with entry.blamed():
        return to_number(quantity, text)


def _check_decimal_commas(items: list[Entry], quantity: Quantity) -> None:
    """[1,5] may be two values or one. Refuse it if only the second makes sense, or else warn."""
    for i in (i for i, item in enumerate(items) if item.follows_bare_comma):
        whole, decimals = str(items[i - 1].value), str(items[i].value)
        reading = (
            f"'{whole},{decimals}' is two values, {whole} and {decimals}, not {whole}.{decimals}"
        )
        try:
            to_number(quantity, whole), to_number(quantity, decimals)
        except InputError as error:
            raise items[i].error(f"{reading}, and so {error} {DECIMAL_POINT}") from None
        if decimals != "0" and decimals.startswith("0"):
            raise items[i].error(f"{reading}. {DECIMAL_POINT}")
        logger.warning("%s: %s. %s", items[i].place, reading, DECIMAL_POINT)


def _range(entry: Entry, quantity: Quantity) -> _Part:
    keys = entry.mapping(["start", "stop", "step", "num", "scale"])
    if not {"start", "stop"} <= keys.keys() or ("step" in keys) == ("num" in keys):
        raise entry.error(
            f"a range needs start, stop and one of step and num, but this has {', '.join(keys)}. "
            "For example: {start: 1, stop: 5, step: 1}."
        )
    start, stop = _number(keys["start"], quantity), _number(keys["stop"], quantity)
    if stop < start:
        raise entry.error(f"start is {start:g} and stop is {stop:g}. Put the smaller first.")
    with keys.get("scale", entry).blamed():
        word = keys["scale"].plain() if "scale" in keys else "linear"
        scale = spelling(word, ["linear", "log"], "scale")
    if scale == "log" and ("step" in keys or start <= 0):
        raise entry.error("a range with scale: log needs num, not step, and a start above 0.")
    if "step" in keys:
        part = _stepped(entry, start, stop, _number(keys["step"], _STEP))
    else:
        part = _spaced(start, stop, int(_number(keys["num"], _NUM)), scale)

    def values() -> Floats:
        made = part.values()
        if quantity.whole:
            with entry.blamed():
                quantity.check(made[np.argmax(made % 1)])
        return made

    return part._replace(values=values)


def _spaced(start: float, stop: float, num: int, scale: str) -> _Part:
    def values() -> Floats:
        inner = (np.geomspace if scale == "log" else np.linspace)(start, stop, num)[1:-1]
        return np.hstack([start, np.fromiter((float(f"{x:.14g}") for x in inner), float), stop])

    return _Part(start, stop, num if start < stop else 1, values)


def _stepped(entry: Entry, start: float, stop: float, step: float) -> _Part:
    """In decimal arithmetic, so that 0.01 + 6 × 0.01 is the 0.07 that a person would type."""
    first, last, stride = (Decimal(repr(number)) for number in (start, stop, step))
    size = int((last - first) / stride) + 1
    check_length(entry, size)
    if (end := float(first + (size - 1) * stride)) != stop:
        logger.warning(
            "%s: steps of %g end at %g, short of stop = %g.", entry.place, step, end, stop
        )
    values = (float(first + i * stride) for i in range(size))
    return _Part(start, end, size, lambda: np.fromiter(values, float, size))


def check_length(entry: Entry, size: int, what: str = "values") -> None:
    """Refuse an axis with too many values."""
    if size > MOST_VALUES:
        raise entry.error(
            f"{size:.3g} {what}, but the limit for an axis is {MOST_VALUES:,}. Use a larger step."
        )


def as_typed(values: Floats) -> Floats:
    """The decimals that a person would type: 0.3 for 0.1 + 0.2, and 0.7 for float32's 0.7.

    A value that is near no short decimal, such as 1/3, stays as it is, so that it selects its cell.
    """
    blocks = np.split(values, range(_BLOCK, len(values), _BLOCK))
    return np.concatenate([_as_typed(block) for block in blocks])


def distinct(values: Floats) -> Floats:
    """The values in order, with one of those that differ only by rounding."""
    values = np.unique(values)
    if values[0] < 0 < values[-1] < np.inf:  # as in numpy.arange(-0.3, 0.4, 0.1), which misses 0
        values[np.abs(values) < _RTOL * values[-1]] = 0
    with np.errstate(invalid="ignore"):
        return values[np.r_[True, ~_are_close(values[1:], values[:-1])]]


def positions(axis: Floats, values: Floats) -> Integers:
    """Where each value lies on a sorted axis, or -1. Old stores hold values as they were given."""
    at = np.searchsorted(axis, values).clip(max=len(axis) - 1)
    at[axis[at] != values] = -1
    for spelt in (np.asarray, as_typed) if axis.dtype.kind == "f" else ():
        sought = spelt(values[left := np.flatnonzero(at < 0)])
        above = np.searchsorted(axis, sought)
        for near in ((above - 1).clip(min=0), above.clip(max=len(axis) - 1)):
            at[left] = np.where(_are_close(axis[near], sought), near, at[left])
    return at


def _as_typed(given: Floats) -> Floats:
    values = given.astype(float) + 0.0  # -0.0 becomes 0.0
    with np.errstate(all="ignore"):
        is_single = (values.astype(np.float32) == values) & (_rounded(values, 12) != values)
        is_single &= np.abs(np.frexp(values)[0]) != 0.5  # a power of two is meant as it is
        few, some, many = (_rounded(values, digits) for digits in (4, 6, 8))
        fits = [
            is_single & _are_close(few, values, _SINGLE_RTOL),
            is_single & (some.astype(np.float32) == values),
            _are_close(many, values),
        ]
    return np.select(fits, [few, some, many], values)


def _rounded(values: Floats, digits: int) -> Floats:
    """To significant digits, just as the decimal would be read. Extreme values are left alone."""
    places = digits - 1 - np.floor(np.log10(np.abs(values)))
    is_exact = np.abs(places) < len(_POWERS)
    scale = _POWERS[np.where(is_exact, np.abs(places), 0).astype(int)]
    rounded = np.where(places < 0, np.rint(values / scale) * scale, np.rint(values * scale) / scale)
    return np.where(is_exact, rounded, values)


def _are_close(first: Floats, second: Floats, rtol: float = _RTOL) -> Mask:
    return np.abs(first - second) <= rtol * np.minimum(np.abs(first), np.abs(second))
