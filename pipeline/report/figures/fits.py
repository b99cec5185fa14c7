"""Figures of a fit: the data in its band, confidence regions, the posterior, and a forecast."""

import itertools
from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from engine import Fit, Forecast, InputError, Posterior, Region, Series, simulate
from engine.arrays import Floats
from engine.inference.uncertainty.forecasts import summarise
from engine.simulation.paths import suitable_method
from pipeline.report.figures.panels import COLOURS, add_legend, literal, lone_panel, symbol

_MOST_SERIES, _BAND_PATHS = 6, 1000
_FANS = ((0.025, 0.975, 0.15), (0.1, 0.9, 0.25), (0.25, 0.75, 0.4))


def plot_fit(result: Fit, time_label: str = "time") -> Figure:
    """The counts, in the band of counts that the fitted model gives from the first of them."""
    shown = [series for series in result.data if np.ptp(series.times) > 0][:_MOST_SERIES]
    columns, rows = min(len(shown), 3), -(-len(shown) // 3)
    figure = Figure(figsize=(3.2 + 3.2 * columns, 1 + 2.7 * rows), layout="constrained")
    if len(shown) < len(result.data):
        figure.suptitle(f"{len(shown)} of {len(result.data):,} series", fontsize="medium")
    for i, series in enumerate(shown):
        axes = figure.add_subplot(rows, columns, i + 1, xlabel=literal(time_label), ylabel="count")
        axes.spines[["top", "right"]].set_visible(False)
        axes.set_title(literal(series.name), fontsize="medium")
        _draw_counts(axes, series)
        try:
            _draw_fan(axes, _fitted_band(result, series))
        except InputError:
            axes.text(
                0.03, 0.9, "no band: these paths cannot be simulated", transform=axes.transAxes
            )
    add_legend(figure)
    return figure


def plot_forecast(
    result: Fit, prediction: Forecast, series: int = 0, time_label: str = "time"
) -> Figure:
    """A fan chart of the population's size, after the counts of that series."""
    figure, axes = lone_panel(literal(time_label), "population size")
    _draw_counts(axes, result.data[series])
    _draw_fan(axes, prediction)
    add_legend(figure)
    return figure


def plot_region(result: Fit, region: Region) -> Figure:
    """For each pair of unknowns: the shadow of the likelihood-ratio region, and of the ellipse."""
    from scipy.special import chdtri

    centre = np.array(list(result.estimates.values()))
    radius = np.sqrt(chdtri(len(centre), 1 - region.level))
    circle = radius * np.array([f(np.linspace(0, 2 * np.pi, 200)) for f in (np.cos, np.sin)])

    def draw_pair(axes: Axes, pair: list[int]) -> None:
        label = f"{region.level:.0%} likelihood ratio"
        axes.plot(
            *region.points[:, pair].T,
            ".",
            markersize=2.5,
            alpha=0.6,
            color=COLOURS[5],
            label=label,
            rasterized=True,
        )
        covariance = result.covariance[np.ix_(pair, pair)]
        if np.isfinite(covariance).all():
            ellipse = (
                centre[pair, None]
                + np.linalg.cholesky(covariance * (1 + 1e-9 * np.eye(2))) @ circle
            )
            axes.plot(*ellipse, "--", color=COLOURS[1], label=f"{region.level:.0%} asymptotic")
        axes.plot(*centre[pair], "k+", label="estimate")

    return _pairs(list(result.estimates), region.points, draw_pair)


def plot_posterior(posterior: Posterior) -> Figure:
    """For each pair of unknowns, the contours that hold 50%, 80% and 95% of the posterior."""
    from scipy.ndimage import gaussian_filter

    mode = np.array(list(posterior.mode.values()))

    def draw_pair(axes: Axes, pair: list[int]) -> None:
        samples = posterior.samples[:, pair]
        mass, *edges = np.histogram2d(
            samples[:, 0],
            samples[:, 1],
            bins=50,
            range=np.quantile(samples, [0.0005, 0.9995], axis=0).T.tolist(),
        )
        density = gaussian_filter(mass, 1.2)
        ranked = np.sort(density, axis=None)[::-1]
        for low, high, alpha in ((0.8, 0.95, 0.2), (0.5, 0.8, 0.45), (0, 0.5, 0.8)):
            levels = ranked[
                np.searchsorted(ranked.cumsum(), np.array([high, low]) * ranked.sum())
            ] * [1, 1 + 1e-9]
            axes.contourf(
                *((e[1:] + e[:-1]) / 2 for e in edges),
                density.T,
                levels,
                colors=[COLOURS[0]],
                alpha=alpha,
            )
            axes.fill(
                [], [], color=COLOURS[0], alpha=alpha, linewidth=0, label=f"{high:.0%} credible"
            )
        axes.plot(*mode[pair], "k+", label="mode")

    return _pairs(list(posterior.mode), posterior.samples, draw_pair)


def _pairs(
    names: list[str], points: Floats, draw_pair: Callable[[Axes, list[int]], None]
) -> Figure:
    if len(names) == 1:
        figure, axes = lone_panel(symbol(names[0]), "points")
        axes.hist(points[:, 0], bins=40, color=COLOURS[0])
        return figure
    side = len(names) - 1
    figure = Figure(figsize=(4.2 + 2.2 * side, 1.6 + 2.1 * side), layout="constrained")
    for column, row in itertools.combinations_with_replacement(range(side), 2):
        axes = figure.add_subplot(
            side,
            side,
            row * side + column + 1,
            xlabel=symbol(names[column]),
            ylabel=symbol(names[row + 1]),
        )
        draw_pair(axes, [column, row + 1])
        axes.locator_params(nbins=4)
    add_legend(figure)
    return figure


def _fitted_band(result: Fit, series: Series) -> Forecast:
    """A population that was last seen alive is compared with paths that survive."""
    times = np.linspace(series.times[0], series.times[-1], 80)
    first = (
        series.counts[0]
        if result.first_exact
        else min(round(series.counts[0] / result.p), result.model.largest)
    )
    method, survive = suitable_method(20 * series.counts.max()), bool(series.counts[-1] > 0)
    paths = simulate(
        result.model,
        times - times[0],
        x0=int(first),
        p=result.p,
        paths=_BAND_PATHS,
        seed=0,
        survive=survive,
        method=method,
    )
    return summarise(times, paths.counts)


def _draw_counts(axes: Axes, series: Series) -> None:
    size = 3.5 if len(series.times) < 200 else 1
    axes.plot(
        series.times, series.counts, "o", color="black", markersize=size, label="counted", zorder=3
    )


def _draw_fan(axes: Axes, fan: Forecast) -> None:
    for low, high, alpha in _FANS:
        label = f"middle {high - low:.0%}"
        axes.fill_between(
            fan.times,
            fan.quantiles[low],
            fan.quantiles[high],
            color=COLOURS[0],
            alpha=alpha,
            linewidth=0,
            label=label,
        )
    axes.plot(fan.times, fan.quantiles[0.5], color=COLOURS[0], label="median")
    axes.set_ylim(bottom=0)
