"""The values along one axis of a grid: a number, a range, or a list of either."""

import logging
from decimal import Decimal

import numpy as np

from engine.arrays import Floats
from engine.errors import InputError, spelling
from engine.quantities import Quantity
from sweeps.document import DECIMAL_POINT, Entry
from sweeps.schema import to_number

logger = logging.getLogger(__name__)

# A limit of policy: an axis is held in memory, and saved as one chunk.
MOST_VALUES = 10_000_000
_STEP = Quantity("step", "the step of a range", above_low=True)
_NUM = Quantity("num", "the number of values in a range", 2, MOST_VALUES, whole=True)


def axis_values(entry: Entry, quantity: Quantity) -> Floats:
    """The sorted, distinct values."""
    if isinstance(entry.value, np.ndarray):
        values = np.unique(entry.value + 0.0)
        with entry.blamed():  # NaN is sorted last
            for value in values[[0, -1]].tolist():
                quantity.check(value)
            quantity.check(values[np.argmax(values % 1)])
        return values
    items = entry.value if isinstance(entry.value, list) else [entry]
    if not items or entry.value is None:
        raise entry.error(f"{quantity.name} has no values. Give a number, a list or a range.")
    if not quantity.whole:
        _check_decimal_commas(items, quantity)
    parts, size = [], 0
    for item in items:
        is_range = isinstance(item.value, dict)
        parts.append(_range(item, quantity) if is_range else np.array([_number(item, quantity)]))
        check_length(entry, size := size + len(parts[-1]))
    return np.unique(np.concatenate(parts))


def _number(entry: Entry, quantity: Quantity) -> float:
    with entry.blamed():
        return to_number(quantity, entry.plain())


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


def _range(entry: Entry, quantity: Quantity) -> Floats:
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
        scale = spelling(
            keys["scale"].plain() if "scale" in keys else "linear", ["linear", "log"], "scale"
        )
    if scale == "log" and ("step" in keys or start <= 0):
        raise entry.error("a range with scale: log needs num, not step, and a start above 0.")
    if "step" in keys:
        values = _stepped(entry, start, stop, _number(keys["step"], _STEP))
    else:
        spaced = np.geomspace if scale == "log" else np.linspace
        inner = spaced(start, stop, int(_number(keys["num"], _NUM)))[1:-1]
        values = np.r_[start, np.fromiter((float(f"{value:.14g}") for value in inner), float), stop]
    if quantity.whole:
        with entry.blamed():
            quantity.check(values[np.argmax(values % 1)])
    return values


def _stepped(entry: Entry, start: float, stop: float, step: float) -> Floats:
    """In decimal arithmetic, so that 0.01 + 6 × 0.01 is the 0.07 that a person would type."""
    first, last, stride = (Decimal(repr(number)) for number in (start, stop, step))
    size = int((last - first) / stride) + 1
    check_length(entry, size)
    values = np.fromiter((float(first + i * stride) for i in range(size)), float)
    if values[-1] != stop:
        logger.warning(
            "%s: steps of %g end at %g, short of stop = %g.", entry.place, step, values[-1], stop
        )
    return values


def check_length(entry: Entry, size: int) -> None:
    """Refuse an axis with too many values."""
    if size > MOST_VALUES:
        raise entry.error(
            f"{size:.3g} values, but the limit for an axis is {MOST_VALUES:,}. Use a larger step."
        )
