"""Settings that a grid varies. Each is an axis whose values are text labels."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from sweeps.document import Entry
from sweeps.kinds.base import VARIABLE_SETTINGS, Kind
from sweeps.schedules import NAMED_SCHEDULES

# A limit of policy, which keeps a figure legible.
_LONGEST_LABEL = 60
_NO_PRIORS = "none"
_BUILT_IN: dict[str, dict[str, Any]] = {
    "schedule": {name: name for name in NAMED_SCHEDULES},
    "priors": {_NO_PRIORS: {}},
}
_EXAMPLES = {
    "schedule": "schedule: [equal, {early: [0.2, 0.4, 1]}]",
    "priors": 'priors: {narrow: {lam: "uniform(1, 2)"}, wide: {lam: "uniform(1, 5)"}}',
}

# For each block of a grid, the sorted labels of each setting that it varies.
BlockLabels = list[dict[str, Any]]


def read_labels(
    blocks: Sequence[Entry], kind: Kind, check: Callable[[str, Entry], Any]
) -> tuple[Kind, BlockLabels]:
    """The kind with what every label stands for, and the labels of each block.

    `check` turns the name of a setting and an entry into a checked value.
    """
    own = {axis.quantity.name.lower() for axis in kind.axes()}  # as a user's model may name them
    settings = [s for s in VARIABLE_SETTINGS if s in type(kind).model_fields and s not in own]
    varied: dict[str, dict[str, Any]] = {}
    found: BlockLabels = [{} for _ in blocks]
    for setting in settings:
        for labels, block in zip(found, blocks, strict=True):
            for entry in (e for key, e in block.mapping().items() if key.lower() == setting):
                values = varied.setdefault(setting, {})
                items = _items(setting, entry)
                labels[setting] = np.unique([_define(setting, *i, values, check) for i in items])
    return kind.model_copy(update={"varied": varied}), found


def _items(setting: str, entry: Entry) -> Iterator[tuple[str | None, Entry]]:
    """Each value, with its name if it is given one."""
    if not entry.value:
        raise entry.error(f"{setting} has no values. Give one, or a list.")
    items = entry.value if isinstance(entry.value, list) else [entry]
    if setting == "schedule" and all(_is_number(item.value) for item in items):
        items = [entry]
    for item in items:
        if setting in _EXAMPLES and isinstance(item.value, dict):
            yield from item.value.items()
        else:
            yield None, item


def _define(
    setting: str,
    name: str | None,
    entry: Entry,
    values: dict[str, Any],
    check: Callable[[str, Entry], Any],
) -> str:
    """Enter what a label stands for in `values`, and return the label."""
    if name is not None and entry.value is None:
        name, entry = None, entry.holding(name)
    if name is None and isinstance(entry.value, str) and entry.value in values:
        return entry.value
    if setting == "priors" and (name is None or not isinstance(entry.value, dict)):
        if name is not None or str(entry.value).lower() != _NO_PRIORS:
            raise entry.error(
                "in a grid, each set of priors needs a name and its priors. Write it like "
                f"{_EXAMPLES[setting]}."
            )
        name, entry = _NO_PRIORS, entry.holding({})
    value = check(setting, entry)
    if name is None:
        name = value if isinstance(value, str) else ", ".join(f"{x:.12g}" for x in value)
    if not (name.strip() and name.isprintable() and len(name) <= _LONGEST_LABEL):
        raise entry.error(
            f"{name!r} cannot be a label. Give a name of 1 to {_LONGEST_LABEL} characters, as in "
            f"{_EXAMPLES[setting]}."
        )
    usual = _BUILT_IN.get(setting, {}).get(name.lower(), value)
    if values.setdefault(name, usual) != value:
        raise entry.error(f"{name!r} is already the name of other values. Rename one of them.")
    return name


def _is_number(value: object) -> bool:
    return isinstance(value, str) and bool(re.match(r"[-+.\d]", value))
