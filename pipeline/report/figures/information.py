"""Curves and heat maps of a sweep's information and drop values."""

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from engine.errors import spelling
from pipeline.report.figures.panels import (
    COLOURS,
    add_legend,
    axis_label,
    cell_in,
    choose_axis,
    marker,
    panels,
    scale_x,
    short_axes,
    symbol,
    wrap_label,
)

_LINE_STYLES = ("-", "--", "-.", (0, (1, 1)))


def plot_information(
    results: xr.Dataset, x: str | None = None, *, hue: str | None = None, variable: str = "value"
) -> Figure:
    """The information, or another variable with one number a cell, as curves.

    Args:
        results: The results of a sweep, or a selection from them.
        x: The horizontal axis; by default p, if it varies.
        hue: The axis with a curve for each value; by default the shortest, if that is short.
        variable: What to draw.
    """
    x = choose_axis(results, x, ["p"])
    if hue:
        hue = choose_axis(results, hue, [], x)
    elif short := short_axes(results, x):
        hue = "n" if "n" in short else short[-1]
    values, label = _variable(results, variable)
    figure, each = panels(results, [x, hue] if hue else [x], axis_label(results, x), label)
    for axes, selection in each:
        here = values.sel(selection)
        for i, level in enumerate(results[hue].values if hue else [None]):
            curve = (here.sel({hue: level}) if hue else here).dropna(x)
            if curve.size:
                name = f"{symbol(hue)} = {level:g}" if hue else None
                _draw_curve(axes, x, curve, i, name)
        scale_x(axes, results[x])
        if variable == "value" and 0 < 1e4 * here.min() < here.max():
            axes.set_yscale("log")
    add_legend(figure)
    return figure


def plot_drops(drops: xr.Dataset, x: str | None = None) -> Figure:
    """The drop values of a `drops` sweep against `x`, by default lam. Bands are the brackets."""
    x = choose_axis(drops, x, ["lam"])
    figure, each = panels(drops, [x], axis_label(drops, x), "drop value of $p$", share_y=True)
    for axes, selection in each:
        for i, number in enumerate(drops["drop"].values):
            here = drops.sel({**selection, "drop": number})
            low, high = here["drop_low"].dropna(x), here["drop_high"].dropna(x)
            if low.size:
                colour = _draw_curve(axes, x, (low + high) / 2, i, f"$t_{{{number}}}$ drops")
                axes.fill_between(low[x], low, high, color=colour, alpha=0.3, linewidth=0)
        axes.set_ylim(0, 1.04)
        scale_x(axes, drops[x])
    add_legend(figure)
    return figure


def plot_heat_map(
    results: xr.Dataset,
    x: str | None = None,
    y: str | None = None,
    *,
    variable: str = "value",
    designs: xr.Dataset | None = None,
) -> Figure:
    """A variable with one number a cell over two axes, by default the longest.

    Over p and t1, the optimal first time of `designs` is drawn on top.
    """
    x = choose_axis(results, x, ["p"], y or "")
    y = choose_axis(results, y, [], x)
    values, label = _variable(results, variable)
    figure, each = panels(
        results, [x, y], axis_label(results, x), axis_label(results, y), share_y=True
    )
    drawn = [(axes, results.sel(selection)) for axes, selection in each]
    limits = {"vmin": float(values.min()), "vmax": float(values.max())} if drawn else {}
    for axes, here in drawn:
        surface = here[values.name].transpose(y, x)
        mesh = axes.pcolormesh(here[x], here[y], surface, cmap="cividis", rasterized=True, **limits)  # type: ignore[arg-type]
        scale_x(axes, results[x])
        best = cell_in(designs, here) if designs and (x, y) == ("p", "t1") else None
        if best and best["status"].dims == ("p",):
            first = best["times"].sel(visit=1) / best["t_max"]
            axes.plot(best["p"], first, ".", color=COLOURS[1], markersize=2.5, label="optimal")
            axes.legend(loc="lower left", fontsize="small", markerscale=3)
    if drawn:
        figure.colorbar(mesh, ax=[axes for axes, _ in drawn], label=wrap_label(label), aspect=30)
    return figure


def compare_with_optimum(schedule: xr.Dataset, designs: xr.Dataset) -> xr.Dataset:
    """What a schedule loses and how far it is from the optimum, on the cells that both have."""
    given, best = xr.align(schedule, designs, join="inner")
    loss = (100 * (1 - given["value"] / best["value"])).assign_attrs(
        long_name="information lost (%)"
    )
    apart = abs(given["times"] - best["times"]) / best["t_max"]
    distance = apart.max("visit").assign_attrs(long_name=r"largest error in a time / $t_{\max}$")
    return xr.Dataset({"loss": loss, "distance": distance, "status": loss.notnull().astype(int)})


def _variable(results: xr.Dataset, name: str) -> tuple[xr.DataArray, str]:
    """The variable that `name` spells, and its label."""
    values = results[spelling(name, map(str, results.data_vars), "variable")]
    return values, values.attrs.get("long_name", name)


def _draw_curve(axes: Axes, x: str, curve: xr.DataArray, index: int, label: str | None) -> str:
    """Draw a curve and return its colour. Dashes differ too, to tell curves apart in grey."""
    colour, dashes = COLOURS[index % len(COLOURS)], _LINE_STYLES[index % len(_LINE_STYLES)]
    axes.plot(curve[x], curve, c=colour, ls=dashes, marker=marker(curve.size), ms=3, label=label)
    return colour
