"""A study's typical replicates, fitted again from their stored counts to show their regions."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from popdesign.engine.errors import InputError
from popdesign.engine.inference.fitting import Fit
from popdesign.engine.inference.studies.refits import Refitter
from popdesign.engine.inference.studies.summaries import predicted_covariance
from popdesign.engine.inference.uncertainty.posterior import sample_posterior
from popdesign.engine.priors import parse_prior
from popdesign.pipeline.report.figures.outlines import draw_region
from popdesign.pipeline.report.figures.regions import plot_posterior
from popdesign.pipeline.report.figures.style import add_legend, literal, symbol
from popdesign.pipeline.report.figures.sweep.panels import panels
from popdesign.pipeline.report.figures.sweep.slices import selections
from popdesign.pipeline.report.figures.sweep.studies import design_style
from popdesign.pipeline.store.layout import Status, axis_of
from popdesign.sweeps.kinds.base import Cell
from popdesign.sweeps.kinds.study import StudyKind

_MOST_CELLS = 6  # that are drawn, if their fits are quick
_EFFORT = 3  # times a study's own points, for a smooth outline


def plot_regions(results: xr.Dataset, kind: StudyKind, is_quick: bool) -> Figure:
    """For each design, the region of median area. Shows the first two unknowns."""
    most, effort = (_MOST_CELLS, _EFFORT) if is_quick else (1, 1)
    first, second = results["parameter"].values[:2]
    figure, each = panels(results, [], symbol(first), symbol(second), share_y=False, most=most)
    for axes, selection in each:
        cell = results.sel(selection)
        for i, name in enumerate(cell["design"].values):
            here = cell.sel(design=name)
            if (example := _typical(here, kind)) is None:
                continue
            refitter, fit = example
            predicted = predicted_covariance(here["matrix"].values)
            region = refitter.region(fit, predicted, np.random.default_rng(0), effort)
            style, label = design_style(i), f"{literal(name)}, {100 * kind.level:g}% region"
            draw_region(axes, region.points[:, :2], style["color"], label)
            estimate, label = list(fit.estimates.values())[:2], f"{literal(name)}, estimate"
            axes.plot(*estimate, ls="", markeredgecolor="black", label=label, zorder=3, **style)
        axes.plot(*cell["truth"].values[:2], "k+", markersize=9, label="truth", zorder=4)
    add_legend(figure, ranked=False)
    return figure


def plot_typical_posterior(results: xr.Dataset, kind: StudyKind) -> Figure | None:
    """Of the first cell and design, if every unknown has a prior."""
    here = results.sel(selections(results, Status.DONE)[0]).isel(design=0)
    kind = kind.at(_cell(here))
    if len(kind.priors) != results.sizes["parameter"] or (example := _typical(here, kind)) is None:
        return None
    _, fit = example
    priors = {name: parse_prior(text) for name, text in kind.priors.items()}
    try:
        return plot_posterior(sample_posterior(fit, priors, level=kind.level))
    except InputError:  # a prior of a known parameter, or outside the bounds
        return None


def _cell(here: xr.Dataset) -> Cell:
    values = {axis_of(name): here[name].item() for name in here.attrs["axes"]}
    return {name: x if isinstance(x, str) else float(x) for name, x in values.items()}


def _typical(here: xr.Dataset, kind: StudyKind) -> tuple[Refitter, Fit] | None:
    areas = here["region_area"].dropna("replicate")
    if not areas.size:
        return None
    number = areas.sortby(areas)["replicate"][(areas.size - 1) // 2]
    refitter = kind.at(cell := _cell(here)).refitter(cell, here["times"].values)
    result = refitter.fit(here["counts"].sel(replicate=number).dropna("visit").values)
    return (refitter, result) if result else None
