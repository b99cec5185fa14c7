"""Figures of a fit: the data in its band, confidence regions, the posterior, and a forecast."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from popdesign.engine.errors import InputError
from popdesign.engine.inference.effects import GROWTH, Response, responses
from popdesign.engine.inference.fitting import Fit
from popdesign.engine.inference.uncertainty.forecasts import Forecast, summarise
from popdesign.engine.observation import CountDistribution, FirstCount, SizeDistribution
from popdesign.engine.observation.series import Series
from popdesign.engine.simulation.courses import sizes_along
from popdesign.engine.simulation.quick import quick_paths
from popdesign.pipeline.report.figures.style import (
    COLOURS,
    Plot,
    add_legend,
    despine,
    draw_band,
    literal,
    note_missing_band,
    single_panel,
    symbol,
    tint,
)

_MOST_SERIES = 6  # panels that stay legible
_BAND_PATHS = 1000  # More give smoother bands, and a slower figure.
_BAND_TIMES = 61
_FEWEST_PATHS = 0.03 * _BAND_PATHS  # that survive, for a band of survivors
# Each band's lower and upper quantiles, and the depth of its colour.
_FANS = ((0.025, 0.975, 0.15), (0.1, 0.9, 0.35), (0.25, 0.75, 0.6))
_MOST_NAMED = 40  # More names of groups would not be legible.
_NONE = (np.nan, np.nan)


def plot_fit(result: Fit, time_label: str = "time") -> Figure:
    """Plot the counts of a fit, over bands of the counts that the fitted model gives.

    The model is simulated from each series' start, and the bands hold the middle 50%, 80% and 95%
    of the simulated counts. They leave out the uncertainty of the estimates. A series that ends
    above 0 is compared with paths that survive, unless hardly any do. Further panels show the
    effect of each term of the formulas, and the last shows the `residuals`.

    Args:
        result: The result of `fit`.
        time_label: The label of the time axis.

    Returns:
        A matplotlib figure, with a panel for each series, up to six. More series from a common
        start share one panel.

    Examples:
        >>> import popdesign
        >>> counts = popdesign.Series([0, 1, 2, 3, 4], [20, 26, 31, 45, 52])
        >>> result = popdesign.fit(popdesign.PureBirth, counts)
        >>> figure = popdesign.plot_fit(result, "years")
        >>> [entry.get_text() for entry in figure.legends[0].texts]
        ['counted', 'middle 95%', 'middle 80%', 'middle 50%', 'median']
    """
    shown = _panels(result)[:_MOST_SERIES]
    columns, rows = min(len(shown), 3), -(-len(shown) // 3)
    effects = responses(*result.internals.cautious)[:_MOST_SERIES] if result.converged else []
    columns, first = max(columns, min(len(effects), 3)), rows
    rows += -(-len(effects) // 3)
    figure = Plot(3.2 + 3.2 * columns, 2.7 + 2.7 * rows)
    grid = figure.add_gridspec(rows + 1, columns, height_ratios=[*[1] * rows, 0.55])
    if sum(map(len, shown)) < len(result.data):
        figure.suptitle(f"{len(shown)} of {len(result.data):,} series", fontsize="medium")
    for i, group in enumerate(shown):
        place = grid[0, :] if len(shown) == 1 else grid[divmod(i, 3)]
        axes = figure.add_subplot(place, xlabel=literal(time_label), ylabel="count")
        title = f"{len(group):,} series" if len(group) > 1 else literal(group[0].name)
        despine(axes).set_title(title, fontsize="medium")
        _draw_counts(axes, *group)
        try:
            _draw_fan(axes, _fitted_band(result, group))
        except InputError:
            note_missing_band(axes)
    for i, response in enumerate(effects):
        _draw_response(despine(figure.add_subplot(grid[divmod(3 * first + i, 3)])), response)
    _draw_residuals(despine(figure.add_subplot(grid[-1, :], xlabel=literal(time_label))), result)
    add_legend(figure)
    return figure


def plot_forecast(
    result: Fit, prediction: Forecast, series: int = 0, time_label: str = "time"
) -> Figure:
    """Plot a forecast as a fan chart, after the counts that it follows.

    The bands hold the middle 50%, 80% and 95% of the forecast. They are of the true size, which is
    larger than the count if some individuals are missed.

    Args:
        result: The result of `fit`.
        prediction: The result of `forecast` for that fit.
        series: The position of the series that was forecast, counting from 0.
        time_label: The label of the time axis.

    Returns:
        A matplotlib figure.

    Examples:
        >>> import popdesign
        >>> counts = popdesign.Series([0, 1, 2, 3, 4], [20, 26, 31, 45, 52])
        >>> result = popdesign.fit(popdesign.PureBirth, counts)
        >>> figure = popdesign.plot_forecast(result, popdesign.forecast(result, [1, 2], paths=200))
        >>> figure.axes[0].get_ylabel()
        'population size'
    """
    figure, axes = single_panel(literal(time_label), "population size")
    if not result.internals.likelihood.space.is_perfect:
        axes.set_ylabel("count, and forecast of the true size")
    _draw_counts(axes, result.data[series])
    _draw_fan(axes, prediction)
    add_legend(figure)
    return figure


def _panels(result: Fit) -> list[list[Series]]:
    """Many series from one start share a panel, as the same band holds for them all."""
    data, is_own = result.data, not result.internals.likelihood.space.has_common_start
    firsts = {(one.times[0], one.counts[0]) for one in data}
    space = result.internals.likelihood.space
    is_alike = not (space.parameters.effects or space.is_managed)
    if is_alike and (not is_own or (result.first_exact and len(firsts) == 1)):
        is_brief = all(len(set(one.times)) <= 1 + is_own for one in data)
        if len(data) > _MOST_SERIES or is_brief:
            return [data]
    return [[one] for one in data if one.times[-1] > (one.times[0] if is_own else one.start)]


def _fitted_band(result: Fit, group: list[Series]) -> Forecast:
    """Quantiles of simulated counts. If a lone series ends alive, so do the simulated paths."""
    _, likelihood, _, fitted, *_ = result.internals
    own, series = likelihood.data.only(group[:1]), group[0]
    [timeline], [counted], sequence = own.study.timelines, own.study.groups, own.sequence
    timeline, laws = replace(timeline, parameters=fitted), sequence.laws(fitted, {})[0]
    start, survive = timeline.segments[0].start, False
    if isinstance(start, FirstCount):
        start = FirstCount(start.is_exact or series.first_exact).size(
            laws.take(0), series.counts[0]
        )
        survive = len(group) == 1 and bool(series.counts[-1] > 0)
    random, is_release = np.random.default_rng(0), sequence.added != 0
    is_release[0] = False
    grid = np.linspace(counted.origin, max(one.times[-1] for one in group), _BAND_TIMES)
    order = (times := np.append(sequence.times[is_release], grid)).argsort(kind="stable")
    added = np.pad(sequence.added[is_release], (0, len(grid)))[order] if is_release.any() else None
    starts = np.minimum(_drawn(start, laws, random), fitted.model.largest).astype(np.int64)
    sizes = sizes_along(quick_paths, timeline, starts, (times := times[order]), random, added)
    is_alive = sizes[:, -1] > 0
    sizes = sizes[is_alive] if survive and is_alive.sum() >= _FEWEST_PATHS else sizes
    nearest = np.abs(times[:, None] - sequence.times[own.is_count]).argmin(axis=1)
    drawn = laws.take(np.flatnonzero(own.is_count)[nearest]).sample(sizes, random)
    # Spreading each count over its unit keeps the quantiles of small counts from jumping about.
    spread = random.uniform(-0.5, 0.5, (len(drawn), 1)) * (drawn > 0) * laws.is_whole
    return summarise(times, drawn + spread)


def _drawn(start: SizeDistribution, law: CountDistribution, random: np.random.Generator) -> Any:
    """Counts of which only the moments are known give a gamma distribution of the size."""
    mean, variance = start.moments
    if law.has_pmf or not (mean and variance):
        return start.sample(_BAND_PATHS, random) if variance else np.full(_BAND_PATHS, mean)
    return np.rint(random.gamma(mean**2 / variance, variance / mean, _BAND_PATHS))


def _draw_response(axes: Axes, response: Response) -> None:
    parameter, term, at, values, errors = response
    label = "growth rate" if parameter == GROWTH else symbol(parameter)
    axes.set(
        xlabel=literal(
            term.removeprefix("hill(").removesuffix(")")
            if term.startswith("hill(") and ":" not in term
            else term
        ),
        ylabel=label,
    )
    ends = values + 1.96 * np.array([-errors, errors])
    ends = ends if parameter == GROWTH else ends.clip(0)
    if isinstance(at[0], str) or len(at) == 2:
        names = [literal(x) if isinstance(x, str) else f"{x:g}" for x in at]
        axes.vlines(range(len(at)), *ends, color=COLOURS[0])
        axes.plot(values, "o", color=COLOURS[0])
        axes.set_xticks(range(len(at)), names, rotation=45 * (len(at) > 4))
        axes.set_xlim(-0.5, len(at) - 0.5)
    else:
        axes.fill_between(at, *ends, color=tint(0.15), linewidth=0)
        axes.plot(at, values, color=COLOURS[0])
    axes.set_title("Fitted effect, with 95% limits", fontsize="medium")


def _draw_counts(axes: Axes, *group: Series) -> None:
    times, counts = np.hstack([[one.times, one.counts] for one in group])
    axes.plot(times, counts, "o", label="counted", zorder=3, clip_on=False, **_dots(len(times)))


def _draw_residuals(axes: Axes, result: Fit) -> None:
    """Nineteen in twenty should lie in the band."""
    times = np.concatenate([one.times for one in result.data])
    axes.axhspan(-1.96, 1.96, color=COLOURS[0], alpha=0.15, linewidth=0)
    axes.axhline(0, color=COLOURS[0], linewidth=0.8)
    axes.plot(times, np.concatenate(result.residuals), "o", **_dots(len(times)))
    if len(result.data) == 1:
        axes.vlines(times, 0, np.nan_to_num(result.residuals[0]), "black", linewidth=0.6)
    axes.set_ylabel("residual")
    axes.set_title("Each count less its prediction, in standard deviations", fontsize="medium")


def _dots(count: int) -> dict[str, Any]:
    return {"color": "black", "markersize": 3.5 if count < 200 else 1.5}


def _draw_fan(axes: Axes, fan: Forecast) -> None:
    for low, high, depth in _FANS:
        label = f"middle {high - low:.0%}"
        draw_band(axes, fan.times, fan.quantiles[low], fan.quantiles[high], depth, label)
    axes.plot(fan.times, fan.quantiles[0.5], color=COLOURS[0], label="median")
    axes.set_ylim(bottom=0)


def plot_groups(fits: Mapping[str, Fit], column: str) -> Figure:
    """A panel for the growth rate and for each unknown, with a row for each group."""
    every = list(fits.values())
    panels = {"growth rate": [(x.growth_rate, *(x.growth_rate_interval or _NONE)) for x in every]}
    for name in dict.fromkeys(n for x in every for n in x.estimates if n not in x.undetermined):
        own = [x if name in x.estimates and name not in x.undetermined else None for x in every]
        table = np.array(
            [(x.estimates[name], x.standard_errors[name]) if x else _NONE for x in own], float
        )
        values, errors = table.T
        least, most = -np.inf if ":" in name else 0, 1 if name in ("p", "synchrony") else np.inf
        ends = (values + np.outer([-1.96, 1.96], errors)).clip(least, most)
        panels[symbol(name)] = list(zip(values, *ends, strict=True))
    size = (1.5 + 2.2 * len(panels), 1.6 + 0.25 * min(len(fits), _MOST_NAMED))
    figure, rows = Plot(*size), np.arange(len(fits))
    all_axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, (label, entries) in zip(all_axes, panels.items(), strict=True):
        values, *_ = table = np.transpose(entries)
        is_bounded = np.isfinite(table).all(axis=0)
        despine(axes).hlines(rows[is_bounded], *table[1:, is_bounded], color=COLOURS[0])
        faces = np.where(is_bounded, COLOURS[0], "white")
        axes.scatter(values, rows, facecolors=faces, edgecolors=COLOURS[0], zorder=3)
        axes.set_xlabel(label)
        axes.locator_params("x", nbins=4)
    step = -(-len(fits) // _MOST_NAMED)
    all_axes[0].set_yticks(rows[::step], [literal(name) for name in fits][::step])
    all_axes[0].set(ylabel=literal(column), ylim=(len(fits) - 0.4, -0.6))
    title = "Estimates with 95% intervals. Open circles have no finite one."
    figure.suptitle(title, fontsize="medium")
    return figure
