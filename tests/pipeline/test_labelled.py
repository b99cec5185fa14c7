"""Arrays with labels are paired by those labels, and never by position."""

import pickle

import pandas as pd
import pytest
import xarray as xr

from popdesign import InputError, Linear, PureBirth, fisher_information

TIMES = [0.5, 1]


def over(name, values):
    return xr.DataArray(values, {name: values})


def one(lam, p, times=TIMES):
    return pytest.approx(fisher_information(PureBirth(lam), times, p=p).matrix.item())


LAM, P = over("lam", [1.0, 2.0]), over("p", [0.5, 0.9])


def test_dimensions_of_equal_length_are_crossed():
    found = fisher_information(PureBirth(LAM), TIMES, p=P, gradient=True)
    assert found.matrix.dims == ("lam", "p", "row", "column")
    assert found.gradient.dims == ("lam", "p", "visit", "row", "column")
    assert found.error.dims == found.method.dims == ("lam", "p")
    for lam, p in [(1, 0.9), (2, 0.5)]:
        assert found.matrix.sel(lam=lam, p=p).item() == one(lam, p)
        assert found.to_dataframe().loc[(lam, p, "lam"), "lam"] == one(lam, p)
    xr.testing.assert_identical(found.to_dataset()["matrix"], found.matrix)
    xr.testing.assert_identical(pickle.loads(pickle.dumps(found)).matrix, found.matrix)
    assert "0.9" in found._repr_html_()


def test_a_shared_dimension_is_paired_by_label_in_any_order_of_labels_and_axes():
    sites = {"site": ["a", "b"], "year": [1, 2]}
    lam = xr.DataArray([[1, 2], [3, 4]], sites).assign_coords(height=("site", [10, 20]))
    p = xr.DataArray([[0.1, 0.2], [0.3, 0.4]], sites)
    found = fisher_information(PureBirth(lam), TIMES, p=p.T.isel(site=[1, 0])).matrix
    assert found.sel(site="a", year=2).item() == one(2, 0.2)
    assert found.sel(site="b").height == 20


@pytest.mark.parametrize("visit", ["visit", "count"])
def test_schedules_are_a_dimension_too(visit):
    times = xr.DataArray([[0.3, 1], [0.6, 1]], {"plan": ["early", "late"], visit: [1, 2]})
    given = times.T if visit == "visit" else times
    found = fisher_information(PureBirth(LAM), given, p=0.5).matrix
    assert found.sel(lam=1, plan="late").item() == one(1, 0.5, [0.6, 1])
    table = fisher_information(PureBirth(LAM), times.to_pandas(), p=0.5).matrix
    xr.testing.assert_equal(table, found)


def test_a_changed_model_keeps_its_labels():
    model = Linear(LAM, 0.1).replace(mu=over("mu", [0.2, 0.3]))
    found = fisher_information(model, TIMES, x0=over("x0", [2])).matrix
    usual = fisher_information(Linear(1, 0.3), TIMES, x0=2).matrix
    assert (found.sel(lam=1, mu=0.3, x0=2).values == usual).all()


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(2),
        pd.Index(["a", "b"], name="site"),
        pd.MultiIndex.from_arrays([[1, 2], [3, 4]]),
    ],
)
def test_columns_of_a_table_are_paired_by_their_index(index):
    table = pd.DataFrame({"lam": [1, 2], "p": [0.5, 0.9]}, index)
    found = fisher_information(PureBirth(table["lam"]), TIMES, p=table["p"].iloc[::-1])
    assert found.matrix.ravel().tolist() == [one(1, 0.5), one(2, 0.9)]
    assert found.to_dataframe().index.droplevel("parameter").tolist() == index.tolist()


def test_series_with_named_indexes_are_crossed_and_repeated_labels_pair_in_order():
    found = fisher_information(PureBirth(LAM.to_series()), TIMES, p=P.to_series())
    assert found.to_dataset()["matrix"].sel(lam=1, p=0.9).item() == one(1, 0.9)
    table = pd.DataFrame({"lam": [1, 2], "p": [0.5, 0.9]}, ["a", "a"])
    found = fisher_information(PureBirth(table["lam"]), TIMES, p=table["p"])
    assert found.matrix.ravel().tolist() == [one(1, 0.5), one(2, 0.9)]


def test_a_plain_array_broadcasts_where_the_order_of_the_axes_is_clear():
    found = fisher_information(PureBirth([[1], [2], [3]]), TIMES, p=P).matrix
    assert found.sel(p=0.9)[2].item() == one(3, 0.9)


@pytest.mark.parametrize(
    ("lam", "options", "words"),
    [
        (LAM, {"p": over("lam", [0.5, 1.0])}, "not its labels"),
        (pd.Series([1, 2]), {"p": pd.Series([0.1, 0.2, 0.3])}, "a name of its own"),
        (xr.DataArray([1, 2]), {"p": xr.DataArray([0.1, 0.2, 0.3])}, "not its labels"),
        (LAM, {"p": P, "x0": [1, 2]}, "x0 is an array without labels"),
        (over("lam", [1]), {"p": [0.5, 0.6]}, "longer than the labels"),
        (over("row", [1, 2]), {}, "dimension 'row'"),
        (LAM, {"p": over("p", [0.5, 2])}, "p is 2"),
    ],
)
def test_what_has_no_one_meaning_is_refused(lam, options, words):
    with pytest.raises(InputError, match=words):
        fisher_information(PureBirth(lam), TIMES, **options)
