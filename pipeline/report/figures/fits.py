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
from pipeline.report.figures.panels import (
    COLOURS,
    add_legend,
    contour_levels,
    despine,
    draw_band,
    literal,
    note_missing_band,
    single_panel,
    symbol,
)

# These were chosen for a legible figure that is quick to draw. They affect no reported number.
_MOST_SERIES, _BAND_PATHS = 6, 1000
# Each band's lower and upper quantiles, and its opacity.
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
        despine(axes).set_title(literal(series.name), fontsize="medium")
        _draw_counts(axes, series)
        try:
            _draw_fan(axes, _fitted_band(result, series))
        except InputError:
            note_missing_band(axes)
    add_legend(figure)
    return figure


def plot_forecast(
    result: Fit, prediction: Forecast, series: int = 0, time_label: str = "time"
) -> Figure:
    """A fan chart of the population's size, after the counts of that series."""
    figure, axes = single_panel(literal(time_label), "population size")
    _draw_counts(axes, result.data[series])
    _draw_fan(axes, prediction)
    add_legend(figure)
    return figure


def plot_region(result: Fit, region: Region) -> Figure:
    """For each pair of unknowns: the shadow of the likelihood-ratio region, and of the ellipse."""
    from scipy.special import chdtri

    centre = np.array(list(result.estimates.values()))
    radius = np.sqrt(chdtri(len(centre), 1 - region.level))
    angles = np.linspace(0, 2 * np.pi, 200)
    circle = radius * np.array([np.cos(angles), np.sin(angles)])

    def draw_pair(axes: Axes, pair: list[int]) -> None:
        label = f"{region.level:.0%} likelihood ratio"
        x, y = region.points[:, pair].T
        axes.plot(x, y, ".", ms=2.5, alpha=0.6, color=COLOURS[5], label=label, rasterized=True)
        covariance = result.covariance[np.ix_(pair, pair)]
        if np.isfinite(covariance).all():
            # A slightly larger diagonal keeps a singular matrix positive definite.
            root = np.linalg.cholesky(covariance * (1 + 1e-9 * np.eye(2)))
            ellipse = centre[pair, None] + root @ circle
            axes.plot(*ellipse, "--", color=COLOURS[1], label=f"{region.level:.0%} asymptotic")
        axes.plot(*centre[pair], "k+", label="estimate")

    return _pairs(list(result.estimates), region.points, draw_pair)


def plot_posterior(posterior: Posterior) -> Figure:
    """For each pair of unknowns, the contours that hold 50%, 80% and 95% of the posterior."""
    from scipy.ndimage import gaussian_filter

    mode = np.array(list(posterior.mode.values()))

    def draw_pair(axes: Axes, pair: list[int]) -> None:
        samples = posterior.samples[:, pair]
        limits = np.quantile(samples, [0.0005, 0.9995], axis=0).T.tolist()
        mass, edges = np.histogramdd(samples, 50, limits)
        density, centres = gaussian_filter(mass, 1.2), [(e[1:] + e[:-1]) / 2 for e in edges]
        for inner, outer, alpha in ((0.8, 0.95, 0.2), (0.5, 0.8, 0.45), (0, 0.5, 0.8)):
            # Matplotlib needs levels that strictly increase.
            levels = contour_levels(density, [outer, inner]) * [1, 1 + 1e-9]
            axes.contourf(*centres, density.T, levels, colors=[COLOURS[0]], alpha=alpha)
            label = f"{outer:.0%} credible"
            axes.fill([], [], color=COLOURS[0], alpha=alpha, linewidth=0, label=label)
        axes.plot(*mode[pair], "k+", label="mode")

    return _pairs(list(posterior.mode), posterior.samples, draw_pair)


def _pairs(
    names: list[str], points: Floats, draw_pair: Callable[[Axes, list[int]], None]
) -> Figure:
    """A corner plot, with a panel for each pair of unknowns. One unknown gets a histogram."""
    if len(names) == 1:
        figure, axes = single_panel(symbol(names[0]), "points")
        axes.hist(points[:, 0], bins=40, color=COLOURS[0])
        return figure
    side = len(names) - 1
    figure = Figure(figsize=(4.2 + 2.2 * side, 1.6 + 2.1 * side), layout="constrained")
    for column, row in itertools.combinations_with_replacement(range(side), 2):
        axes = figure.add_subplot(side, side, row * side + column + 1)
        axes.set(xlabel=symbol(names[column]), ylabel=symbol(names[row + 1]))
        draw_pair(axes, [column, row + 1])
        axes.locator_params(nbins=4)
    add_legend(figure)
    return figure


def _fitted_band(result: Fit, series: Series) -> Forecast:
    """Quantiles of simulated counts. If the series ends alive, so do the simulated paths."""
    times = np.linspace(series.times[0], series.times[-1], 80)
    first = series.counts[0]
    if not result.first_exact:
        first = min(round(first / result.p), result.model.largest)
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
        draw_band(axes, fan.times, fan.quantiles[low], fan.quantiles[high], alpha, label)
    axes.plot(fan.times, fan.quantiles[0.5], color=COLOURS[0], label="median")
    axes.set_ylim(bottom=0)
