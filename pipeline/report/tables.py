"""Tidy tables: one row for each observation, one column for each variable."""

from collections import defaultdict

import numpy as np
import pandas as pd
import xarray as xr

from pipeline.store.layout import Status


def tidy_tables(dataset: xr.Dataset) -> dict[str, pd.DataFrame]:
    """A table of cells, and one for each further set of dimensions, such as visits."""
    axes = dataset["status"].dims
    groups: dict[tuple[str, ...], list[str]] = defaultdict(list, {(): []})
    for name in dataset.attrs["variables"]:
        groups[tuple(map(str, dataset[name].dims[len(axes) :]))].append(name)
    return {"-".join(inner) or "cells": tidy(dataset, names) for inner, names in groups.items()}


def tidy(dataset: xr.Dataset, names: list[str]) -> pd.DataFrame:
    """A table of variables that have the same dimensions."""
    axes, columns = dataset["status"].dims, ["status", *names]
    inner = dataset[columns[-1]].dims[len(axes) :]
    table = dataset[columns].to_dataframe([*axes, *inner])[columns]
    if inner:
        table = table[table["status"] == Status.DONE].drop(columns="status").dropna(how="all")
    else:
        table = table[table["status"] != Status.OUTSIDE_GRID]
    words = {name: _in_words(dataset[name], table[name]) for name in table.columns}
    table = table.assign(**words).reset_index()
    labelled = (str(name) for name in (*axes, *inner) if dataset[name].dtype.kind not in "if")
    return table.assign(**{name: table[name].map(as_text) for name in labelled})


def drop_table(dataset: xr.Dataset) -> pd.DataFrame:
    """The drop values, with only the axes that vary before them."""
    constant = [name for name in dataset["status"].dims if dataset.sizes[name] == 1]
    return tidy(dataset, ["drop_low", "drop_high", "drop_outcome"]).drop(columns=constant)


def as_text(text: str) -> str:
    """Keep a spreadsheet from running text as a formula."""
    return f"'{text}" if text.lstrip()[:1] in ("=", "+", "-", "@") else text


def meanings_of(variable: xr.DataArray) -> dict[int, str]:
    """The words for the values of a flag variable, in order. Bits combine, as in 'this that'."""
    words = variable.attrs.get("flag_meanings", "").split()
    if "flag_masks" not in variable.attrs:
        return dict(enumerate(words))
    bits = dict(zip(words, variable.attrs["flag_masks"], strict=True))
    codes = np.union1d(variable.fillna(0), [0]).astype(int).tolist()
    return {x: " ".join(word for word, bit in bits.items() if x & bit) or "none" for x in codes}


def _in_words(variable: xr.DataArray, column: pd.Series) -> pd.Series:
    meanings = meanings_of(variable)
    return column.map(meanings) if meanings else column
