"""Counts that are given as pandas and xarray objects."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from popdesign import InputError, read_counts
from tests.support.counts import HOURS, TWO, table

pytestmark = pytest.mark.filterwarnings("error")


WIDE = pd.DataFrame({"north": [14, 17, 15], "south": [30, None, 35]}, index=[2001, 2002, 2003])
LONG = WIDE.rename_axis("year").reset_index().melt("year", var_name="site", value_name="count")
ARRAY = xr.DataArray(WIDE, dims=["year", "pond"], name="voles")


@pytest.mark.parametrize(
    "data",
    [
        WIDE,
        WIDE.astype("Int64"),
        WIDE.T,
        WIDE.set_axis(pd.period_range("2001", periods=3, freq="Y")).rename_axis("year"),
        WIDE.rename_axis("year").reset_index(),
        LONG,
        LONG.sort_values("year").astype({"site": "category"}),
        LONG.set_index(["site", "year"])["count"],
        ARRAY,
        ARRAY.T.to_dataset(),
        ARRAY.to_dataset("pond"),
    ],
)
def test_pandas_and_xarray(data):
    is_wide = "north" in getattr(data, "data_vars", getattr(data, "columns", ()))
    assert table(read_counts(data, columns_are="populations" if is_wide else None)) == TWO


@pytest.mark.parametrize(
    "index",
    [
        pd.to_timedelta([0, 8, 32], "h"),
        pd.Timestamp("2020-03-28 12:00", tz="Europe/Berlin") + pd.to_timedelta([0, 8, 32], "h"),
        pd.Index([0, 8, 32]),
    ],
)
def test_an_index_of_times(index):
    counts = read_counts(pd.Series([20, 27, 36], index), time_unit="hours")
    assert table(counts) == {"count": HOURS}


def test_an_array_with_recounts_and_bad_frames():
    array = xr.DataArray(np.arange(8).reshape(2, 2, 2), dims=["site", "time", "visit"])
    assert table(read_counts(array))["1"] == [(0, 4), (0, 5), (1, 6), (1, 7)]
    for data, message in [
        (pd.DataFrame(), "holds no counts"),
        (pd.DataFrame({"t": [0, 1], "count": [3, -1]}), "the DataFrame, row 1: the count is -1"),
        ({"t": [0, 1]}, "cannot be read from a dict"),
    ]:
        with pytest.raises(InputError, match=message):
            read_counts(data)


def test_a_column_of_lists_is_passed_over():
    frame = pd.DataFrame({"time": [0, 1], "count": [3, 4], "notes": [["a"], ["b"]]})
    assert read_counts(frame).series[0].counts.tolist() == [3, 4]


def test_a_timestamp_as_a_limit_is_that_moment_and_not_its_day():
    frame = pd.DataFrame({"date": pd.date_range("2020-01-01", periods=4, freq="12h"), "count": 3})
    assert read_counts(frame, until=frame.date[2]).series[0].times.tolist() == [0, 0.5, 1]


def test_years_across_without_any_count_are_refused():
    frame = pd.DataFrame({"site": ["a", "b"], 2001: None, 2002: None})
    with pytest.raises(InputError, match="holds no counts"):
        read_counts(frame, columns_are="times")


def test_a_frame_of_empty_cells_holds_no_counts():
    with pytest.raises(InputError, match="holds no counts"):
        read_counts(pd.DataFrame({"a": [float("nan")] * 2, "b": [None] * 2}))
