"""What a store says that it holds, and what `plan` says that it will take."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis.extra.numpy import array_shapes, arrays

from popdesign import open_results
from popdesign.pipeline.run.plan import plan_sweep
from popdesign.pipeline.store import layout, partitions, target
from popdesign.sweeps.sweep import STUDIES, load_sweeps, sweeps_from
from tests.support.stores import cells_of, open_store, run_here, snapshot, unpack

pytestmark = pytest.mark.usefixtures("unsynced")

FISHER = "kind: fisher\nrtol: 1e-6\ngrid: "
STUDY = "kind: study\narea: false\ngrid: {n: 2, lam: 1, x0: 5}\n"


@pytest.mark.parametrize(
    "texts",
    [
        [FISHER + "{n: 2, lam: [1, 2, 2.5], p: 0.5}", FISHER + "{n: [1, 2], lam: 3, p: [0.5, 1]}"],
        [
            FISHER + "{n: 2, lam: 1, method: exact, schedule: [equal, {early: [0.2, 1]}]}",
            FISHER + "{n: 2, lam: 2, method: recurrence, schedule: [0.7, 1]}",
        ],
        [
            STUDY + "replicates: 3\ndesigns: {mine: [0.5, 1], best: {criterion: A}}",
            STUDY + "replicates: 2\ndesigns: {mine: [0.5, 1]}",
        ],
    ],
    ids=["numbers", "labels", "designs"],
)
def test_the_sweep_file_of_an_extended_store_gives_that_store_again(bench, monkeypatch, texts):
    monkeypatch.setattr(layout, "CHUNK_CELLS", 2)
    monkeypatch.setattr(partitions, "PARTITION_CELLS", 2)
    for text in texts:
        run_here(file := bench.write(text), bench.store)
    extended, files = open_results(bench.store), snapshot(bench.store)
    for again in (file, whole := bench.write(extended.sweep_file, "whole.yaml")):
        assert run_here(again, bench.store) == 0
        assert snapshot(bench.store) == files
    run_here(whole, fresh := bench.folder / "fresh.zarr")
    xr.testing.assert_equal(open_results(fresh).drop_vars("seconds"), extended.drop_vars("seconds"))


def test_a_file_that_covers_the_store_is_kept_as_it_was_typed(bench):
    run_here(bench.grid([2]), bench.store)
    run_here(file := bench.grid("[1, 2]} # mine {"), bench.store)
    assert open_results(bench.store).sweep_file == file.read_text()


def test_a_store_of_an_earlier_format_is_described_when_it_is_converted(tmp_path):
    file, store = unpack("format-3", "extended", tmp_path)
    file.write_text(f"{file.read_text()}# changed")
    run_here(file, store)
    file.write_text((results := open_results(store)).sweep_file)
    [sweep] = load_sweeps(file)
    assert ((sweep.grid.costs(sweep.grid.axes) > 0) == (results.status == 1)).all()


def test_cells_too_scattered_to_list_are_said_to_be_so(bench, monkeypatch):
    monkeypatch.setattr(target, "_MOST_BLOCKS", 1)
    for grid in ("{n: 1, lam: 1}", "{n: 2, lam: 2}"):
        run_here(bench.write(FISHER + grid), bench.store)
    text = open_results(bench.store).sweep_file
    assert "too scattered" in text
    assert cells_of(load_sweeps(bench.write(text))[0].grid) == 4


@given(arrays(bool, array_shapes(max_dims=4, max_side=4)).filter(np.any))
def test_blocks_hold_each_cell_once(cells):
    found = np.zeros(cells.shape, int)
    for block in target._joined(list(target._blocks_of(cells))):
        found[np.ix_(*block)] += 1
    np.testing.assert_array_equal(found, cells)


@pytest.mark.slow
@pytest.mark.parametrize("file", sorted(STUDIES.rglob("*.yaml")), ids=lambda file: file.stem)
def test_the_settings_of_any_sweep_can_be_written_out(file):
    [sweep] = load_sweeps(file)
    grid = {n: target._written(sweep.kind, n, x[:1]) for n, x in sweep.grid.blocks[0].axes.items()}
    settings = target._settings(sweep.kind)
    [again] = sweeps_from({"kind": sweep.kind.name, **settings, "grid": grid}, "again")
    assert target._settings(again.kind) == settings


@pytest.mark.parametrize(
    "grid",
    [
        [{"n": 2, "lam": 1 + i / 7, "p": 0.1 + i / 50, "x0": i + 1} for i in range(30)],
        {"n": 2, "lam": np.linspace(1, 2, 200), "p": np.linspace(0.1, 0.9, 50)},
        {"n": 2, "lam": 1},
    ],
    ids=["sparse", "dense", "tiny"],
)
def test_a_plan_gives_the_disk_that_the_store_then_takes(bench, monkeypatch, grid):
    monkeypatch.setattr("popdesign.pipeline.run.plan._time", lambda *_: [])
    [sweep] = sweeps_from({"kind": "fisher", "grid": grid}, "sweep")
    planned, random = plan_sweep(sweep, bench.store.parent).disk_bytes, np.random.default_rng(0)
    with open_store(bench.store, sweep) as store:
        cells = np.flatnonzero((contents := store.contents(0)).status == 0)
        rank, names = contents.status.ndim, ("value", "error", "standard_error", "times", "seconds")
        shapes = {name: (len(cells), *contents.values[name].shape[rank:]) for name in names}
        store.record(cells, {name: random.random(shape) for name, shape in shapes.items()})
    # What `du` gives on a file system of 4 kB blocks, whichever this one is.
    sizes = (4096 if path.is_dir() else path.stat().st_size for path in bench.store.rglob("*"))
    assert planned == pytest.approx(sum(-(-size // 4096) * 4096 for size in sizes), rel=0.25)
