"""Which cells a report shows: those that the user selects, thinned if they are too many."""

import bisect
import math
from collections.abc import Iterable, Mapping

import numpy as np

from engine import InputError
from engine.arrays import Integers
from engine.errors import spelling
from engine.quantities import Quantity
from sweeps.kinds.base import Axes
from sweeps.schema import to_number

# The sorted positions that are kept along each axis.
Positions = dict[str, Integers]
_FORM = "Write it like lam=2, n=2,3 or p=0.5:0.9."


def parse_selection(texts: Iterable[str], names: Iterable[str]) -> dict[str, str]:
    """What each `--select` asks of an axis, by its name."""
    asked, names = dict[str, str](), list(names)
    for text in texts:
        word, _, values = (part.strip() for part in text.partition("="))
        if not values:
            raise InputError(f"--select is {text!r}. {_FORM}")
        if (name := spelling(word, names, "axis in --select:")) in asked:
            raise InputError(f"--select names {name} twice. Give its values once, as in n=2,3.")
        asked[name] = values
    return asked


def select(axes: Axes, asked: Mapping[str, str]) -> Positions:
    """Raises InputError if an axis has none of the values that are asked for."""
    kept = {name: np.arange(len(values)) for name, values in axes.items()}
    for name in asked.keys() & axes.keys():
        values, text = axes[name], asked[name]
        is_one_label = values.dtype.kind == "U" and text in values  # which may hold commas
        items = [text] if is_one_label else text.split(",")
        kept[name] = np.unique(np.concatenate([_matches(name, values, i.strip()) for i in items]))
    return kept


def thinned(kept: Positions, most: int) -> Positions:
    """At most so many cells, by taking evenly spread values of the longest axes."""
    sizes = {name: len(positions) for name, positions in kept.items()}

    def cells(longest: int) -> int:
        return math.prod(min(size, longest) for size in sizes.values())

    longest = max(bisect.bisect_right(range(1, max(sizes.values()) + 1), most, key=cells), 1)
    return {
        name: positions[
            np.linspace(0, sizes[name] - 1, min(sizes[name], longest)).round().astype(int)
        ]
        for name, positions in kept.items()
    }


def count_of(kept: Positions) -> int:
    """The number of combinations."""
    return math.prod(map(len, kept.values()))


def _matches(name: str, values: np.ndarray, item: str) -> Integers:
    if values.dtype.kind == "U":
        labels = values.tolist()
        return np.array([labels.index(item if item in labels else spelling(item, labels, name))])
    quantity = Quantity(name, "each value in --select", -math.inf)
    first, is_range, last = item.partition(":")
    low = to_number(quantity, first) if first else -math.inf
    high = (to_number(quantity, last) if last else math.inf) if is_range else low
    # What a person types for a computed value may differ from it in the last digits.
    found = np.flatnonzero(
        (values >= low - 1e-12 * abs(low)) & (values <= high + 1e-12 * abs(high))
    )
    if not len(found) or not item:
        nearest = values[np.abs(values - np.clip(low, values[0], values[-1])).argmin()]
        raise InputError(f"no cell has {name}={item}. The nearest value is {nearest:.14g}. {_FORM}")
    return found
