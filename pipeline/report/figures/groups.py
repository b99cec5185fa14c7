"""The figure of fits to several groups."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from engine import Fit
from pipeline.report.figures.style import COLOURS, despine, literal, symbol

# More names than this would not be legible.
_MOST_NAMED = 40


def plot_groups(fits: Mapping[str, Fit], column: str) -> Figure:
    """A panel for the growth rate and for each unknown, with a row for each group."""
    every = list(fits.values())
    panels = {"growth rate": [(one.growth_rate, one.growth_rate_error) for one in every]}
    for name in every[0].estimates:
        panels[symbol(name)] = [(x.estimates[name], x.standard_errors[name]) for x in every]
    size = (1.5 + 2.2 * len(panels), 1.6 + 0.25 * min(len(fits), _MOST_NAMED))
    figure, rows = Figure(figsize=size, layout="constrained"), np.arange(len(fits))
    all_axes = figure.subplots(1, len(panels), sharey=True)
    for axes, (label, pairs) in zip(all_axes, panels.items(), strict=True):
        values, errors = np.array(pairs, float).T
        despine(axes).errorbar(values, rows, xerr=1.96 * errors, fmt="o", color=COLOURS[0])
        axes.set_xlabel(label)
        axes.locator_params("x", nbins=4)
    step = -(-len(fits) // _MOST_NAMED)
    all_axes[0].set_yticks(rows[::step], [literal(name) for name in fits][::step])
    all_axes[0].set(ylabel=literal(column), ylim=(len(fits) - 0.4, -0.6))
    figure.suptitle("Estimates, with 1.96 standard errors where they have any", fontsize="medium")
    return figure
