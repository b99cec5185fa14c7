"""From a pandas or xarray object to a table of cells."""

import datetime
import numbers
from dataclasses import replace
from typing import Any

import numpy as np

from popdesign.engine.errors import InputError
from popdesign.pipeline.counts.cells import Cell, clean, written
from popdesign.pipeline.counts.table import Table


def is_frame(data: object) -> bool:
    """Whether this is from pandas or xarray, neither of which need be loaded to tell."""
    return any(
        base.__module__.partition(".")[0] in ("pandas", "xarray") for base in type(data).mro()
    )


def frame_table(data: Any) -> Table:
    """The index, or the dimensions, come first. Rows are numbered from 0, as `iloc` has them."""
    import pandas as pd

    source = f"the {type(data).__name__}"
    if hasattr(data, "to_dataframe") and data.dims:
        data = data.to_dataframe() if hasattr(data, "data_vars") else data.to_dataframe("count")
    elif isinstance(data, pd.Series):
        data = data.to_frame("count" if data.name is None else data.name)
    if not isinstance(data, pd.DataFrame) or data.empty:
        raise InputError(f"{source}: holds no counts. Give a table of times and counts.")
    levels = [data.index.get_level_values(i) for i in range(data.index.nlevels)]
    names = ["" if level.name is None else _heading(level.name) for level in levels]
    names += map(_heading, data.columns)
    columns = [*levels, *(data.iloc[:, i] for i in range(data.shape[1]))]
    cells: list[Cell] = [""]
    codes = np.zeros((len(data), len(columns)), np.int64)
    for i, column in enumerate(columns):
        try:
            positions, values = pd.factorize(column)
        except TypeError:  # cells that are lists
            positions, values = pd.factorize(column.astype(str))
        codes[:, i] = np.where(positions < 0, 0, positions + len(cells))
        cells += map(as_cell, values)
    table = Table.of(source, cells, codes, np.arange(len(data)))
    return replace(table, names=names, keys=range(len(levels)))


def _heading(name: object) -> str:
    parts = name if isinstance(name, tuple) else [name]
    return " ".join(written(as_cell(part)) for part in parts).strip()


def as_cell(value: Any) -> Cell:
    """The cell for one of Python's values, or of pandas'."""
    if type(value) is float:
        return value
    if hasattr(value, "to_timestamp"):
        is_year = value.freqstr[0] in "AY"
        return float(value.year) if is_year else as_cell(value.to_timestamp())
    if isinstance(value, datetime.datetime):
        utc = value.astimezone(datetime.UTC) if value.tzinfo else value
        return datetime.datetime.combine(utc.date(), utc.time())
    if isinstance(value, datetime.date):
        return datetime.datetime.combine(value, datetime.time())
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return float(value)
    return clean(str(value))
