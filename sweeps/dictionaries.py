"""Sweeps that are given in Python, read into the same entries as a sweep file."""

import os
import sys
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import yaml

from engine import Model, Prior
from engine.models import MODELS
from sweeps.axes import check_length
from sweeps.document import Entry
from sweeps.kinds.base import VARIABLE_SETTINGS

# The text of a sweep is saved in the store's attributes, so it abbreviates a longer axis.
_MOST_WRITTEN = 2000
_DEEPEST = 8


def read_dictionary(sweep: Mapping[str, Any], source: str) -> tuple[Entry, str]:
    """The entries, and the text of a sweep file that says the same. `source` is for errors."""
    plain = _plain(sweep, Entry(None, source, 0, ""))
    text = yaml.safe_dump(
        _written(plain), sort_keys=False, default_flow_style=None, allow_unicode=True
    )
    return _entry(plain, Entry(None, source, 0, "")), text


def _plain(value: Any, place: Entry, depth: int = 0) -> Any:
    """The value in the types of YAML, except that the numbers of an axis are an array."""
    if depth > _DEEPEST:
        raise place.error("is nested too deeply, or refers to itself.")
    if getattr(value, "shape", None) == ():
        value = value.item()
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, str | os.PathLike):
        return str(os.fspath(value))
    if isinstance(value, Prior):
        return value.definition
    if any(value is model for model in MODELS.values()):
        return value.name
    if isinstance(value, Model) or (isinstance(value, type) and issubclass(value, Model)):
        raise place.error(
            f"{value!r} cannot be saved in a store. Give a built-in model's name or class, or a "
            ".py file with the functions birth and death. Its values go in the grid."
        )
    if isinstance(value, Mapping):
        return {str(k): _plain(v, place.within(str(k)), depth + 1) for k, v in value.items()}
    if isinstance(value, bytes) or not hasattr(value, "__len__") or not isinstance(value, Iterable):
        raise place.error(f"{value!r} is not a number, a text, a list, a range or an array.")
    if (numbers := _axis(value, place)) is not None:
        return numbers
    items = sorted(value, key=str) if isinstance(value, set | frozenset) else value
    parts = (_plain(item, place, depth + 1) for item in items)
    return [
        x for part in parts for x in (part.tolist() if isinstance(part, np.ndarray) else [part])
    ]


def _axis(values: Any, place: Entry) -> Any:
    """The values as an array, if they are the numbers of an axis."""
    section, _, name = place.key.lower().partition(".")
    if section != "grid" or not name or "." in name or name in VARIABLE_SETTINGS:
        return None
    check_length(place, len(values[: sys.maxsize] if isinstance(values, range) else values))
    if isinstance(values, range):
        array = np.arange(values.start, values.stop, values.step)
    elif hasattr(values, "dtype"):
        array = np.asarray(values)
    elif all(one is not bool and issubclass(one, Real) for one in set(map(type, values))):
        array = np.array(list(values))
    else:
        return None
    if array.ndim > 1:
        raise place.error(
            f"the array has the shape {array.shape}, but an axis is a flat list. The grid already "
            "takes every combination of its axes."
        )
    return array if array.dtype.kind in "iuf" and array.size else None


def _written(plain: Any) -> Any:
    if isinstance(plain, dict):
        return {key: _written(value) for key, value in plain.items()}
    if isinstance(plain, list):
        return list(map(_written, plain))
    if isinstance(plain, np.ndarray) and len(plain) > _MOST_WRITTEN:
        return f"{len(plain):,} values from {plain.min()} to {plain.max()}"
    return plain.tolist() if isinstance(plain, np.ndarray) else plain


def _entry(plain: Any, place: Entry) -> Entry:
    if isinstance(plain, dict):
        return place.holding({k: _entry(value, place.within(k)) for k, value in plain.items()})
    if isinstance(plain, list):
        return place.holding([_entry(item, place) for item in plain])
    if isinstance(plain, np.ndarray):
        return place.holding(plain)
    return place.holding(None if plain is None else str(plain))
