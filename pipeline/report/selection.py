"""Which cells a report shows: those that the user selects, thinned if they are too many."""

import bisect
import math
from collections.abc import Iterable, Mapping

import numpy as np

from engine import InputError
from engine.arrays import Integers
from engine.errors import spelling
from engine.quantities import Quantity
from pipeline.store.dimensions import dimension_of
from sweeps.kinds.base import Axes
from sweeps.schema import to_number

# The sorted positions that are kept along each axis.
Positions = dict[str, Integers]
_FULLER = 2  # times the usual number of cells; chosen by judgement
_FORM = "Write it like lam=2, n=2,3 or p=0.5:0.9."


def parse_selection(texts: Iterable[str], axes: Iterable[str]) -> dict[str, str]:
    """What each `--select` asks of an axis, by its name in the sweep file or in the results."""
    asked, names = dict[str, str](), {x: name for name in axes for x in (name, dimension_of(name))}
    for text in texts:
        word, _, values = (part.strip() for part in text.partition("="))
        if not values:
            raise InputError(f"--select is {text!r}. {_FORM}")
        if (name := names[spelling(word, names, "axis in --select:")]) in asked:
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


def thinned(kept: Positions, cells: Mapping[str, Integers], most: int) -> Positions:
    """At most so many combinations, by taking evenly spread values of the longest axes.

    `cells` says how many cells of the grid each kept value has. In a grid of several blocks, a few
    values can have most of them, and those stay.
    """
    if count_of(kept) <= most:
        return kept
    used = {
        name: np.flatnonzero(counts) if counts.any() else np.zeros(1, int)
        for name, counts in cells.items()
    }

    def combinations(longest: int) -> int:
        return math.prod(min(len(places), longest) for places in used.values())

    lengths = range(1, max(map(len, used.values())) + 1)
    longest = max(bisect.bisect_right(lengths, most, key=combinations), 1)
    return {name: kept[name][at[_spread(cells[name][at], longest)]] for name, at in used.items()}


def _spread(counts: Integers, most: int) -> Integers:
    def evenly(places: Integers, size: int) -> Integers:
        return np.asarray(
            places[np.linspace(0, len(places) - 1, min(size, len(places))).round().astype(int)]
        )

    is_full = counts > _FULLER * np.median(counts)
    full = evenly(np.flatnonzero(is_full), most)
    others = evenly(np.flatnonzero(~is_full), most - len(full))
    return np.array(sorted([*full, *others]))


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
