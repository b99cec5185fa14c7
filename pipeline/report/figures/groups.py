"""The figure of fits to several groups."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from engine import Fit
from pipeline.report.figures.style import COLOURS, Plot, despine, literal, symbol

# More names than this would not be legible.
_MOST_NAMED = 40
_RANGES = {"growth rate": (-np.inf, np.inf), symbol("p"): (0, 1)}  # the others are positive


def plot_groups(fits: Mapping[str, Fit], column: str) -> Figure:
    """A panel for the growth rate and for each unknown, with a row for each group."""
    every = list(fits.values())
    panels = {"growth rate": [(one.growth_rate, one.growth_rate_error) for one in every]}
    for name in every[0].estimates:
        panels[symbol(name)] = [(x.estimates[name], x.standard_errors[name]) for x in every]
    size = (1.5 + 2.2 * len(panels), 1.6 + 0.25 * min(len(fits), _MOST_NAMED))
    figure, rows = Plot(*size), np.arange(len(fits))
    all_axes = figure.subplots(1, len(panels), sharey=True)
    for axes, (label, pairs) in zip(all_axes, panels.items(), strict=True):
        values, errors = np.array(pairs, float).T
        least, most = _RANGES.get(label, (0, np.inf))
        ends = (values + np.outer([-1.96, 1.96], errors)).clip(least, most)
        despine(axes).hlines(rows, *ends, color=COLOURS[0])
        faces = np.where(np.isnan(errors), "white", COLOURS[0])
        axes.scatter(values, rows, facecolors=faces, edgecolors=COLOURS[0], zorder=3)
        axes.set_xlabel(label)
        axes.locator_params("x", nbins=4)
    step = -(-len(fits) // _MOST_NAMED)
    all_axes[0].set_yticks(rows[::step], [literal(name) for name in fits][::step])
    all_axes[0].set(ylabel=literal(column), ylim=(len(fits) - 0.4, -0.6))
    figure.suptitle("Estimates ± 1.96 standard errors. Open circles have none.", fontsize="medium")
    return figure
