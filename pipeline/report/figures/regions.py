"""Figures of a fit's confidence region and of its posterior."""

import itertools
from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from popdesign.engine.inference.fitting import Fit
from popdesign.engine.inference.uncertainty.posterior import Posterior
from popdesign.engine.inference.uncertainty.regions import Region
from popdesign.pipeline.report.figures.outlines import draw_region
from popdesign.pipeline.report.figures.style import (
    COLOURS,
    Plot,
    add_legend,
    despine,
    draw_contours,
    single_panel,
    symbol,
    tint,
)


def plot_region(result: Fit, region: Region) -> Figure:
    """Plot a likelihood-ratio confidence region, beside the ellipse that approximates it.

    The outline is that of the sampled points in the region. The dashed ellipse comes from the
    asymptotic covariance of the estimates. Both are projected onto each pair of unknowns. With one
    unknown, both are intervals.

    Args:
        result: The result of `fit`.
        region: The result of `likelihood_region` for that fit.

    Returns:
        A matplotlib figure, with a panel for each pair of unknowns.

    Examples:
        >>> import popdesign
        >>> counts = popdesign.Series(range(9), [4, 6, 7, 5, 4, 6, 9, 12, 11])
        >>> result = popdesign.fit(popdesign.Linear, counts)
        >>> figure = popdesign.plot_region(result, popdesign.likelihood_region(result))
        >>> [entry.get_text() for entry in figure.legends[0].texts]
        ['95% likelihood ratio', '95% asymptotic', 'estimate']
    """
    from scipy.special import chdtri

    centre = np.array(list(result.estimates.values()))
    radius = np.sqrt(chdtri(len(centre), 1 - region.level))
    level = f"{100 * region.level:g}%"
    label = f"{level} likelihood ratio" + ", with no end found" * bool(np.isinf(region.area_error))
    if len(centre) == 1:
        figure, axes = single_panel(symbol(*result.estimates), "", height=1.8)
        reach = radius * np.sqrt(result.covariance.item())
        ends = np.sort(region.points[:, 0])[[0, -1]] if len(region.points) else [np.nan] * 2
        axes.plot(ends, [1, 1], "|-", color=COLOURS[0], label=label)
        if np.isfinite(reach):
            ends = centre + np.array([-reach, reach])
            axes.plot(ends, [0, 0], "|--", color=COLOURS[1], label=f"{level} asymptotic")
        axes.axvline(centre[0], color="black", linestyle=":", linewidth=1, label="estimate")
        axes.set(ylim=(-1, 2), yticks=[])
        axes.spines["left"].set_visible(False)
        add_legend(figure)
        return figure
    angles = np.linspace(0, 2 * np.pi, 200)
    circle = radius * np.array([np.cos(angles), np.sin(angles)])

    def draw_pair(axes: Axes, pair: list[int]) -> None:
        draw_region(axes, region.points[:, pair], COLOURS[0], label)
        covariance = result.covariance[np.ix_(pair, pair)]
        if np.isfinite(covariance).all():
            # A slightly larger diagonal keeps a singular matrix positive definite.
            root = np.linalg.cholesky(covariance * (1 + 1e-9 * np.eye(2)))
            ellipse = centre[pair, None] + root @ circle
            axes.plot(*ellipse, "--", color=COLOURS[1], label=f"{level} asymptotic")
        axes.plot(*centre[pair], "k+", label="estimate")

    return _pairs(list(result.estimates), draw_pair)


def plot_posterior(posterior: Posterior) -> Figure:
    r"""Plot a posterior distribution.

    For each pair of unknowns, shading shows the regions of highest density that hold 50%, 80% and
    95% of the posterior, and a cross marks the mode. With one unknown, the figure is a histogram of
    the samples, with the credible interval.

    Args:
        posterior: The result of `sample_posterior`.

    Returns:
        A matplotlib figure, with a panel for each pair of unknowns.

    Examples:
        >>> import popdesign
        >>> counts = popdesign.Series([0, 1, 2, 3, 4], [20, 26, 31, 45, 52])
        >>> result = popdesign.fit(popdesign.PureBirth, counts)
        >>> priors = {"lam": popdesign.Prior.gamma(mean=0.3, variance=0.01)}
        >>> posterior = popdesign.sample_posterior(result, priors, steps=700)
        >>> figure = popdesign.plot_posterior(posterior)
        >>> print(figure.axes[0].get_xlabel())
        $\lambda$
    """
    from scipy.ndimage import gaussian_filter

    mode = np.array(list(posterior.mode.values()))
    if len(mode) == 1:
        figure, axes = single_panel(symbol(*posterior.mode), "posterior density")
        [interval], label = posterior.intervals.values(), f"{100 * posterior.level:g}% credible"
        axes.axvspan(*interval, color=tint(0.15), label=label)
        axes.hist(posterior.samples[:, 0], bins=40, density=True, color=tint(0.6))
        axes.axvline(mode[0], color="black", linestyle=":", linewidth=1, label="mode")
        add_legend(figure)
        return figure

    def draw_pair(axes: Axes, pair: list[int]) -> None:
        samples = posterior.samples[:, pair]
        limits = np.quantile(samples, [0.0005, 0.9995], axis=0).T.tolist()
        mass, edges = np.histogramdd(samples, 50, limits)
        x, y = ((edge[1:] + edge[:-1]) / 2 for edge in edges)
        draw_contours(axes, x, y, gaussian_filter(mass, 1.2), "{} credible")
        axes.plot(*mode[pair], "k+", label="mode")

    return _pairs(list(posterior.mode), draw_pair)


def _pairs(names: list[str], draw_pair: Callable[[Axes, list[int]], None]) -> Figure:
    """A corner plot, with a panel for each pair of unknowns."""
    side = len(names) - 1
    figure = Plot(4.2 + 2.2 * side, 1.6 + 2.1 * side)
    for column, row in itertools.combinations_with_replacement(range(side), 2):
        axes = despine(figure.add_subplot(side, side, row * side + column + 1))
        axes.set(xlabel=symbol(names[column]), ylabel=symbol(names[row + 1]))
        draw_pair(axes, [column, row + 1])
        axes.locator_params(nbins=4)
    add_legend(figure)
    return figure
