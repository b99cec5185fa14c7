"""Optimal times as curves, broken where they jump."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from engine.arrays import Floats
from pipeline.report.figures.approximate import approximate_cells, mark_approximate
from pipeline.report.figures.panels import (
    axis_label,
    cell_in,
    choose_axis,
    numbered,
    panels,
    scale_x,
)
from pipeline.report.figures.style import COLOURS, add_legend, marker


class Curves(NamedTuple):
    """A row of `times` for each x. A row of NaN breaks the curves at each of the `jumps`."""

    x: Floats
    times: Floats
    jumps: Floats
    half_widths: Floats  # how far on each side a jump may really lie


def plot_times(
    designs: xr.Dataset,
    x: str | None = None,
    *,
    drops: xr.Dataset | None = None,
    beside: xr.Dataset | None = None,
    beside_drops: xr.Dataset | None = None,
) -> Figure:
    """Plot the optimal times of a sweep of designs, with a curve for each count.

    When few individuals are seen, it is best to make every count at the end of the study. As the
    detection probability p rises, the times jump away from the end one by one. Each jump is called
    a drop, and is marked by a dotted line.

    Args:
        designs: The results of a `design` sweep, or a selection from them.
        x: The horizontal axis. By default it is p, unless another axis has far more values.
        drops: The results of a `drops` sweep. With them, the curves run right up to each drop.
            Without them, a drop is drawn halfway between the two values of p around it.
        beside: Other designs to draw dashed, such as those of another method.
        beside_drops: The drops of those other designs.

    Returns:
        A matplotlib figure, with a panel for each combination of the other axes. If there
        are more than 24, it shows a slice and says which.

    Raises:
        InputError: If an axis is unknown, or the selection has left too few to plot.

    Examples:
        >>> import popdesign
        >>> from pathlib import Path
        >>> text = '''
        ... kind: design
        ... grid: {n: 2, lam: 2, p: [0.5, 0.7, 0.9]}
        ... '''
        >>> _ = Path("designs.yaml").write_text(text)
        >>> designs = popdesign.run_sweep("designs.yaml", progress=False)
        >>> figure = popdesign.plot_times(designs)
        >>> figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()
        ('detection probability, $p$', 'optimal time')
    """
    x = choose_axis(designs, x, ["p"])
    designs, beside = numbered(designs, x), beside if designs[x].dtype.kind in "if" else None
    t_max_varies = "t_max" in designs.dims and designs.sizes["t_max"] > 1
    figure, each = panels(
        designs, [x], axis_label(designs, x), "optimal time", share_y=not t_max_varies
    )
    approximate = approximate_cells(designs)
    for axes, selection in each:
        here = designs.sel(selection)
        _draw(axes, curves := _curves(here, x, drops), marker(designs.sizes[x]))
        times = here["times"].transpose("visit", x)
        mark_approximate(axes, here[x], times, approximate.sel(selection))
        jumps = curves.jumps
        if "times_compared" in here:
            compared = here["times_compared"].transpose(x, "visit").values
            _draw_dashed(axes, here[x].values, compared, "compared")
        if beside and (other := cell_in(beside, here)):
            dashed = _curves(other, x, beside_drops)
            jumps = np.concatenate([jumps, dashed.jumps])
            _draw_dashed(axes, dashed.x, dashed.times, beside.attrs.get("method", "beside"))
        axes.set_ylim(0, 1.06 * float((here if t_max_varies else designs)["t_max"].max()))
        scale_x(axes, designs[x])
        if x == "p" and jumps.size:
            _zoom_on_drops(axes, curves, jumps.min())
    add_legend(figure)
    return figure


def _draw(axes: Axes, curves: Curves, mark: str) -> None:
    visits = curves.times.shape[1]
    for i in range(visits):
        # Earlier times are wider and underneath, so that tied ones all show.
        width = 1.2 + 1.1 * (visits - 1 - i) / max(visits - 1, 1) ** 0.6
        style = {"color": COLOURS[i % len(COLOURS)], "linewidth": width, "markersize": 1.5 + width}
        label = f"$t_{{{i + 1}}}$" if i < len(COLOURS) else None
        axes.plot(
            curves.x, curves.times[:, i], marker=mark, solid_capstyle="butt", label=label, **style
        )
    for jump, half_width in zip(curves.jumps, curves.half_widths, strict=True):
        if half_width > 0.005:
            axes.axvspan(
                jump - half_width, jump + half_width, color="0.92", zorder=0, label="somewhere here"
            )
        axes.axvline(jump, color="0.3", linestyle=":", linewidth=1, label="drop")


def _draw_dashed(axes: Axes, x: Floats, times: Floats, label: str) -> None:
    axes.plot(x, times, "k--", linewidth=0.9, label=[label] * times.shape[1])


def _zoom_on_drops(axes: Axes, curves: Curves, first_jump: float) -> None:
    """Leave out the range of p in which every count is at t_max, since it can be most of it."""
    span = curves.x[-1] - first_jump
    start = first_jump - span / 4
    if start > curves.x[0] and span > 0 and np.ptp(curves.times[0]) == 0 and len(curves.x) > 50:
        axes.set_xlim(start, curves.x[-1] + span / 30)
        axes.locator_params(axis="x", nbins=4)


def _curves(here: xr.Dataset, x: str, drops: xr.Dataset | None) -> Curves:
    """The times of one panel. They jump wherever the number of counts at t_max changes with p."""
    positions, times = here[x].values.astype(float), here["times"].transpose(x, "visit").values
    t_max = np.broadcast_to(here["t_max"].values, positions.shape)
    if x == "p" and drops and (found := cell_in(drops, here)):
        for end in ("low", "high"):
            positions = np.concatenate([positions, found[f"drop_{end}"].values])
            at_drops = found[f"times_{end}"].reindex(visit=here["visit"])
            times = np.concatenate([times, at_drops.values])
        t_max = np.full(len(positions), t_max[0])
    known = np.flatnonzero(~np.isnan(times[:, 0]))
    order = known[np.argsort(positions[known])]
    positions, times, t_max = positions[order], times[order], t_max[order]
    times = times[:, ~np.isnan(times).all(axis=0)]
    at_end = np.isclose(times, t_max[:, None], rtol=1e-9, atol=0).sum(axis=1)
    after = np.flatnonzero(np.diff(at_end) * (x == "p")) + 1
    jumps = (positions[after - 1] + positions[after]) / 2
    return Curves(
        np.insert(positions, after, jumps),
        np.insert(times, after, np.nan, axis=0),
        jumps,
        positions[after] - jumps,
    )
