"""Which figures a store gets, alone and beside the other stores of its folder."""

from collections.abc import Callable, Iterator, Mapping
from typing import cast

import numpy as np
import xarray as xr

from pipeline.report.figures.sweep.approximate import LABEL
from pipeline.report.figures.sweep.information import (
    compare_with_optimum,
    plot_drops,
    plot_heat_map,
    plot_information,
)
from pipeline.report.figures.sweep.panels import ReportFigure, choose_axis, short_axes, varying
from pipeline.report.figures.sweep.paths import plot_schedules, plot_summaries
from pipeline.report.figures.sweep.times import plot_times
from pipeline.report.study_contents import study_figures
from pipeline.store.layout import Status
from sweeps.kinds import KINDS
from sweeps.kinds.information import CriterionKind, InformationKind

# The results of every store in a folder, by name.
Folder = Mapping[str, xr.Dataset]
# Chosen for legibility: the fewest rows of a heat map, and the most schedules drawn one by one.
_HEAT_MAP_FROM, _FEW_CELLS = 3, 8
_EFFICIENCIES = {"efficiency_equal": "equal-spacing", "efficiency_compared": "compared"}
_LOSSES = {
    "loss": "The information that this schedule loses against the optimal one.",
    "distance": "How far this schedule's times are from the optimal ones.",
}


def choose_figures(dataset: xr.Dataset, folder: Folder) -> Iterator[ReportFigure]:
    """The figures of a store. A kind with none of its own gets curves of its first variable."""
    if (dataset["status"] == Status.DONE).any():
        figures = _BY_KIND.get(dataset.attrs["kind"], _first_variable)(dataset, folder)
        yield from map(_explained, figures)


def _explained(shown: ReportFigure) -> ReportFigure:
    sentences = [shown.caption]
    if held := shown.figure.get_label():
        sentences.append(f"This is the slice {held}.")
    if any(LABEL in axes.get_legend_handles_labels()[1] for axes in shown.figure.axes):
        sentences.append("Rings mark approximate results.")
    return shown._replace(caption=" ".join(sentences))


def _design(dataset: xr.Dataset, folder: Folder) -> Iterator[ReportFigure]:
    if (dataset["status"] == Status.DONE).sum() <= _FEW_CELLS:
        caption = "Optimal times, from the start to the end of the study."
        yield ReportFigure("schedules", caption, plot_schedules(dataset))
    if not varying(dataset):
        return
    yield _times(dataset, folder)
    yield from _information(dataset, None)
    yield from _standard_errors(dataset)
    for variable, name in _EFFICIENCIES.items():
        if variable in dataset:
            caption = f"The {dataset[variable].attrs['long_name']}, against the optimal times."
            yield ReportFigure(name, caption, plot_information(dataset, variable=variable))


def _times(dataset: xr.Dataset, folder: Folder) -> ReportFigure:
    caption = (
        "Optimal times. A curve is broken where the time jumps, which is somewhere in the grey "
        "band around a dotted line."
    )
    drops, exact = _companion(dataset, folder, "drops"), None
    if _method(dataset) != "exact":
        exact = _companion(dataset, folder, "design", exact=True)
    if exact is None:
        return ReportFigure("times", caption, plot_times(dataset, drops=drops))
    beside, beside_drops = exact.assign_attrs(method="exact"), _companion(exact, folder, "drops")
    figure = plot_times(dataset, drops=drops, beside=beside, beside_drops=beside_drops)
    return ReportFigure("times", f"{caption} Dashed: those of the exact information.", figure)


def _simulate(dataset: xr.Dataset, _folder: Folder) -> Iterator[ReportFigure]:
    yield ReportFigure("counts", "Simulated counts over time.", plot_summaries(dataset))


def _fisher(dataset: xr.Dataset, folder: Folder) -> Iterator[ReportFigure]:
    designs = _companion(dataset, folder, "design")
    yield from _information(dataset, designs)
    yield from _standard_errors(dataset)
    if designs is not None and dataset["status"].dims == designs["status"].dims:
        lost = compare_with_optimum(dataset, designs, cast("CriterionKind", _kind(dataset)))
        for variable, caption in _LOSSES.items():
            yield ReportFigure(variable, caption, plot_information(lost, variable=variable))


def _drops(dataset: xr.Dataset, _folder: Folder) -> Iterator[ReportFigure]:
    caption = "The detection probability above which each optimal time leaves the end of the study."
    yield ReportFigure("drops", caption, plot_drops(dataset))
    if dataset.sizes["n"] > 2 and choose_axis(dataset, None, ["lam"]) != "n":
        caption = "The same drop values, against the number of counts."
        yield ReportFigure("drops-by-n", caption, plot_drops(dataset, "n"))


def _first_variable(dataset: xr.Dataset, _folder: Folder) -> Iterator[ReportFigure]:
    name = dataset.attrs["variables"][0]
    if dataset[name].dims == dataset["status"].dims:
        caption = dataset[name].attrs["long_name"]
        yield ReportFigure(name, caption, plot_information(dataset, variable=name))


def _information(dataset: xr.Dataset, designs: xr.Dataset | None) -> Iterator[ReportFigure]:
    x = choose_axis(dataset, None, ["p"], "criterion")
    caption = f"The {dataset['value'].attrs['long_name']}, against {x}"
    # The values of different criteria are not on one scale, so they get a panel each.
    has_one_scale = "criterion" not in varying(dataset)
    others = [name for name in varying(dataset) if name not in (x, "criterion")]
    short = [name for name in short_axes(dataset, x) if name != "criterion"]
    if short == others:
        for hue in short[:2]:
            figure = plot_information(dataset, x, hue=hue)
            yield ReportFigure(
                f"information-by-{hue}", f"{caption}, with a curve for each {hue}.", figure
            )
    if not others or (short != others and not has_one_scale):
        yield ReportFigure("information", f"{caption}.", plot_information(dataset, x))
    elif has_one_scale and (
        short != others or (others[0] != "n" and dataset.sizes[others[0]] >= _HEAT_MAP_FROM)
    ):
        figure = plot_heat_map(dataset, x, others[0], designs=designs)
        yield ReportFigure("heat-map", f"{caption} and {others[0]}, as a heat map.", figure)


def _standard_errors(dataset: xr.Dataset) -> Iterator[ReportFigure]:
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
        yield ReportFigure("standard-errors", caption, figure)


def _kind(dataset: xr.Dataset) -> InformationKind:
    """Reading the settings runs none of the code of a model file."""
    kind = KINDS[dataset.attrs["kind"]].model_validate_json(dataset.attrs["settings"])
    return cast("InformationKind", kind)


def _method(dataset: xr.Dataset) -> str:
    return _kind(dataset).method.replace("auto", "exact")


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


_BY_KIND: dict[str, Callable[[xr.Dataset, Folder], Iterator[ReportFigure]]] = {
    "design": _design,
    "fisher": _fisher,
    "drops": _drops,
    "simulate": _simulate,
    "study": lambda dataset, _folder: study_figures(dataset),
}
