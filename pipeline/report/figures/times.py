"""Optimal times as curves, broken where they jump."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from engine.arrays import Floats
from pipeline.report.figures.panels import (
    COLOURS,
    add_legend,
    axis_label,
    cell_in,
    choose_axis,
    marker,
    panels,
    scale_x,
)


class Curves(NamedTuple):
    """A row of `times` for each x, with a row of NaN at each of the `jumps`."""

    x: Floats
    times: Floats
    jumps: Floats
    doubts: Floats  # how far on each side a jump may really lie


def plot_times(
    designs: xr.Dataset,
    x: str | None = None,
    *,
    drops: xr.Dataset | None = None,
    beside: xr.Dataset | None = None,
    beside_drops: xr.Dataset | None = None,
) -> Figure:
    """The optimal times, with a dotted line at each drop and a panel for each other value.

    Args:
        designs: The results of a `design` sweep, or a selection from them.
        x: The horizontal axis; by default p, if it varies.
        drops: The results of a `drops` sweep. With them, the curves run right up to each drop;
            without, a drop is placed between the two values of p that show it.
        beside: Other designs to draw dashed, such as those of another method.
        beside_drops: Their drops.
    """
    x = choose_axis(designs, x, ["p"])
    in_units = "t_max" in designs.dims and designs.sizes["t_max"] > 1
    figure, each = panels(
        designs, [x], axis_label(designs, x), "optimal time", share_y=not in_units
    )
    for axes, selection in each:
        here = designs.sel(selection)
        _draw(axes, curves := _curves(here, x, drops), marker(designs.sizes[x]))
        jumps = curves.jumps
        if "times_compared" in here:
            compared = here["times_compared"].transpose(x, "visit").values
            axes.plot(
                here[x], compared, "k--", linewidth=0.9, label=["compared"] * compared.shape[1]
            )
        if beside is not None and (other := cell_in(beside, here)) is not None:
            dashed = _curves(other, x, beside_drops)
            jumps = np.concatenate([jumps, dashed.jumps])
            label = beside.attrs.get("method", "beside")
            axes.plot(
                dashed.x, dashed.times, "k--", linewidth=0.9, label=[label] * dashed.times.shape[1]
            )
        axes.set_ylim(
            0, 1.06 * float(designs["t_max"].max() if not in_units else here["t_max"].max())
        )
        scale_x(axes, designs[x])
        if x == "p" and jumps.size:
            _skip_the_flat_start(axes, curves, jumps.min())
    add_legend(figure)
    return figure


def _draw(axes: Axes, curves: Curves, mark: str | None) -> None:
    visits = curves.times.shape[1]
    for i in range(visits):
        # Earlier times are wider and underneath, so that tied ones all show.
        width = 1.2 + 1.1 * (visits - 1 - i) / max(visits - 1, 1) ** 0.6
        style = {"color": COLOURS[i % len(COLOURS)], "linewidth": width, "markersize": 1.5 + width}
        label = f"$t_{{{i + 1}}}$" if i < len(COLOURS) else None
        axes.plot(
            curves.x, curves.times[:, i], marker=mark, solid_capstyle="butt", label=label, **style
        )
    for jump, doubt in zip(curves.jumps, curves.doubts, strict=True):
        if doubt > 0.005:
            axes.axvspan(jump - doubt, jump + doubt, color="0.92", zorder=0, label="somewhere here")
        axes.axvline(jump, color="0.3", linestyle=":", linewidth=1, label="drop")


def _skip_the_flat_start(axes: Axes, curves: Curves, first_jump: float) -> None:
    """Below the first drop every count is at t_max, and the drops can all lie close to p = 1."""
    span = curves.x[-1] - first_jump
    start = first_jump - span / 4
    if start > curves.x[0] and span > 0 and np.ptp(curves.times[0]) == 0 and len(curves.x) > 50:
        axes.set_xlim(start, curves.x[-1] + span / 30)
        axes.locator_params(axis="x", nbins=4)


def _curves(here: xr.Dataset, x: str, drops: xr.Dataset | None) -> Curves:
    places, times = here[x].values.astype(float), here["times"].transpose(x, "visit").values
    t_max = np.broadcast_to(here["t_max"].values, places.shape)
    if x == "p" and drops is not None and (found := cell_in(drops, here)) is not None:
        for end in ("low", "high"):
            places = np.concatenate([places, found[f"drop_{end}"].values])
            times = np.concatenate(
                [times, found[f"times_{end}"].reindex(visit=here["visit"]).values]
            )
        t_max = np.full(len(places), t_max[0])
    known = np.flatnonzero(~np.isnan(times[:, 0]))
    order = known[np.argsort(places[known])]
    places, times, t_max = places[order], times[order], t_max[order]
    times = times[:, ~np.isnan(times).all(axis=0)]
    at_end = np.isclose(times, t_max[:, None], rtol=1e-9, atol=0).sum(axis=1)
    after = np.flatnonzero(np.diff(at_end) * (x == "p")) + 1
    jumps = (places[after - 1] + places[after]) / 2
    return Curves(
        np.insert(places, after, jumps),
        np.insert(times, after, np.nan, axis=0),
        jumps,
        places[after] - jumps,
    )
