"""Panels along an axis of a sweep: their scales, and marks for what a curve cannot show."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from numpy.typing import ArrayLike
from scipy.interpolate import make_interp_spline

from popdesign.engine.arrays import Floats
from popdesign.pipeline.report.figures.style import FAILED_COLOUR
from popdesign.pipeline.report.figures.sweep.panels import axis_label, panels, tick_label
from popdesign.pipeline.store.layout import Status
from popdesign.sweeps.kinds.codes import APPROXIMATE_CODES, method_variable

RING_LABEL = "approximate"
_MOST_TICKED_CELLS = 5  # whose labels fit side by side
_MOST_TICKS = 12  # that fit when they stand upright
_MOST_DECADES = 12  # below that, a value beside a zero is rounding
# Each has its own height above the axis, as a share of the panel's, so that none hides another.
_MARKS = {Status.FAILED: ("x", FAILED_COLOUR, 0.0), Status.PENDING: ("|", "0.5", 0.04)}


def panels_along(
    results: xr.Dataset, drawn: Sequence[str], y_label: str, *facets: str, share_y: bool = False
) -> tuple[Figure, Iterator[tuple[Axes, xr.Dataset]]]:
    """Panels along the first of the axes `drawn`, if any, each with its results.

    Once a panel is drawn, its failed and pending cells are marked.
    """
    x_label = axis_label(results, drawn[0]) if drawn else ""
    figure, each = panels(results, drawn, x_label, y_label, *facets, share_y=share_y)
    results = results.assign(approximate=approximate_cells(results))

    def in_turn() -> Iterator[tuple[Axes, xr.Dataset]]:
        for axes, selection in each:
            if drawn:
                scale_axis(axes, results[drawn[0]])
            yield axes, (here := results.sel(selection))
            if drawn:
                _mark_missing(axes, here["status"], drawn[0])

    return figure, in_turn()


def in_grid(results: xr.Dataset) -> xr.Dataset:
    """The cells of one curve that the sweep has."""
    [x] = results["status"].dims
    return results.isel({x: (results["status"] != Status.OUTSIDE_GRID).values})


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
        functions = make_interp_spline(numbers, places, 1), make_interp_spline(places, numbers, 1)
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
        return np.asarray(make_interp_spline(places[:-1], values.values, 1)(places - 0.5))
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


def _is_geometric(numbers: Floats) -> bool:
    return bool(
        len(numbers) > 2 and np.median(numbers) < numbers.max() / 8 > 10 * numbers.min() > 0
    )


def _mark_missing(axes: Axes, status: xr.DataArray, x: str) -> None:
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


def _mark(
    axes: Axes, x: Floats, height: float, marker: str, colour: str, label: str | None
) -> None:
    if len(x):
        style: dict[str, Any] = {"ls": "", "ms": 6, "clip_on": False, "scaley": False}
        style["transform"] = axes.get_xaxis_transform()
        axes.plot(x, [height] * len(x), marker=marker, c=colour, label=label, **style)


def approximate_cells(results: xr.Dataset) -> xr.DataArray:
    """The approximate cells, if any other is exact. Select a panel from this, and not before."""
    if (name := method_variable(results.coords)) not in results.data_vars:
        return xr.zeros_like(results["status"], bool)
    approximate = np.isin(methods := results[name], APPROXIMATE_CODES)
    return methods.copy(data=approximate & (~approximate & ~np.isnan(methods.values)).any())


def mark_approximate(axes: Axes, x: ArrayLike, y: ArrayLike, where: ArrayLike) -> None:
    """Ring the points `where` says. The three arrays are broadcast against each other."""
    xs, ys, marked = np.broadcast_arrays(x, y, where)
    marked = marked & np.isfinite(ys)
    if marked.any():
        # The white edge keeps a ring visible on a heat map.
        halo = [withStroke(linewidth=2.2, foreground="white")]
        style = {"facecolors": "none", "edgecolors": "black", "linewidths": 0.9, "zorder": 1.9}
        size = 70 if marked.sum() <= 60 else 18
        axes.scatter(xs[marked], ys[marked], size, path_effects=halo, label=RING_LABEL, **style)  # type: ignore[arg-type]
