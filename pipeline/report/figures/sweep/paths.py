"""Populations over time, and schedules along a time line."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from popdesign.engine.arrays import Floats
from popdesign.engine.simulation.paths import Simulation
from popdesign.pipeline.report.figures import style
from popdesign.pipeline.report.figures.style import COLOURS
from popdesign.pipeline.report.figures.sweep.curves import approximate_cells, mark_approximate
from popdesign.pipeline.report.figures.sweep.panels import panels, title_of
from popdesign.pipeline.report.figures.sweep.slices import selections
from popdesign.pipeline.store.layout import Status

_MOST_PATHS = 12  # more would be hard to tell apart


def plot_paths(
    simulation: Simulation, crowd: Simulation | None = None, *, steps: bool = False
) -> Figure:
    """Plot simulated counts over time.

    Up to twelve paths are drawn, over a band that spans two standard deviations on each side of the
    mean count.

    Args:
        simulation: The paths to draw, from `simulate`.
        crowd: A larger simulation, from which to take the mean and the band. By default they come
            from `simulation`.
        steps: Draw each path as a step function, and not with straight lines between counts.

    Returns:
        A matplotlib figure.

    Examples:
        >>> import popdesign
        >>> model = popdesign.Linear(lam=2, mu=1)
        >>> paths = popdesign.simulate(model, [0, 0.5, 1], x0=10, paths=5, seed=1)
        >>> figure = popdesign.plot_paths(paths)
        >>> [entry.get_text() for entry in figure.legends[0].texts]
        ['± 2 s.d.', 'mean', 'simulated']
    """
    figure, axes = style.single_panel("time", "count")
    crowd = crowd or simulation
    _draw_mean(axes, crowd.times, crowd.counts.mean(axis=0), crowd.counts.std(axis=0))
    shown = simulation.counts[:_MOST_PATHS]
    marker = "o" if len(shown) == 1 and not steps and len(simulation.times) <= 60 else None
    for line in axes.plot(simulation.times, shown.T, c="0.15", lw=0.9, marker=marker, ms=3):
        line.set(alpha=len(shown) ** -0.4, ds="steps-post" if steps else None, label="simulated")
    style.add_legend(figure)
    return figure


def plot_summaries(results: xr.Dataset) -> Figure:
    """Plot the mean of a sweep's simulated counts over time.

    A band spans two standard deviations on each side of the mean.

    Args:
        results: The results of a `simulate` sweep, or a selection from them.

    Returns:
        A matplotlib figure, with a panel for each cell, up to 24.

    Examples:
        >>> import popdesign
        >>> sweep = {"kind": "simulate", "paths": 20, "grid": {"n": 5, "lam": [1, 2]}}
        >>> results = popdesign.run_sweep(sweep, name="paths", progress=False)
        >>> figure = popdesign.plot_summaries(results)
        >>> len(figure.axes), figure.get_supylabel()
        (2, 'count')
    """
    figure, each = panels(results, [], "time", "count")
    for axes, selection in each:
        here = results.sel(selection).dropna("visit", subset=["times"])
        _draw_mean(axes, here["times"].values, here["count_mean"].values, here["count_sd"].values)
    style.add_legend(figure)
    return figure


def plot_schedules(designs: xr.Dataset) -> Figure:
    """Plot the optimal times of a few designs, each along its own time line.

    If the sweep compared them with another schedule, its times are drawn as crosses. A number
    says how many counts share a time.

    Args:
        designs: The results of a `design` sweep, or a selection from them.

    Returns:
        A matplotlib figure.

    Examples:
        >>> import popdesign
        >>> sweep = {"kind": "design", "grid": {"n": 2, "lam": 2, "p": 0.9}}
        >>> designs = popdesign.run_sweep(sweep, name="schedules", progress=False)
        >>> figure = popdesign.plot_schedules(designs)
        >>> figure.axes[0].lines[0].get_xdata().round(1).tolist()
        [0.5, 1.0]
    """
    cells, approximate = selections(designs, Status.DONE, Status.FAILED), approximate_cells(designs)
    figure, axes = style.single_panel("time", "", height=1.1 + 0.4 * len(cells))
    for row, selection in enumerate(cells):
        here = designs.sel(selection)
        axes.hlines(row, 0, here["t_max"].item(), color="0.8", zorder=0)
        if here["status"] == Status.FAILED:
            axes.text(0, row, "failed", color=style.FAILED_COLOUR, va="bottom")
            continue
        times = here["times"].dropna("visit").values
        _, first, repeats = np.unique((times / here["t_max"].item()).round(3), True, False, True)
        for time, count in zip(times[first[repeats > 1]], repeats[repeats > 1], strict=True):
            axes.annotate(
                f"×{count}", (time, row), (4, 3), textcoords="offset points", size="small"
            )
        rows = np.full(here.sizes["visit"], row)
        axes.plot(here["times"], rows, "o", color=COLOURS[0], label="optimal")
        mark_approximate(axes, here["times"], rows, approximate.sel(selection))
        if "times_compared" in here:
            axes.plot(here["times_compared"], rows, "x", color=COLOURS[1], label="compared")
    axes.set_yticks(range(len(cells)), [title_of(designs, selection) for selection in cells])
    axes.set_ylim(len(cells) - 0.5, -0.5)
    style.add_legend(figure)
    return figure


def _draw_mean(axes: Axes, times: Floats, mean: Floats, deviation: Floats) -> None:
    low, high = (mean - 2 * deviation).clip(0), mean + 2 * deviation
    style.draw_band(axes, times, low, high, 0.2, "± 2 s.d.")
    axes.plot(times, mean, color=COLOURS[0], label="mean")
