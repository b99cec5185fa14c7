"""The densities of a study's estimates."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from engine.arrays import Floats
from engine.errors import spelling
from engine.inference.studies.refits import Outcome
from pipeline.report.figures.panels import faceted, panels
from pipeline.report.figures.studies import design_style, with_dimensions
from pipeline.report.figures.style import COLOURS, add_legend, contour_levels, literal, symbol

# These are matters of taste, and affect only the picture. The bandwidth is a fraction of that
# of Scott's rule, which would blur the second mode or long tail that estimates often have.
_BINS = 120
_BANDWIDTH_FACTOR = 0.6
_CONTOURS = (0.95, 0.8, 0.5, 0.0)  # the probability within each


def plot_estimates(results: xr.Dataset, pair: tuple[str, str] | None = None) -> Figure:
    """Plot the distribution of a simulation study's estimates, with the true values marked.

    Each panel shows a kernel density estimate for one parameter, with a curve for each design.

    Args:
        results: The results of a `study` sweep, or a selection from them.
        pair: Two parameters whose joint density to draw instead, with a panel for each design. The
            contours hold 50%, 80% and 95% of the estimates that are shown.

    Returns:
        A matplotlib figure, with up to 24 panels.

    Raises:
        InputError: If the results are not those of a study, or a parameter is unknown.

    Examples:
        >>> import popdesign
        >>> from pathlib import Path
        >>> text = '''
        ... kind: study
        ... replicates: 5
        ... area: false
        ... grid: {n: 2, lam: 1, x0: 10}
        ... '''
        >>> _ = Path("results.yaml").write_text(text)
        >>> results = popdesign.run_sweep("results.yaml", progress=False)
        >>> figure = popdesign.plot_estimates(results)
        >>> [entry.get_text() for entry in figure.legends[0].texts]
        ['optimal', 'equal', 'truth']
    """
    results = with_dimensions(results)
    if pair:
        names = [spelling(name, results["parameter"].values.tolist(), "parameter") for name in pair]
        return _joint_densities(results.sel(parameter=names))
    figure, each = panels(faceted(results, "parameter"), [], "estimate", "density")
    for axes, selection in each:
        here = results.sel(selection)
        limits = _limits(here)
        for i, name in enumerate(here["design"].values):
            estimates = here["estimate"].sel(design=name).dropna("replicate").values
            (grid,), density = _density(estimates[:, None], [limits])
            axes.plot(grid, density, color=design_style(i)["color"], label=literal(name))
        axes.axvline(here["truth"].item(), color="0.3", linestyle=":", label="truth")
        axes.set_ylim(bottom=0)
    add_legend(figure, ranked=False)
    return figure


def _joint_densities(results: xr.Dataset) -> Figure:
    first, second = results["parameter"].values.tolist()
    figure, each = panels(faceted(results, "design"), [], symbol(first), symbol(second))
    for axes, selection in each:
        here = results.sel(selection)
        cell = results.sel({name: v for name, v in selection.items() if name != "design"})
        limits = [_limits(cell.sel(parameter=name)) for name in (first, second)]
        points = here["estimate"].dropna("replicate").transpose("replicate", ...).values
        grids, density = _density(points, limits)
        levels = np.unique(contour_levels(density, _CONTOURS))
        if len(levels) > 1:
            axes.contourf(*grids, density.T, levels, cmap="Blues", norm="log", alpha=0.8)
        axes.plot(*points.T, ".", color="0.2", markersize=1, alpha=0.4, rasterized=True)
        axes.plot(*here["truth"].values, "+", color=COLOURS[1], markersize=9, label="truth")
        axes.set(xlim=limits[0], ylim=limits[1])
    add_legend(figure)
    return figure


def _limits(here: xr.Dataset) -> tuple[float, float]:
    """A range that holds a parameter's true value, and nearly all its converged estimates."""
    shown = here["estimate"].where(here["outcome"] <= Outcome.BOUNDARY).values
    truth = float(here["truth"].mean())
    low, high = np.nanquantile(np.append(shown, truth), [0.002, 0.995])
    low, high = min(low, truth), max(high, truth)
    margin = 0.04 * (high - low) or 0.5 * truth or 1.0
    return max(low - margin, 0.0), high + margin


def _density(points: Floats, limits: list[tuple[float, float]]) -> tuple[list[Floats], Floats]:
    """A binned kernel density estimate. The kernel has the points' covariance, to keep ridges."""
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
    return centres, mass / max(len(points), 1) / widths.prod()
