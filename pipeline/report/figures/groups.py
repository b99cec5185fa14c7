"""The figure of fits to several groups."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from engine import Fit
from pipeline.report.figures.style import COLOURS, Plot, despine, literal, symbol

# More names than this would not be legible.
_MOST_NAMED = 40
_NONE = (np.nan, np.nan)


def plot_groups(fits: Mapping[str, Fit], column: str) -> Figure:
    """A panel for the growth rate and for each unknown, with a row for each group."""
    every = list(fits.values())
    panels = {"growth rate": [(x.growth_rate, *(x.growth_rate_interval or _NONE)) for x in every]}
    for name in every[0].estimates:
        values, errors = np.array(
            [(x.estimates[name], x.standard_errors[name]) for x in every], float
        ).T
        ends = (values + np.outer([-1.96, 1.96], errors)).clip(0, 1 if name == "p" else np.inf)
        panels[symbol(name)] = list(zip(values, *ends, strict=True))
    size = (1.5 + 2.2 * len(panels), 1.6 + 0.25 * min(len(fits), _MOST_NAMED))
    figure, rows = Plot(*size), np.arange(len(fits))
    all_axes = figure.subplots(1, len(panels), sharey=True)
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
    figure.suptitle(
        "Estimates with 95% intervals. Open circles have no finite one.", fontsize="medium"
    )
    return figure
