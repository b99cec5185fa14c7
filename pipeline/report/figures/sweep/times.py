"""Optimal times as curves, broken where they jump."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from popdesign.engine.arrays import Floats
from popdesign.pipeline.report.figures.style import COLOURS, add_legend, markers
from popdesign.pipeline.report.figures.sweep.curves import in_grid, mark_approximate, panels_along
from popdesign.pipeline.report.figures.sweep.panels import cell_in, choose_axis, numbered
from popdesign.pipeline.report.jumps import jumps
from popdesign.pipeline.store.layout import Status

_ENDS = ("low", "high")
_MOST_MARKED_JUMPS = 10  # the marks of more would hide the curves


class Curves(NamedTuple):
    """Each visit's x and times, with NaN at the breaks; and the x on each side of each jump."""

    lines: list[tuple[Floats, Floats]]
    brackets: Floats


def plot_times(
    designs: xr.Dataset,
    x: str | None = None,
    *,
    drops: xr.Dataset | None = None,
    beside: xr.Dataset | None = None,
    beside_drops: xr.Dataset | None = None,
) -> Figure:
    """Plot the optimal times of a sweep of designs, with a curve for each count.

    A curve is broken wherever its time jumps. A dotted line marks the jump, in a grey band that
    spans the two cells around it. A change that is over within one step of the grid is taken for a
    jump. Failed and pending cells break the curves too, and are marked at the foot of the panel.

    When few individuals are seen, it is best to make every count at the end of the study. As the
    detection probability p rises, the times jump away from the end one by one. Those jumps are
    called drops.

    Args:
        designs: The results of a `design` sweep, or a selection from them.
        x: The horizontal axis. By default it is p, unless another axis has far more values.
        drops: The results of a `drops` sweep. With them, the curves run right up to each drop.
        beside: Other designs to draw dashed, such as those of another method.
        beside_drops: The drops of those other designs.

    Returns:
        A matplotlib figure, with a panel for each combination of the other axes. If there
        are more than 24, it shows a slice and says which.

    Raises:
        InputError: If an axis is unknown, or the selection has left too few to plot.

    Examples:
        >>> import popdesign
        >>> sweep = {"kind": "design", "grid": {"n": 2, "lam": 2, "p": [0.5, 0.7, 0.9]}}
        >>> designs = popdesign.run_sweep(sweep, name="designs", progress=False)
        >>> figure = popdesign.plot_times(designs)
        >>> figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()
        ('detection probability, $p$', 'optimal time')
    """
    x = choose_axis(designs, x, ["p"])
    designs, beside = numbered(designs, x), beside if designs[x].dtype.kind in "if" else None
    t_max_varies = "t_max" in designs.dims and designs.sizes["t_max"] > 1
    figure, each = panels_along(designs, [x], "optimal time", share_y=not t_max_varies)
    for axes, here in each:
        _draw(axes, curves := _curves(here, x, drops))
        mark_approximate(axes, here[x], here["times"].transpose("visit", x), here["approximate"])
        brackets = curves.brackets
        if "times_compared" in here:
            compared = in_grid(here)["times_compared"].transpose("visit", x)
            _draw_dashed(axes, [(compared[x].values, row) for row in compared.values], "compared")
        if beside and (other := cell_in(beside, here)):
            dashed = _curves(other, x, beside_drops)
            brackets = np.concatenate([brackets, dashed.brackets])
            _draw_dashed(axes, dashed.lines, beside.attrs.get("method", "beside"))
        axes.set_ylim(0, 1.06 * float((here if t_max_varies else designs)["t_max"].max()))
        if x == "p" and brackets.size and (in_grid(here)["status"] == Status.DONE).all():
            _zoom_on_drops(axes, curves, brackets.min())
    add_legend(figure)
    return figure


def _draw(axes: Axes, curves: Curves) -> None:
    visits = len(curves.lines)
    for i, (x, times) in enumerate(curves.lines):
        # Earlier times are wider and underneath, so that tied ones all show.
        width = 1.2 + 1.1 * (visits - 1 - i) / max(visits - 1, 1) ** 0.6
        style = {"color": COLOURS[i % len(COLOURS)], "linewidth": width, "markersize": 1.5 + width}
        label = f"$t_{{{i + 1}}}$" if i < len(COLOURS) else None
        axes.plot(x, times, solid_capstyle="butt", label=label, **style, **markers(times))
    for low, high in curves.brackets if len(curves.brackets) <= _MOST_MARKED_JUMPS else ():
        axes.axvline((low + high) / 2, color="0.3", linestyle=":", linewidth=1, label="jump")
        if high - low > 0.0101 * np.ptp(curves.lines[0][0]):
            axes.axvspan(low, high, color="0.92", zorder=0, label="interval of the jump")


def _draw_dashed(axes: Axes, lines: list[tuple[Floats, Floats]], label: str) -> None:
    for x, times in lines:
        axes.plot(x, times, "k--", linewidth=0.9, label=label)


def _zoom_on_drops(axes: Axes, curves: Curves, first_jump: float) -> None:
    """Leave out the range of p in which every count is at t_max, since it can be most of it."""
    x = curves.lines[0][0]
    span = x[-1] - first_jump
    start = first_jump - span / 4
    before = np.concatenate([times[at < start] for at, times in curves.lines])
    if before.size and np.ptp(before) == 0 and span > 0 and len(x) > 50:
        axes.set_xlim(start, x[-1] + span / 30)
        axes.locator_params(axis="x", nbins=4)


def _curves(here: xr.Dataset, x: str, drops: xr.Dataset | None) -> Curves:
    cells = in_grid(here)[["times", "status"]].transpose(x, "visit")
    if x == "p" and drops and (found := cell_in(drops, here)):
        cells = _with_drops(cells, found)
    cells = cells.sortby(x).dropna("visit", how="all", subset=["times"])
    positions, has_jumped = cells[x].values.astype(float), jumps(cells, x).values
    done, lines = positions[cells["status"].values == Status.DONE], []
    for times, is_after in zip(cells["times"].values.T, has_jumped.T, strict=True):
        after = np.flatnonzero(is_after)
        middles = (positions[after - 1] + positions[after]) / 2
        lines.append((np.insert(positions, after, middles), np.insert(times, after, np.nan)))
    ends = positions[has_jumped.any(axis=1)]
    return Curves(lines, np.column_stack([done[done.searchsorted(ends) - 1], ends]))


def _with_drops(cells: xr.Dataset, drops: xr.Dataset) -> xr.Dataset:
    """Add the designs just below and just above each drop."""
    p = np.concatenate([drops[f"drop_{end}"] for end in _ENDS])
    times = np.concatenate([drops[f"times_{end}"].reindex(visit=cells["visit"]) for end in _ENDS])
    variables = {"times": (("p", "visit"), times), "status": ("p", np.full(len(p), Status.DONE))}
    more = xr.Dataset(variables, {"p": p}).isel(p=np.isfinite(p))
    return xr.concat([cells, more], "p", coords="minimal", compat="override").drop_duplicates("p")
