"""Marks for what a curve or a heat map cannot show: failed, pending and infinite cells."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from numpy.typing import ArrayLike

from engine.arrays import Floats
from pipeline.store.layout import Status

FAILED_COLOUR = "#C00000"
# Each has its own height above the axis, as a share of the panel's, so that none hides another.
_MARKS = {Status.FAILED: ("x", FAILED_COLOUR, 0.0), Status.PENDING: ("|", "0.5", 0.04)}


def mark_missing(axes: Axes, status: xr.DataArray, x: str) -> None:
    """Mark, along the foot of a panel, each value of `x` at which a cell is failed or pending."""
    for code, (marker, colour, height) in _MARKS.items():
        is_marked = (status == code).any([name for name in status.dims if name != x])
        _mark(axes, status[x].values[is_marked.values], height, marker, colour, code.name.lower())


def mark_infinite(axes: Axes, x: ArrayLike, values: ArrayLike, colour: str) -> None:
    """Mark infinite values at the edge of a panel."""
    for end, height, marker in ((np.inf, 1, "^"), (-np.inf, 0, "v")):
        _mark(axes, np.asarray(x)[np.asarray(values) == end], height, marker, colour, None)
    if np.isinf(values).any():
        axes.scatter([], [], 25, "0.3", marker="^", label="infinite")


def cover_missing(axes: Axes, edges: list[Floats], status: np.ndarray, values: Floats) -> None:
    """Paint the cells of a heat map that have no colour on its scale."""
    for label, colour, is_covered in (
        ("failed", FAILED_COLOUR, status == Status.FAILED),
        ("pending", "0.88", status == Status.PENDING),
        ("infinite", "#E7A3CB", np.isinf(values)),
    ):
        if is_covered.any():
            cover = np.ma.masked_equal(is_covered.astype(int), 0)
            axes.pcolormesh(*edges, cover, cmap=ListedColormap([colour]), rasterized=True)
            axes.fill([], [], color=colour, label=label)


def _mark(
    axes: Axes, x: Floats, height: float, marker: str, colour: str, label: str | None
) -> None:
    if len(x):
        place = axes.get_xaxis_transform()
        style: dict[str, Any] = {"ls": "", "ms": 6, "clip_on": False, "scaley": False}
        axes.plot(
            x, [height] * len(x), marker=marker, c=colour, label=label, transform=place, **style
        )
