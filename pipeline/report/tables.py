"""Tidy tables: one row for each observation, one column for each variable."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
import xarray as xr

from popdesign.pipeline.report.figures.sweep.studies import against_reference
from popdesign.pipeline.store.layout import Status
from popdesign.pipeline.wording import as_text
from popdesign.sweeps.kinds.study_results import OUTCOMES

_GROWTH = "growth_rate_"
_MEDIANS = (
    *("median_absolute_error_predicted", "median_absolute_error", "median_absolute_error_error"),
    *("median_bias", "median_bias_error"),
)
_MEANS = ("rmse_predicted", "rmse", "rmse_error", "bias", "bias_error", "rmse_share", "fits")


def tidy_tables(dataset: xr.Dataset) -> dict[str, pd.DataFrame]:
    """A table of cells, and one for each further set of dimensions, such as visits."""
    axes = dataset["status"].dims
    groups: dict[tuple[str, ...], list[str]] = defaultdict(list, {(): []})
    for name in dataset.attrs["variables"]:
        groups[tuple(map(str, dataset[name].dims[len(axes) :]))].append(name)
    return {"-".join(inner) or "cells": _tidy(dataset, names) for inner, names in groups.items()}


def _tidy(dataset: xr.Dataset, names: list[str]) -> pd.DataFrame:
    """A table of variables that have the same dimensions."""
    axes, columns = dataset["status"].dims, ["status", *names]
    inner = dataset[columns[-1]].dims[len(axes) :]
    table = dataset[columns].to_dataframe([*axes, *inner])[columns]
    if inner:
        table = table[table["status"] == Status.DONE].drop(columns="status").dropna(how="all")
    else:
        table = table[table["status"] != Status.OUTSIDE_GRID]
    words = {x: table[x].map(meanings) for x in table if (meanings := meanings_of(dataset[x]))}
    table = table.assign(**words).reset_index()
    labelled = (str(name) for name in (*axes, *inner) if dataset[name].dtype.kind not in "if")
    return table.assign(**{name: table[name].map(as_text) for name in labelled})


def summary_tables(dataset: xr.Dataset) -> Iterator[tuple[str, pd.DataFrame]]:
    """The tables that stand above the figures. They leave out the axes that do not vary."""
    constant = [name for name in dataset["status"].dims if dataset.sizes[name] == 1]

    def table(results: xr.Dataset, names: Iterable[str], prefix: str = "") -> pd.DataFrame:
        present = {prefix + name: name for name in names if prefix + name in results}
        return _tidy(results, list(present)).drop(columns=constant).rename(columns=present)

    if dataset.attrs["kind"] == "drops":
        yield "drop-values", table(dataset, ["drop_low", "drop_high", "drop_outcome"])
    if dataset.attrs["kind"] != "study":
        return
    if "median_bias" in dataset:
        yield "medians", table(dataset, _MEDIANS)
    if f"{_GROWTH}rmse" in dataset:
        yield "growth-rate", table(dataset, _MEDIANS + _MEANS, _GROWTH).astype({"fits": "Int64"})
    counts = ["replicates", "extinct", *OUTCOMES, *(["unbounded"] if "area" in dataset else [])]
    yield "outcomes", table(dataset, counts).astype(dict.fromkeys(counts, "Int64"))
    if "area" in dataset and dataset.sizes["design"] > 1:
        results = against_reference(dataset)
        names = (f"area_ratio{end}" for end in ("", "_error", "_predicted", "_share"))
        ratios = table(results, names)
        reference = as_text(results["versus"].item())
        ratios = ratios[ratios["design"] != reference]
        ratios.insert(ratios.columns.get_loc("area_ratio"), "versus", reference)
        yield "area-ratios", ratios


def meanings_of(variable: xr.DataArray) -> dict[int, str]:
    """The words for the values of a flag variable, in order. Bits combine, as in 'this that'."""
    words = variable.attrs.get("flag_meanings", "").split()
    if "flag_masks" not in variable.attrs:
        return dict(enumerate(words))
    bits = dict(zip(words, variable.attrs["flag_masks"], strict=True))
    codes = np.union1d(variable.fillna(0), [0]).astype(int).tolist()
    return {x: " ".join(word for word, bit in bits.items() if x & bit) or "none" for x in codes}
