"""Curves and heat maps of a sweep's information and drop values."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, Normalize, SymLogNorm
from matplotlib.figure import Figure

from popdesign.engine.arrays import Floats
from popdesign.engine.design.criteria import CRITERIA
from popdesign.engine.errors import spelling
from popdesign.pipeline.report.figures.style import COLOURS, FAILED_COLOUR, add_legend, markers
from popdesign.pipeline.report.figures.sweep import curves
from popdesign.pipeline.report.figures.sweep.panels import (
    axis_label,
    cell_in,
    choose_axis,
    equation,
    numbered,
    panels,
    short_axes,
    wrap_label,
)
from popdesign.pipeline.store.layout import Status
from popdesign.sweeps.kinds.codes import APPROXIMATE_CODES, method_variable
from popdesign.sweeps.kinds.information import CriterionKind

_LINE_STYLES = ("-", "--", "-.", (0, (1, 1)))
_NORMS: dict[str, type[Normalize]] = {"linear": Normalize, "log": LogNorm, "symlog": SymLogNorm}


def plot_information(
    results: xr.Dataset, x: str | None = None, *, hue: str | None = None, variable: str = "value"
) -> Figure:
    """Plot the Fisher information in a sweep's results, or another variable, as curves.

    The scale is logarithmic if the values span orders of magnitude. A curve is broken at a failed
    or pending cell, which is marked at the foot of its panel.

    Args:
        results: The results of a sweep, or a selection from them.
        x: The horizontal axis. By default it is p, unless another axis has far more values.
        hue: The axis that gets a curve for each value. By default it has text labels, or is n, or
            else is the shortest that varies, provided that it has at most eight values.
        variable: The variable to draw. One such as 'standard_error' gets a panel for each
            parameter.

    Returns:
        A matplotlib figure, with a panel for each combination of the other axes. If there
        are more than 24, it shows a slice and says which.

    Raises:
        InputError: If an axis or the variable is unknown, or the selection has left too few axes.

    Examples:
        >>> import popdesign
        >>> grid = {"n": 2, "lam": [1, 2], "p": [0.5, 0.7, 0.9]}
        >>> sweep = {"kind": "fisher", "schedule": "equal", "grid": grid}
        >>> results = popdesign.run_sweep(sweep, name="curves", progress=False)
        >>> figure = popdesign.plot_information(results, "p", hue="lam")
        >>> [curve.get_xdata().tolist() for curve in figure.axes[0].lines]
        [[0.5, 0.7, 0.9], [0.5, 0.7, 0.9]]
    """
    # The values of different criteria are not on one scale.
    apart = "criterion" if variable == "value" and x is None else ""
    x = choose_axis(results, x, ["p"], apart)
    if hue:
        hue = choose_axis(results, hue, [], x)
    elif short := [n for n in short_axes(results, x) if (n, variable) != ("criterion", "value")]:
        hue = max(reversed(short), key=lambda n: (results[n].dtype.kind not in "if", n == "n"))
    name, label, facets = _variable(results, variable)
    drawn = [x, hue] if hue else [x]
    figure, each = curves.panels_along(numbered(results, x), drawn, label, *facets)
    for axes, here in each:
        curves.mark_approximate(axes, *xr.broadcast(here[x], here[name], here["approximate"]))
        for i, level in enumerate(results[hue].values if hue else [None]):
            curve = curves.in_grid(here.sel({hue: level} if hue else {}))[name]
            _draw_curve(axes, curve, i, equation(hue, level) if hue else None)
        curves.scale_values(axes, here[name])
    add_legend(figure)
    return figure


def plot_drops(drops: xr.Dataset, x: str | None = None) -> Figure:
    """Plot drop values, with a curve for each count.

    A count's drop value is the detection probability above which its optimal time leaves the end of
    the study. A band shows the interval that is known to contain it.

    Args:
        drops: The results of a `drops` sweep, or a selection from them.
        x: The horizontal axis. By default it is lam, unless another axis has far more values.

    Returns:
        A matplotlib figure, with a panel for each combination of the other axes. If there
        are more than 24, it shows a slice and says which.

    Raises:
        InputError: If an axis is unknown, or the selection has left too few to plot.

    Examples:
        >>> import popdesign
        >>> sweep = {"kind": "drops", "width": 0.01, "grid": {"n": 2, "lam": [2, 3]}}
        >>> drops = popdesign.run_sweep(sweep, name="drops", progress=False)
        >>> figure = popdesign.plot_drops(drops)
        >>> figure.axes[0].lines[0].get_ydata().round(1).tolist()
        [0.6, 0.3]
    """
    drops = numbered(drops, x := choose_axis(drops, x, ["lam"]))
    figure, each = curves.panels_along(drops, [x], "drop value of $p$", share_y=True)
    for axes, here in each:
        for i, number in enumerate(drops["drop_number"].values):
            own = curves.in_grid(here.sel(drop_number=number))
            low, high = own["drop_low"], own["drop_high"]
            colour = _draw_curve(axes, middle := (low + high) / 2, i, f"$t_{{{number}}}$ drops")
            axes.fill_between(own[x], low, high, color=colour, alpha=0.3, linewidth=0)
            curves.mark_approximate(axes, own[x], middle, own["approximate"])
        axes.set_ylim(0, 1.04)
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
    """Plot the Fisher information in a sweep's results, or another variable, over two axes.

    All panels share one colour scale, which is logarithmic if the values span orders of magnitude.
    Failed, pending and infinite cells have colours of their own.

    Args:
        results: The results of a sweep, or a selection from them.
        x: The horizontal axis. By default it is p, unless another axis has far more values.
        y: The vertical axis. By default it is the longest of the others.
        variable: The variable to draw. One such as 'standard_error' gets a panel for each
            parameter.
        designs: The results of a `design` sweep. If the axes are p and t1, the optimal first times
            are drawn on top.

    Returns:
        A matplotlib figure, with a panel for each combination of the other axes. If there
        are more than 24, it shows a slice and says which.

    Raises:
        InputError: If an axis or the variable is unknown, or the selection has left too few axes.

    Examples:
        >>> import popdesign
        >>> grid = {"n": 2, "lam": 2, "p": [0.5, 0.9], "t1": [0.2, 0.5, 0.8]}
        >>> sweep = {"kind": "fisher", "grid": grid}
        >>> results = popdesign.run_sweep(sweep, name="surface", progress=False)
        >>> figure = popdesign.plot_heat_map(results, "p", "t1")
        >>> figure.axes[0].collections[0].get_array().shape
        (3, 2)
    """
    x = choose_axis(results, x, ["p"], y or "")
    y = choose_axis(results, y, [], x)
    results = numbered(results, x, y)
    name, label, facets = _variable(results, variable)
    labels = axis_label(results, x), axis_label(results, y)
    figure, each = panels(results, [x, y], *labels, *facets, share_y=True)
    drawn, approximate = list(each), curves.approximate_cells(results).broadcast_like(results[name])
    shown = np.ma.masked_invalid([results[name].sel(selection).values for _, selection in drawn])
    scale, options = curves.value_scale(shown.filled(np.nan))
    limits = {"vmin": shown.min(), "vmax": shown.max()} if shown.count() else {}
    norm = _NORMS[scale](**options, **limits)
    edges = [curves.cell_edges(results[n]) for n in (x, y)]
    for axes, selection in drawn:
        here = results.sel(selection)
        surface, status = (here[one].transpose(y, x).values for one in (name, "status"))
        mesh = axes.pcolormesh(*edges, surface, cmap="viridis", norm=norm, rasterized=True)
        _cover_missing(axes, edges, status, surface)
        curves.mark_approximate(axes, *xr.broadcast(here[x], here[y], approximate.sel(selection)))
        curves.scale_axis(axes, results[x], has_cells=True)
        curves.scale_axis(axes, results[y], "y", has_cells=True)
        best = cell_in(designs, here) if designs and (x, y) == ("p", "t1") else None
        if best and best["status"].dims == ("p",):
            first = best["times"].sel(visit=1) / best["t_max"]
            style = {"markerfacecolor": "white", "markeredgecolor": "black", "markeredgewidth": 0.4}
            axes.plot(best["p"], first, "o", markersize=3, label="optimal", **style)  # type: ignore[arg-type]
    if drawn:
        figure.colorbar(mesh, ax=[axes for axes, _ in drawn], label=wrap_label(label), aspect=30)
        # The colour bar and any text labels must not squeeze the panels under their titles.
        names = drawn[0][0].get_yticklabels() if "labels" in results[y].attrs else []
        widest = max((text.get_window_extent().width for text in names), default=0)
        figure.set_figwidth(figure.get_figwidth() + 0.5 + widest / figure.dpi)
    add_legend(figure)
    return figure


def compare_with_optimum(
    schedule: xr.Dataset, designs: xr.Dataset, kind: CriterionKind
) -> xr.Dataset:
    """What a schedule loses and how far it is from the optimum, on the cells that both have.

    The loss is in efficiency, which is in proportion to the information under every criterion.
    """
    given, best = xr.align(schedule, designs, join="inner")
    criterion = given.get("criterion", xr.DataArray(kind.criterion))
    judged = given["matrix"].notnull().any("column").sum("row") if "matrix" in given else 1
    power = xr.apply_ufunc(
        lambda name, unknowns: CRITERIA[name].power(max(unknowns, 1)),
        *(criterion, len(kind.interest) or judged),
        vectorize=True,
    )
    loss = 100 * (1 - (given["value"] / best["value"]) ** (1 / power))
    loss = loss.assign_attrs(long_name="information lost (%)")
    apart = abs(given["times"] - best["times"]) / best["t_max"]
    distance = apart.max("visit").assign_attrs(long_name=r"largest error in a time / $t_{\max}$")
    # A comparison is approximate if either side is.
    name = method_variable(best.coords)
    method = best[name].where(best[name].isin(APPROXIMATE_CODES), given[name])
    status = best["status"].where(given["status"] == Status.DONE, given["status"])
    method = method.where(loss.notnull())
    return xr.Dataset({"loss": loss, "distance": distance, "status": status, name: method})


def _variable(results: xr.Dataset, word: str) -> tuple[str, str, list[str]]:
    """The variable that a word spells, its label, and its dimensions that are no axes."""
    values = results[name := spelling(word, map(str, results.data_vars), "variable")]
    inner = [str(dimension) for dimension in values.dims if dimension not in results["status"].dims]
    return name, values.attrs.get("long_name", word), inner


def _cover_missing(axes: Axes, edges: list[Floats], status: np.ndarray, values: Floats) -> None:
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


def _draw_curve(axes: Axes, curve: xr.DataArray, index: int, label: str | None) -> str:
    """Draw a curve and return its colour. Dashes differ too, to tell curves apart in grey."""
    colour, dashes = COLOURS[index % len(COLOURS)], _LINE_STYLES[index % len(_LINE_STYLES)]
    x, y = curve[curve.dims[0]], curve.values
    if curve.notnull().any():
        dashes = "none" if "labels" in x.attrs else dashes
        axes.plot(x, y, c=colour, ls=dashes, ms=3, label=label, **markers(y))
        curves.mark_infinite(axes, x, y, colour)
    return colour
