"""Which figures and summary tables a study gets."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
import xarray as xr

from pipeline.report.figures.sweep.densities import plot_estimates
from pipeline.report.figures.sweep.examples import plot_regions, plot_typical_posterior
from pipeline.report.figures.sweep.panels import ReportFigure, varying
from pipeline.report.figures.sweep.studies import against_reference, plot_study
from pipeline.report.tables import as_text, tidy
from sweeps.kinds.study import StudyKind
from sweeps.kinds.study_results import OUTCOMES

# A study whose replicates took longer than this gets one region and no posterior, to keep its
# report quick. A region costs about three times as much as a replicate, and a posterior thirty.
_QUICK_SECONDS = 1.0
_TYPICAL = "of the replicate with the median area"
_BARS = " Bars span two Monte Carlo errors on each side."
_GROWTH = "growth_rate_"
_MEDIANS = (
    *("median_absolute_error_predicted", "median_absolute_error", "median_absolute_error_error"),
    *("median_bias", "median_bias_error"),
)
_MEANS = ("rmse_predicted", "rmse", "rmse_error", "bias", "bias_error", "rmse_share", "fits")
_EVERY = "over every replicate. A flat or failed fit counts as the worst."
# Those that use every replicate lead, since leaving fits out flatters a bad design.
_SUMMARIES = {
    "growth_rate_median_absolute_error": f"Median absolute error of the growth rate, {_EVERY}",
    "growth_rate_median_bias": f"Median bias of the growth rate, {_EVERY}",
    "median_absolute_error": f"Median absolute error of the estimates, {_EVERY}",
    "median_bias": f"Median bias of the estimates, {_EVERY}",
    "growth_rate_rmse": "Root mean square error of the growth rate, and its predicted standard "
    "error. Fits that do not settle it are left out.",
    "growth_rate_bias": "Mean error of the growth rate. Fits that do not settle it are left out.",
    "area_ratio": "Ratio of the confidence regions' areas, pair by pair, and as predicted.",
    "area": "Median area of the confidence region, and that of the predicted ellipse.",
    "rmse": "Root mean square error, and the predicted standard error. Flat and failed fits are "
    "left out.",
    "bias": "Mean error of the estimates. Flat and failed fits are left out.",
    "coverage": "How often the profile interval holds the truth. Failed fits are left out.",
}


def study_figures(dataset: xr.Dataset) -> Iterator[ReportFigure]:
    """The summaries, the densities of the estimates, and the regions of a typical replicate."""
    for variable, caption in _SUMMARIES.items():
        if _has_points(dataset, variable):
            caption += _rests_on(against_reference(dataset), variable)
            caption += " Bars are Wilson's 95% intervals." if variable == "coverage" else _BARS
            yield ReportFigure(variable.replace("_", "-"), caption, plot_study(dataset, variable))
    caption = (
        "Densities of the estimates. A stem is the share of replicates at one value, such as a "
        "rate of 0. Flat and failed fits are left out."
    )
    yield ReportFigure("estimates", caption, plot_estimates(dataset))
    first, *others = dataset["parameter"].values.tolist()
    if others:
        caption = (
            "Joint density of the estimates. Contours hold 50%, 80% and 95% of those that are "
            "neither on a boundary nor tied."
        )
        yield ReportFigure("densities", caption, plot_estimates(dataset, (first, others[0])))
    yield from _examples(dataset)


def study_tables(dataset: xr.Dataset) -> Iterator[tuple[str, pd.DataFrame]]:
    """The tables that stand above the figures. They leave out the axes that do not vary."""
    constant = [name for name in dataset["status"].dims if name not in varying(dataset)]

    def table(results: xr.Dataset, names: Iterable[str], prefix: str = "") -> pd.DataFrame:
        present = {prefix + name: name for name in names if prefix + name in results}
        return tidy(results, list(present)).drop(columns=constant).rename(columns=present)

    if "median_bias" in dataset:
        yield "medians", table(dataset, _MEDIANS)
    if f"{_GROWTH}rmse" in dataset:
        yield "growth-rate", table(dataset, _MEDIANS + _MEANS, _GROWTH).astype({"fits": "Int64"})
    counts = ["replicates", "extinct", *OUTCOMES, *(["unbounded"] if "area" in dataset else [])]
    yield "outcomes", table(dataset, counts).astype(dict.fromkeys(counts, "Int64"))
    if "area" in dataset and dataset.sizes["design"] > 1:
        results = against_reference(dataset)
        ratios = table(
            results, (f"area_ratio{end}" for end in ("", "_error", "_predicted", "_share"))
        )
        reference = as_text(results["versus"].item())
        ratios = ratios[ratios["design"] != reference]
        ratios.insert(ratios.columns.get_loc("area_ratio"), "versus", reference)
        yield "area-ratios", ratios


def _rests_on(dataset: xr.Dataset, variable: str) -> str:
    """Shares are rounded down, so that 100% means all."""
    if (shares := dataset.get(f"{variable}_share")) is None or shares.isnull().all():
        return ""
    ends = (f"{math.floor(100 * x + 1e-9)}%" for x in (float(shares.min()), float(shares.max())))
    return f" Each point rests on {' to '.join(dict.fromkeys(ends))} of its replicates."


def _has_points(dataset: xr.Dataset, variable: str) -> bool:
    """A summary of unknowns that the counts cannot tell apart has neither value nor prediction."""
    if variable not in dataset or (variable == "area_ratio" and dataset.sizes["design"] == 1):
        return False
    drawn = (dataset[name] for name in (variable, f"{variable}_predicted") if name in dataset)
    return any(np.isfinite(values).any() for values in drawn)


def _examples(dataset: xr.Dataset) -> Iterator[ReportFigure]:
    """Figures that need a new fit. A report never runs a model file that a store holds."""
    kind = StudyKind.model_validate_json(dataset.attrs["settings"])
    if kind.model_source or not kind.area:
        return
    is_quick = bool(dataset["seconds"].sum() < _QUICK_SECONDS * dataset["replicates"].sum())
    if dataset.sizes["parameter"] > 1:
        caption = f"The estimate and {100 * kind.level:g}% likelihood-ratio region {_TYPICAL}."
        yield ReportFigure("regions", caption, plot_regions(dataset, kind, is_quick))
    if is_quick and (figure := plot_typical_posterior(dataset, kind)):
        caption = f"The posterior {_TYPICAL}, in the first cell and design."
        yield ReportFigure("posterior", caption, figure)
