"""Stores that earlier releases wrote open whole, and resume.

Commit 3090801 wrote format-3.tar.gz, which has each store's sweep file beside `results`:

- `fisher`, `design`, `drops`, `simulate` and `study` are finished. Three have text axes.
- `half-drops` and `half-study` have one cell done and one under way, and `failed` has one that
  failed. All three have the axis `method`.
- `extended` was run with two grids, of which its file has the second.
- `custom` and `keywords` have model files. The parameters of the second are `tolerance` and `drop`.
- In `unknown-error` and `unknown-error-design`, 'auto' took the diffusion for t_max = 5.
- `rounding` has axis values that differ only by rounding. `float32` has such values with no twin.
"""

import inspect

import numpy as np
import pytest
import xarray as xr
import zarr

from popdesign import open_results
from popdesign.pipeline.store.arrays.metadata import Metadata
from popdesign.pipeline.store.journal import LOGS, Journal
from popdesign.sweeps.sweep import load_sweeps
from tests.support.stores import open_store, run_here, snapshot, unpack

pytestmark = [
    pytest.mark.usefixtures("unsynced"),
    pytest.mark.filterwarnings("ignore::popdesign.AccuracyWarning"),
]

UNFINISHED = ["half-drops", "half-study", "failed"]
FINISHED = ["fisher", "design", "drops", "simulate", "study", "extended", "custom", "keywords"]
FINISHED += ["unknown-error", "unknown-error-design", "rounding", "float32"]


@pytest.mark.parametrize("name", FINISHED + UNFINISHED)
def test_format_3_opens_with_every_number(tmp_path, name):
    _, store = unpack("format-3", name, tmp_path)
    results, raw = open_results(store), zarr.open_group(store, mode="r")
    assert (results.format_version, results.popdesign_version) == (3, "0.2.0")
    for variable in ["status", *raw.attrs["variables"]]:
        np.testing.assert_array_equal(results[variable], raw[variable][...])


@pytest.mark.parametrize(
    ("archive", "name"),
    [
        ("format-1-kinds", "drops"),
        ("format-2", "design"),
        ("format-3", "half-drops"),
        ("format-3", "failed"),
        pytest.param("format-2", "half", marks=pytest.mark.slow),
        *(pytest.param("format-3", n, marks=pytest.mark.slow) for n in [*FINISHED, "half-study"]),
    ],
)
def test_a_store_is_converted_with_every_cell_and_record(tmp_path, archive, name):
    file, store = unpack(archive, name, tmp_path)
    before, records = open_results(store), [list(Journal(store, log)) for log in LOGS]
    file.write_text(f"{before.sweep_file}\n# changed")
    with open_store(store, load_sweeps(file)[0]):
        pass
    for after in (open_results(store), xr.open_zarr(store)):
        assert after.format_version == 4
        xr.testing.assert_equal(after[list(before)], before)
    np.testing.assert_equal([list(Journal(store, log)) for log in LOGS], records)
    assert not Metadata(store).theirs


@pytest.mark.parametrize("name", FINISHED)
def test_a_finished_store_of_format_3_is_left_untouched(tmp_path, name):
    file, store = unpack("format-3", name, tmp_path)
    before = snapshot(tmp_path)
    assert run_here(file, store) == 0
    assert snapshot(tmp_path) == before


@pytest.mark.slow
@pytest.mark.parametrize(("name", "log"), [("half-drops", "probes"), ("half-study", "trials")])
def test_format_3_resumes_from_its_records(tmp_path, name, log):
    file, store = unpack("format-3", name, tmp_path)
    assert run_here(file, store) == 1
    records = [
        (*r["cell"].values(), r.get("probe"), r.get("arm"), r.get("number"))
        for r in Journal(store, log)
    ]
    assert len(set(records)) == len(records)
    run_here(file, fresh := tmp_path / "fresh.zarr")
    first = open_results(fresh).attrs["variables"][0]
    xr.testing.assert_allclose(open_results(store)[first], open_results(fresh)[first], rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "selection"),
    [
        ("fisher", {"method_asked": "diffusion"}),
        ("half-drops", {"method_asked": "approximation", "drop_number": 1}),
        ("keywords", {"tolerance_asked": 2, "drop_asked": 0.5}),
    ],
)
def test_no_dimension_is_named_as_an_argument_of_sel(tmp_path, name, selection):
    file, store = unpack("format-3", name, tmp_path)
    untouched, lazy = open_results(store), open_results(store, chunks={}).load()
    file.write_text(f"{file.read_text()}# changed")
    run_here(file, store)
    arguments = inspect.signature(xr.Dataset.sel).parameters.keys()
    for results in (untouched, lazy, open_results(store), xr.open_zarr(store)):
        assert not arguments & results.dims
        assert tuple(results.attrs["axes"]) == results.status.dims
        found = results[list(untouched)].sel(**selection)
        assert not selection.keys() & found.dims
        xr.testing.assert_equal(found, untouched.sel(selection))
    assert not any((store / old).exists() for old in arguments - untouched.keys())
