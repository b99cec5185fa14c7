"""The densities of a study's estimates."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from popdesign.engine.arrays import Floats
from popdesign.engine.errors import spelling
from popdesign.engine.inference.studies.refits import Outcome
from popdesign.pipeline.report.figures import style
from popdesign.pipeline.report.figures.style import COLOURS, literal, symbol
from popdesign.pipeline.report.figures.sweep.panels import panels
from popdesign.pipeline.report.figures.sweep.studies import design_style, with_dimensions

_BINS = 120  # more would be smoother and slower
_FEWEST_SMOOTHED = 20  # of the estimates beside point masses
_BANDWIDTH_FACTOR = 0.6  # of Scott's rule, which would blur a second mode or a long tail
_FEWEST_TIED = 3  # a point mass is a value that so many estimates have
_LEAST_SHARE = 0.01  # and so great a share of them
_TIED = 1e-6  # within this much of the panel's width, as an optimiser stops short of a boundary


def plot_estimates(results: xr.Dataset, pair: tuple[str, str] | None = None) -> Figure:
    """Plot the distribution of a simulation study's estimates, with the true values marked.

    Each panel shows a kernel density estimate for one parameter, with a curve for each design.
    A value that many estimates share, such as a rate of 0, is not smoothed: it is a stem, whose
    height is its share of the replicates. Flat and failed fits are left out, and the panel says so.

    Args:
        results: The results of a `study` sweep, or a selection from them.
        pair: Two parameters whose joint density to draw instead, with a panel for each design. The
            contours hold 50%, 80% and 95% of the estimates that are neither on a boundary nor at a
            shared value. Those are drawn as dots, with an area for their number.

    Returns:
        A matplotlib figure, with up to 24 panels.

    Raises:
        InputError: If the results are not those of a study, or a parameter is unknown.

    Examples:
        >>> import popdesign
        >>> grid = {"n": 2, "lam": 1, "x0": 10}
        >>> sweep = {"kind": "study", "replicates": 5, "area": False, "grid": grid}
        >>> results = popdesign.run_sweep(sweep, name="estimates", progress=False)
        >>> figure = popdesign.plot_estimates(results)
        >>> [entry.get_text() for entry in figure.legends[0].texts]
        ['optimal', 'equal', 'truth']
    """
    results = with_dimensions(results)
    if pair:
        names = [spelling(name, results["parameter"].values.tolist(), "parameter") for name in pair]
        return _joint_densities(results.sel(parameter=names))
    figure, each = panels(results, [], "estimate", "density", "parameter")
    for axes, selection in each:
        here = results.sel(selection)
        limits, stems, notes = _limits(here), None, {}
        for i, name in enumerate(here["design"].values):
            own, marks = here.sel(design=name), design_style(i)
            estimates, total = _identified(own, [limits]), _replicates(own)
            values, counts, is_tied = _point_masses(estimates, [limits])
            if len(values) and (~is_tied).sum() < _FEWEST_SMOOTHED:
                values, counts, is_tied = _point_masses(estimates, [limits], fewest=1)
            (grid,), density = _density(estimates[~is_tied], [limits])
            axes.plot(grid, density / total, color=marks["color"], label=literal(name))
            if len(values):
                stems = stems or _share_axis(axes)
                stems.vlines(values, 0, counts / total, marks["color"], linewidth=1)
                stems.plot(values, counts / total, ls="", ms=4, clip_on=False, **marks)
            if own["outcome"].count():
                notes[f"{literal(name)}: "] = 1 - len(estimates) / total
        _note_left_out(axes, notes)
        axes.axvline(here["truth"].item(), color="0.3", linestyle=":", label="truth")
        top = max(np.max(line.get_ydata()) for line in axes.lines[:-1])
        axes.set(xlim=(limits[0] - 0.03 * np.ptp(limits), limits[1]), ylim=(0, 1.25 * top or 1))
    style.add_legend(figure, ranked=False)
    return figure


def _joint_densities(results: xr.Dataset) -> Figure:
    first, second = results["parameter"].values.tolist()
    figure, each = panels(results, [], symbol(first), symbol(second), "design")
    for axes, selection in each:
        here = results.sel(selection)
        cell = results.sel({name: v for name, v in selection.items() if name != "design"})
        limits = [_limits(cell.sel(parameter=name)) for name in (first, second)]
        points, total = _identified(here, limits), _replicates(here)
        values, counts, is_tied = _point_masses(points, limits)
        # Estimates on a boundary share the value of one parameter.
        is_edge = np.any([_point_masses(points[:, [i]], [limits[i]])[2] for i in (0, 1)], axis=0)
        if (~is_edge).sum() >= (_FEWEST_SMOOTHED if is_edge.any() else _FEWEST_TIED):
            (x, y), density = _density(points[~is_edge], limits)
            style.draw_contours(axes, x, y, density, "{} of the grey dots")
        axes.plot(*points[~is_edge].T, ".", color="0.2", markersize=1.5, alpha=0.5, rasterized=True)
        if is_edge.any():
            lone = points[is_edge & ~is_tied]
            areas = np.append(np.ones(len(lone)), counts) * min(4, 400 / total)
            x, y = np.vstack([lone, values]).T
            axes.scatter(x, y, areas, "black", linewidths=0, clip_on=False, zorder=3)
            axes.plot([], [], "k.", label="on a boundary, or tied")
        more = [f"{is_edge.sum() / total:.0%} on a boundary, or tied"] * bool(is_edge.any())
        _note_left_out(axes, {"": 1 - len(points) / total}, *more)
        axes.plot(*here["truth"].values, "+", color=COLOURS[1], ms=9, zorder=4, label="truth")
        axes.set(xlim=limits[0], ylim=limits[1])
    style.add_legend(figure)
    return figure


def _replicates(own: xr.Dataset) -> int:
    return max(int(own["outcome"].count()), 1)


def _identified(own: xr.Dataset, limits: list[tuple[float, float]]) -> Floats:
    """The estimates within the limits, a row each. That of a flat fit is arbitrary."""
    estimates = own["estimate"].transpose("replicate", ...).values.reshape(-1, len(limits))
    low, high = np.transpose(limits)
    is_within = ((low <= estimates) & (estimates <= high)).all(axis=1)
    return np.asarray(estimates[is_within & (own["outcome"].values <= Outcome.BOUNDARY)])


def _point_masses(
    points: Floats, limits: list[tuple[float, float]], fewest: int | None = None
) -> tuple[Floats, np.ndarray, np.ndarray]:
    """The values that many points share, how many share each, and which points those are."""
    rounded = np.round(points / (_TIED * np.ptp(limits, axis=1))).astype(int)
    _, first, group, counts = np.unique(rounded, True, True, True, axis=0)
    is_mass = counts >= (fewest or max(_FEWEST_TIED, _LEAST_SHARE * len(points)))
    return points[first[is_mass]], counts[is_mass], is_mass[group.ravel()]


def _share_axis(axes: Axes) -> Axes:
    twin = axes.twinx()
    twin.spines["top"].set_visible(False)
    twin.set_ylim(0, 1.05)
    twin.tick_params(labelsize="small")
    twin.yaxis.set_major_formatter(PercentFormatter(1))
    twin.plot([], [], "o-", color="0.4", ms=4, lw=1, label="share at one value\n(right axis)")
    return twin


def _note_left_out(axes: Axes, shares: dict[str, float], *more: str) -> None:
    lines = [f"{name}{share:.0%} not shown" for name, share in shares.items() if share >= 0.005]
    if text := "\n".join([*more, *lines]):
        box = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1}
        place = axes.transAxes
        axes.text(0.98, 0.98, text, transform=place, size="x-small", ha="right", va="top", bbox=box)


def _limits(here: xr.Dataset) -> tuple[float, float]:
    """A range that holds a parameter's true value, and nearly all its converged estimates."""
    shown = here["estimate"].where(here["outcome"] <= Outcome.BOUNDARY).values
    truth = float(here["truth"].mean())
    low, high = np.nanquantile(np.append(shown, truth), [0.002, 0.995])
    low, high = min(low, truth), max(high, truth)
    margin = 0.04 * (high - low) or 0.5 * truth or 1.0
    return max(low - margin, 0.0), high + margin


def _density(points: Floats, limits: list[tuple[float, float]]) -> tuple[list[Floats], Floats]:
    """The smoothed number of points per unit. The kernel has their covariance, to keep ridges."""
    from scipy.signal import fftconvolve

    mass, edges = np.histogramdd(points, _BINS, limits)
    widths, size = np.array([edge[1] - edge[0] for edge in edges]), len(limits)
    if len(bins := np.repeat(np.argwhere(mass), mass[mass > 0].astype(int), axis=0)) > 1:
        covariance = np.atleast_2d(np.cov(bins.T)) * len(bins) ** (-2 / (size + 4))
        inverse = np.linalg.inv(_BANDWIDTH_FACTOR**2 * covariance + np.eye(size))
        offsets = np.indices((_BINS + 1,) * size).T - _BINS // 2
        kernel = np.exp(-((offsets @ inverse) * offsets).sum(axis=-1).T / 2)
        # Each point keeps its whole mass within the limits.
        kept = fftconvolve(np.ones_like(mass), kernel, "same")
        mass = fftconvolve(mass / kept, kernel, "same").clip(0)
    centres = [(edge[1:] + edge[:-1]) / 2 for edge in edges]
    return centres, mass / widths.prod()
