"""Which panels a figure gets, when the axes that it does not draw have many combinations."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from popdesign.pipeline.store.layout import Status

_MOST_IN_SLICE = 12  # panels; with more, none is legible
_KEPT_VALUES = 6  # of an axis that is too long for them
_MOST_COLUMNS = 5  # of panels that fit a page's width
_MOST_ROWS = 8  # and its height

# The coordinates of one panel, for xarray's `sel`.
Selection = dict[str, float | str]


class Slice(NamedTuple):
    """The panels to draw.

    Attributes:
        fixed: The value at which each axis is held that varies, but not from panel to panel.
        thinned: An axis of which the panels show only some values, if there is one.
    """

    panels: list[Selection]
    fixed: Selection
    thinned: str | None = None


def choose_slice(dataset: xr.Dataset, drawn: Sequence[str], most: int) -> Slice:
    """Every combination that has a result or a failure, if there are at most so many.

    Otherwise the panels span one or two short axes, and the others are held at a middle value.
    """
    done = (dataset["status"] == Status.DONE).any(list(drawn))
    tried = done | (dataset["status"] == Status.FAILED).any(list(drawn))
    if tried.sum() <= most:
        return Slice(_selections(tried), {})
    centre, most, free = central_cell(done), min(most, _MOST_IN_SLICE), list[str]()

    def spanning(names: Sequence[str]) -> xr.DataArray:
        return tried.isel({name: [at] for name, at in centre.items() if name not in names})

    # Labels and n are what people compare. Then the shortest axes leave most room for another.
    names = [name for name in centre if spanning([name]).sum() > 1]
    names.sort(key=lambda n: (done[n].dtype.kind in "if" and n != "n", done.sizes[n]))
    for name in names:
        if len(free) < 2 and spanning([*free, name]).sum() <= most:
            free.append(name)
    thinned = names[0] if names and not free and most > 1 else None
    panels = _selections(spanning([thinned] if thinned else free))
    if thinned:
        spread = np.linspace(0, len(panels) - 1, min(most, _KEPT_VALUES))
        panels = [panels[round(i)] for i in spread]
    held = (name for name in centre if done.sizes[name] > 1 and name not in (*free, thinned))
    return Slice(panels, {name: panels[0][name] for name in held}, thinned)


def arrange(panels: Sequence[Selection]) -> list[tuple[int, int]]:
    """The row and column of each panel. Only one axis varies along a row.

    That axis is the one that gives the best shape. If the panels are too scattered over the grid
    for any, they just fill the rows.
    """
    layouts = [_places(panels, name) for name in reversed(panels[0])]
    layouts = [places for places in layouts if max(places)[0] < _MOST_ROWS]

    def awkwardness(places: list[tuple[int, int]]) -> float:
        rows, columns = (1 + max(indices) for indices in zip(*places, strict=True))
        blank: float = 1 - len(places) / (rows * columns)
        return abs(math.log(1.3 * rows / columns)) + 2 * blank

    return min(layouts, key=awkwardness, default=[divmod(i, 4) for i in range(len(panels))])


def _places(panels: Sequence[Selection], across: str) -> list[tuple[int, int]]:
    """An axis with too many values for one row takes several, for each value of the others."""
    values = list(dict.fromkeys(panel[across] for panel in panels))
    values = values if isinstance(values[0], str) else sorted(values)
    count = len(values)
    columns = count if count <= _MOST_COLUMNS else 3 if count in (6, 9) else 4
    groups = [tuple(x for name, x in panel.items() if name != across) for panel in panels]
    within = [divmod(values.index(panel[across]), columns) for panel in panels]
    lines = [(groups.index(group), row) for group, (row, _) in zip(groups, within, strict=True)]
    rows = sorted(set(lines))
    return [(rows.index(line), column) for line, (_, column) in zip(lines, within, strict=True)]


def central_cell(status: xr.DataArray) -> dict[str, int]:
    """The position on each axis of the done cell that is nearest to the middle of the grid."""
    shape = np.array(status.shape)
    done = np.argwhere(status.values == Status.DONE)
    distances = (abs(done - (shape - 1) // 2) / shape).sum(axis=1)
    nearest = done[distances.argmin()] if len(done) else 0 * shape
    return dict(zip(map(str, status.dims), nearest.tolist(), strict=True))


def selections(dataset: xr.Dataset, *codes: Status) -> list[Selection]:
    """The cells that have one of these statuses."""
    return _selections(dataset["status"].isin(codes))


def _selections(done: xr.DataArray) -> list[Selection]:
    return [
        {str(name): done[name].values[i] for name, i in zip(done.dims, index, strict=True)}
        for index in np.argwhere(done.values)
    ]
