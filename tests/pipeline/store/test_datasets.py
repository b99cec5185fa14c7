"""Opening results lazily, and exporting them."""

import pickle
import shutil

import numpy as np
import pytest
import xarray as xr

from popdesign import InputError, open_results, plot_times, run_sweep
from popdesign.pipeline.store import layout, partitions
from tests.support.paths import SUPPORT
from tests.support.stores import run_here, snapshot

SWEEP = "kind: fisher\ngrid: {criterion: [A, D], n: [1, 2], lam: [1, 2, 3, 4, 5], x0: [1, 2, 3]}"
pytestmark = pytest.mark.usefixtures("unsynced")


@pytest.fixture
def store(bench, monkeypatch):
    monkeypatch.setattr(layout, "CHUNK_CELLS", 6)
    monkeypatch.setattr(partitions, "PARTITION_CELLS", 12)
    run_here(bench.write(SWEEP), bench.store)
    return bench.store


@pytest.mark.slow
@pytest.mark.parametrize("chunks", [{}, {"lam": 2}, -1, "auto"], ids=str)
@pytest.mark.filterwarnings("ignore:The specified chunks")
def test_a_lazy_dataset_is_the_loaded_one(store, chunks):
    lazy, loaded = open_results(store, chunks=chunks), open_results(store)
    assert all(variable.chunks for variable in lazy.values())
    for part in ({"lam": slice(1, None, 2), "n": 1}, {"lam": slice(0), "x0": [2, 0]}):
        xr.testing.assert_identical(lazy.times.isel(part).compute(), loaded.times.isel(part))
    xr.testing.assert_identical(pickle.loads(pickle.dumps(lazy)).compute(), loaded)


def test_a_lazy_dataset_checks_what_it_reads_and_no_more(store, bench):
    (store / "value/c/1/1/0/0/0/0").unlink()
    lazy = open_results(store, chunks={})
    assert np.isfinite(lazy.value.sel(criterion="A")).all()
    with pytest.raises(InputError, match="damaged or missing chunk"):
        lazy.value.sum().compute()
    run_here(bench.folder / "sweep.yaml", store)
    with pytest.raises(InputError, match="Open it again"):
        lazy.value.sel(criterion="A").compute()
    with pytest.raises(InputError, match="chunks is 'many'"):
        open_results(store, chunks="many")


@pytest.mark.slow
@pytest.mark.parametrize("chunks", [None, {}], ids=["loaded", "lazy"])
@pytest.mark.parametrize("name", ["fisher", "design", "drops", "simulate", "study", "sweep"])
def test_every_kind_goes_to_netcdf_and_back(bench, name, chunks, request):
    if name == "sweep":
        request.getfixturevalue("store")
    shutil.unpack_archive(SUPPORT / "format-1-kinds.tar.gz", bench.folder, filter="data")
    results = open_results(bench.store.with_stem(name), chunks=chunks)
    results.to_netcdf(file := bench.folder / "résultats.nc")
    back = xr.load_dataset(file)
    xr.testing.assert_equal(back, results)
    assert (back.sweep_file, back.attrs["axes"]) == (results.sweep_file, results.attrs["axes"])
    assert name != "design" or plot_times(back).axes[0].lines


def test_cells_of_an_earlier_release_gain_standard_errors(bench, client):
    shutil.unpack_archive(SUPPORT / "format-1.tar.gz", bench.store.parent, filter="data")
    before, text = snapshot(bench.store), open_results(bench.store).sweep_file
    in_memory = run_sweep(bench.write(text), bench.store.parent, client=client)
    assert snapshot(bench.store) == before
    np.testing.assert_allclose(in_memory.standard_error.sel(parameter="lam"), in_memory.value**-0.5)
    assert run_here(bench.write(f"{text}\n# changed"), bench.store) == 0
    xr.testing.assert_equal(open_results(bench.store).standard_error, in_memory.standard_error)
