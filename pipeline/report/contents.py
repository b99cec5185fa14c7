"""Which figures a store gets, alone and beside the other stores of its folder."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from popdesign.pipeline.report.figures.sweep import information, studies
from popdesign.pipeline.report.figures.sweep.curves import RING_LABEL
from popdesign.pipeline.report.figures.sweep.densities import plot_estimates
from popdesign.pipeline.report.figures.sweep.examples import plot_regions, plot_typical_posterior
from popdesign.pipeline.report.figures.sweep.information import plot_information
from popdesign.pipeline.report.figures.sweep.panels import choose_axis, short_axes, varying
from popdesign.pipeline.report.figures.sweep.paths import plot_schedules, plot_summaries
from popdesign.pipeline.report.figures.sweep.times import plot_times
from popdesign.pipeline.store.layout import Status
from popdesign.sweeps.kinds import KINDS

# The results of every store in a folder, by name.
Folder = Mapping[str, xr.Dataset]
_Drawn = tuple[str, str, Figure]  # as a `ReportFigure`, but for the end of its caption
_HEAT_MAP_FROM = 3  # fewer rows are clearer as curves
_FEW_CELLS = 8  # whose schedules are drawn one by one
_EFFICIENCIES = {"efficiency_equal": "equal-spacing", "efficiency_compared": "compared"}
_LOSSES = {
    "loss": "The information that this schedule loses against the optimal one.",
    "distance": "How far this schedule's times are from the optimal ones.",
}
# A study whose replicates took longer than this gets one region and no posterior, to keep its
# report quick. A region costs about three times as much as a replicate, and a posterior thirty.
_QUICK_SECONDS = 1.0
_TYPICAL = "of the replicate with the median area"
_BARS = " Bars span two Monte Carlo errors on each side."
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


class ReportFigure(NamedTuple):
    """A figure of a report, with its caption and a name for its files."""

    name: str
    caption: str
    figure: Figure


def choose_figures(dataset: xr.Dataset, folder: Folder) -> Iterator[ReportFigure]:
    """The figures of a store, if it has any result."""
    if not (dataset["status"] == Status.DONE).any():
        return
    for name, caption, figure in _of_kind(dataset, folder):
        if held := figure.get_label():
            caption += f" This is the slice {held}."
        if any(RING_LABEL in axes.get_legend_handles_labels()[1] for axes in figure.axes):
            caption += " Rings mark approximate results."
        yield ReportFigure(name, caption, figure)


def _of_kind(dataset: xr.Dataset, folder: Folder) -> Iterator[_Drawn]:
    """A kind with no figures of its own gets curves of its first variable."""
    first = dataset.attrs["variables"][0]
    match dataset.attrs["kind"]:
        case "design":
            yield from _design(dataset, folder)
        case "fisher":
            yield from _fisher(dataset, folder)
        case "drops":
            yield from _drops(dataset)
        case "study":
            yield from _study(dataset)
        case "simulate":
            yield "counts", "Simulated counts over time.", plot_summaries(dataset)
        case _ if dataset[first].dims == dataset["status"].dims:
            yield first, dataset[first].long_name, plot_information(dataset, variable=first)


def _design(dataset: xr.Dataset, folder: Folder) -> Iterator[_Drawn]:
    if (dataset["status"] == Status.DONE).sum() <= _FEW_CELLS:
        caption = "Optimal times, from the start to the end of the study."
        yield "schedules", caption, plot_schedules(dataset)
    if not varying(dataset):
        return
    yield _times(dataset, folder)
    yield from _information(dataset, None)
    yield from _standard_errors(dataset)
    for variable, name in _EFFICIENCIES.items():
        if variable in dataset:
            caption = f"The {dataset[variable].attrs['long_name']}, against the optimal times."
            yield name, caption, plot_information(dataset, variable=variable)


def _times(dataset: xr.Dataset, folder: Folder) -> _Drawn:
    caption = (
        "Optimal times. A curve is broken where the time jumps, which is somewhere in the grey "
        "band around a dotted line."
    )
    drops, exact = _companion(dataset, folder, "drops"), None
    if _method(dataset) != "exact":
        exact = _companion(dataset, folder, "design", exact=True)
    if exact is None:
        return "times", caption, plot_times(dataset, drops=drops)
    beside, beside_drops = exact.assign_attrs(method="exact"), _companion(exact, folder, "drops")
    figure = plot_times(dataset, drops=drops, beside=beside, beside_drops=beside_drops)
    return "times", f"{caption} Dashed: those of the exact information.", figure


def _fisher(dataset: xr.Dataset, folder: Folder) -> Iterator[_Drawn]:
    designs = _companion(dataset, folder, "design")
    yield from _information(dataset, designs)
    yield from _standard_errors(dataset)
    if designs is not None and dataset["status"].dims == designs["status"].dims:
        lost = information.compare_with_optimum(dataset, designs, _kind(dataset))
        for variable, caption in _LOSSES.items():
            yield variable, caption, plot_information(lost, variable=variable)


def _drops(dataset: xr.Dataset) -> Iterator[_Drawn]:
    caption = "The detection probability above which each optimal time leaves the end of the study."
    yield "drops", caption, information.plot_drops(dataset)
    if dataset.sizes["n"] > 2 and choose_axis(dataset, None, ["lam"]) != "n":
        caption = "The same drop values, against the number of counts."
        yield "drops-by-n", caption, information.plot_drops(dataset, "n")


def _information(dataset: xr.Dataset, designs: xr.Dataset | None) -> Iterator[_Drawn]:
    x = choose_axis(dataset, None, ["p"], "criterion")
    caption = f"The {dataset['value'].attrs['long_name']}, against {x}"
    # The values of different criteria are not on one scale, so they get a panel each.
    has_one_scale = "criterion" not in varying(dataset)
    others = [name for name in varying(dataset) if name not in (x, "criterion")]
    short = [name for name in short_axes(dataset, x) if name != "criterion"]
    if short == others:
        for hue in short[:2]:
            each = f"{caption}, with a curve for each {hue}."
            yield f"information-by-{hue}", each, plot_information(dataset, x, hue=hue)
    if not others or (short != others and not has_one_scale):
        yield "information", f"{caption}.", plot_information(dataset, x)
    elif has_one_scale and (
        short != others or (others[0] != "n" and dataset.sizes[others[0]] >= _HEAT_MAP_FROM)
    ):
        figure = information.plot_heat_map(dataset, x, others[0], designs=designs)
        yield "heat-map", f"{caption} and {others[0]}, as a heat map.", figure


def _standard_errors(dataset: xr.Dataset) -> Iterator[_Drawn]:
    """The growth rate is left out where it is the one unknown under another name."""
    if "standard_error" not in dataset or not varying(dataset):
        return
    errors = dataset["standard_error"]
    names = [n for n in errors["parameter"].values if np.isfinite(errors.sel(parameter=n)).any()]
    first, last = (errors.isel(parameter=i) for i in (0, -1))
    if len(names) == 2 and np.allclose(first, last, equal_nan=True):
        names = names[:1]
    if names:
        figure = plot_information(dataset.sel(parameter=names), variable="standard_error")
        caption = "The standard errors from one population. From m of them, divide by √m."
        yield "standard-errors", caption, figure


def _kind(dataset: xr.Dataset) -> Any:
    """Reading the settings runs none of the code of a model file."""
    return KINDS[dataset.attrs["kind"]].model_validate_json(dataset.attrs["settings"])


def _method(dataset: xr.Dataset) -> str:
    return str(_kind(dataset).method).replace("auto", "exact")


def _companion(
    dataset: xr.Dataset, folder: Folder, kind: str, exact: bool = False
) -> xr.Dataset | None:
    """The store of this kind, for the same problem and method, that covers most of our cells."""

    def overlap(other: xr.Dataset) -> tuple[int, float]:
        ours, theirs = xr.align(dataset["status"], other["status"], join="inner")
        shared = int(((ours == Status.DONE) & (theirs == Status.DONE)).sum())
        return shared, -getattr(_kind(other), "width", 0.0)

    candidates = (
        other
        for other in folder.values()
        if other.attrs["kind"] == kind
        and _method(other) == ("exact" if exact else _method(dataset))
        and ("method_asked" in other.dims) == ("method_asked" in dataset.dims)
        and _kind(dataset).poses_same_problem(_kind(other))
        # The same model may have other axes, such as alpha and rho for lam and mu.
        and set(other.attrs["axes"]) <= {"n", *dataset.attrs["axes"]}
    )
    best = max(candidates, key=overlap, default=None)
    return best if best is not None and overlap(best)[0] else None


def _study(dataset: xr.Dataset) -> Iterator[_Drawn]:
    """The summaries, the densities of the estimates, and the regions of a typical replicate."""
    for variable, caption in _SUMMARIES.items():
        if _has_points(dataset, variable):
            caption += _rests_on(studies.against_reference(dataset), variable)
            caption += " Bars are Wilson's 95% intervals." if variable == "coverage" else _BARS
            yield variable.replace("_", "-"), caption, studies.plot_study(dataset, variable)
    caption = (
        "Densities of the estimates. A stem is the share of replicates at one value, such as a "
        "rate of 0. Flat and failed fits are left out."
    )
    yield "estimates", caption, plot_estimates(dataset)
    first, *others = dataset["parameter"].values.tolist()
    if others:
        caption = (
            "Joint density of the estimates. Contours hold 50%, 80% and 95% of those that are "
            "neither on a boundary nor tied."
        )
        yield "densities", caption, plot_estimates(dataset, (first, others[0]))
    yield from _examples(dataset)


def _rests_on(dataset: xr.Dataset, variable: str) -> str:
    if (shares := dataset.get(f"{variable}_share")) is None or shares.isnull().all():
        return ""
    return f" Each point rests on {studies.percentages(shares.values)} of its replicates."


def _has_points(dataset: xr.Dataset, variable: str) -> bool:
    """A summary of unknowns that the counts cannot tell apart has neither value nor prediction."""
    if variable not in dataset or (variable == "area_ratio" and dataset.sizes["design"] == 1):
        return False
    drawn = (dataset[name] for name in (variable, f"{variable}_predicted") if name in dataset)
    return any(np.isfinite(values).any() for values in drawn)


def _examples(dataset: xr.Dataset) -> Iterator[_Drawn]:
    """Figures that need a new fit. A report never runs a model file that a store holds."""
    kind = _kind(dataset)
    if kind.model_source or not kind.area:
        return
    is_quick = bool(dataset["seconds"].sum() < _QUICK_SECONDS * dataset["replicates"].sum())
    if dataset.sizes["parameter"] > 1:
        caption = f"The estimate and {100 * kind.level:g}% likelihood-ratio region {_TYPICAL}."
        yield "regions", caption, plot_regions(dataset, kind, is_quick)
    if is_quick and (figure := plot_typical_posterior(dataset, kind)):
        caption = f"The posterior {_TYPICAL}, in the first cell and design."
        yield "posterior", caption, figure
