"""Linear or logarithmic: the scales of a sweep's axes and of its values."""

import math
from typing import Any, Literal

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy.interpolate import make_interp_spline

from engine.arrays import Floats
from pipeline.report.figures.sweep.panels import tick_label

_MOST_TICKED_CELLS, _MOST_TICKS = 5, 12
_MOST_DECADES = 12  # below that, a value beside a zero is rounding


def scale_axis(
    axes: Axes, values: xr.DataArray, side: Literal["x", "y"] = "x", *, has_cells: bool = False
) -> None:
    """Span all the values of a sweep's axis, with or without results, on a fitting scale."""
    numbers, axis = values.values, axes.xaxis if side == "x" else axes.yaxis
    if labels := values.attrs.get("labels"):
        slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if side == "x" else {}
        axis.set_ticks(numbers, map(tick_label, labels), **slant)
        axes.set(**{f"{side}lim": (-0.5, len(labels) - 0.5)})
        return
    if has_cells and _is_uneven(numbers):
        places = np.arange(len(numbers))
        functions = _linear_map(numbers, places), _linear_map(places, numbers)
        (axes.set_xscale if side == "x" else axes.set_yscale)("function", functions=functions)
        ticks = numbers[:: math.ceil(len(numbers) / _MOST_TICKS)]
        is_upright = side == "x" and len(ticks) > _MOST_TICKED_CELLS
        axis.set_ticks(ticks, [f"{number:g}" for number in ticks], rotation=90 * is_upright)
    elif _is_geometric(numbers):
        axes.set(**{f"{side}scale": "log"})
    elif len(numbers) <= (_MOST_TICKED_CELLS if has_cells else 1):
        axis.set_ticks(numbers, [f"{number:g}" for number in numbers])
    elif numbers.dtype.kind == "i":
        axes.locator_params(axis=side, integer=True)
    axes.update_datalim(np.column_stack([numbers] * 2), side == "x", side == "y")
    axes.autoscale_view()


def cell_edges(values: xr.DataArray) -> Floats:
    """The edges of a heat map's cells, halfway between the values as their axis is drawn."""
    if _is_uneven(values.values):
        places = np.arange(len(values) + 1)
        return np.asarray(_linear_map(places[:-1], values.values)(places - 0.5))
    is_log = "labels" not in values.attrs and _is_geometric(values.values)
    centres = np.log(values.values) if is_log else values.values.astype(float)
    if len(centres) == 1:
        return np.asarray(centres + np.array([-0.5, 0.5]))
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    edges = (padded[1:] + padded[:-1]) / 2
    return np.asarray(np.exp(edges) if is_log else edges)


def value_scale(values: ArrayLike) -> tuple[str, dict[str, Any]]:
    """The name and options of a scale. It is logarithmic if many values would else look like 0."""
    finite = np.ma.masked_invalid(np.asarray(values, float)).compressed()
    sizes = abs(finite[finite != 0])
    if not sizes.size or np.quantile(sizes, 0.25, method="lower") > sizes.max() / 50:
        return "linear", {}
    if finite.min() > 0:
        return "log", {}
    return "symlog", {"linthresh": max(sizes.min(), sizes.max() / 10**_MOST_DECADES)}


def scale_values(axes: Axes, values: ArrayLike) -> None:
    """Give the vertical axis the scale of these values."""
    name, options = value_scale(values)
    if name != "linear":
        axes.set_yscale(name, **options)


def _is_uneven(numbers: Floats) -> bool:
    """Whether some cells would be too thin to see or to label, so that all get the same width."""
    gaps = np.diff(np.log(numbers) if _is_geometric(numbers) else numbers)
    return len(gaps) > 1 and bool(0 < gaps.min() < gaps.mean() / 3)


def _linear_map(x: ArrayLike, y: ArrayLike) -> Any:
    """It is linear between the points, and goes on beyond the ends."""
    return make_interp_spline(x, y, k=1)


def _is_geometric(numbers: Floats) -> bool:
    return bool(
        len(numbers) > 2 and np.median(numbers) < numbers.max() / 8 > 10 * numbers.min() > 0
    )
