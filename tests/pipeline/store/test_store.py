import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from popdesign import InputError, __version__, open_results, run_sweep
from popdesign.pipeline.store import layout
from popdesign.pipeline.store.arrays.metadata import CHECKSUMS
from popdesign.pipeline.store.journal import Journal
from popdesign.pipeline.store.leases.lease import hold
from popdesign.pipeline.store.state import read_state
from popdesign.sweeps.kinds import KINDS
from popdesign.sweeps.kinds.base import Kind, Variable
from popdesign.sweeps.kinds.codes import METHOD_CODES
from popdesign.sweeps.sweep import load_sweeps
from tests.support.paths import SUPPORT
from tests.support.stores import fill, open_store, run_here, snapshot


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 4
    path.write_bytes(data)


HARMS = {"emptied": lambda path: path.write_bytes(b""), "deleted": Path.unlink, "flipped": flip}


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize(
    "chunk", ["value/c/1/0/0/0", "times/c/1/0/0/0/0", "status/c/1/0/0/0", "lam/c/0"]
)
@pytest.mark.slow
def test_a_damaged_chunk_costs_only_its_own_cells(bench, client, monkeypatch, caplog, chunk, harm):
    monkeypatch.setattr(layout, "CHUNK_CELLS", 2)
    sweep = bench.script(6)
    run_sweep(sweep, bench.store.parent, client=client)
    HARMS[harm](bench.store / chunk)
    if (chunk[:6], harm) != ("status", "deleted"):
        with pytest.raises(InputError, match="damaged or missing chunk"):
            open_results(bench.store)
    run_sweep(sweep, bench.store.parent, client=client)
    assert bench.called(since=6) == ([] if "lam" in chunk else [3, 4])
    assert "lam" in chunk or "2 cells had a damaged" in caplog.text
    bench.assert_whole()


CHUNK = "c/1/0/0/0"
ARRAYS = ["value", "error", "method", "seconds", "status", CHECKSUMS]


@pytest.mark.slow
@pytest.mark.parametrize("arrays", [["value"], ["value", "status"], ARRAYS], ids=len)
@pytest.mark.parametrize("origin", ["grid", "settings", "generation", "backup", "neighbour"])
def test_a_sound_chunk_from_elsewhere_is_never_accepted(bench, monkeypatch, origin, arrays):
    monkeypatch.setattr(layout, "CHUNK_CELLS", 2)
    monkeypatch.setattr("os.fsync", lambda _: None)
    other, source = bench.folder / "other/sweep.zarr", CHUNK
    if origin == "grid":
        run_here(bench.grid([5, 6, 7, 8]), other)
    elif origin == "settings":
        run_here(bench.write("kind: fisher\nschedule: [0.1, 1]\ngrid: {lam: [1, 2, 3, 4]}"), other)
    elif origin == "generation":
        run_here(bench.grid([3, 4, 5, 6]), bench.store)
        shutil.copytree(bench.store, other)
    [sweep] = load_sweeps(bench.grid([1, 2, 3, 4, 5, 6]))
    with open_store(bench.store, sweep) as store:
        if origin == "backup":
            store.record(np.array([2]), {"value": np.array([9.0]), "seconds": np.array([1.0])})
            store.flush()
            shutil.copytree(bench.store, other)
            (other / "status" / CHUNK).write_bytes(b"")
            store.mark(np.array([2]), layout.Status.PENDING)
        fill(store, sweep)
    if origin == "neighbour":
        other, source = bench.store, "c/0/0/0/0"
    for name in arrays:
        shutil.copy(other / name / source, bench.store / name / CHUNK)

    assert read_state(bench.store).done == 4
    with pytest.raises(InputError, match="one of another store"):
        open_results(bench.store)
    assert run_here(bench.folder / "sweep.yaml", bench.store) == 2
    bench.assert_whole()


@pytest.mark.parametrize("copies", [["lam", "journal/lam"], ["journal/lam", "lam"]], ids=str)
def test_either_copy_of_an_axis_is_mended_from_the_other(bench, copies):
    other = bench.folder / "other/sweep.zarr"
    run_here(bench.grid([3, 4]), other)
    run_here(sweep := bench.grid([1, 2]), bench.store)
    for copy in copies:
        shutil.copy(other / copy / "c/0", bench.store / copy / "c/0")
        assert run_here(sweep, bench.store) == 0
    assert open_results(bench.store).lam.values.tolist() == [1, 2]
    bench.assert_whole()


@pytest.mark.parametrize("harm", HARMS)
def test_damaged_labels_are_refused_and_mended(bench, harm):
    run_here(sweep := bench.grid([1]), bench.store)
    HARMS[harm](bench.store / "visit/c/0")
    with pytest.raises(InputError, match="damaged or missing chunk"):
        open_results(bench.store)
    assert run_here(sweep, bench.store) == 0
    assert open_results(bench.store).visit.values.tolist() == [1, 2]


def test_a_status_from_elsewhere_makes_no_pending_cell_done(bench):
    run_here(file := bench.grid([1, 2]), other := bench.folder / "other/sweep.zarr")
    with open_store(bench.store, load_sweeps(file)[0]) as store:
        store.record(np.array([0]), {"seconds": np.array([1.0])})
    shutil.copy(other / "status/c/0/0/0/0", bench.store / "status/c/0/0/0/0")
    assert (read_state(bench.store).done, read_state(bench.store).lost) == (1, 1)


def test_a_copy_that_xarray_made_opens_and_resumes(bench):
    run_here(bench.grid([1, 2]), original := bench.folder / "original/sweep.zarr")
    open_results(original).to_zarr(bench.store, consolidated=False)
    xr.testing.assert_identical(open_results(bench.store), open_results(original))
    assert run_here(bench.grid([1, 2, 3]), bench.store) == 1
    bench.assert_whole()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("kind: design\nrtol: 1e-6\ngrid: {n: 2, lam: 1}", "rtol = 1e-09, but .* has 1e-06"),
        ("kind: design\nmin_gap: 0.1\ngrid: {n: 2, lam: 1}", "min_gap"),
        ("kind: drops\ngrid: {n: 2, lam: 1}", "kind = design"),
    ],
)
def test_settings_that_change_the_numbers_are_refused(bench, client, text, message):
    before = run_sweep(
        bench.write("kind: design\ngrid: {n: 2, lam: 1}"), bench.store.parent, client=client
    )
    with pytest.raises(InputError, match=message):
        run_sweep(bench.write(text), bench.store.parent, client=client)
    xr.testing.assert_identical(open_results(bench.store), before)


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        (None, "not a popdesign store"),
        ({}, "not a popdesign store"),
        ({"format_version": 99, "popdesign_version": "9"}, "Upgrade"),
    ],
)
def test_a_folder_that_is_not_ours_is_left_alone(bench, attributes, message):
    bench.store.mkdir(parents=True)
    name = "thesis.tex" if attributes is None else "zarr.json"
    (bench.store / name).write_text(json.dumps({"attributes": attributes}))
    with pytest.raises(InputError, match=message):
        run_sweep(bench.script(2), bench.store.parent)
    assert sorted(bench.store.parent.rglob("*")) == [bench.store, bench.store / name]


def test_a_journal_passes_over_torn_and_damaged_lines(tmp_path):
    (tmp_path / "journal").mkdir()
    journal, file = Journal(tmp_path, "probes"), tmp_path / "journal/probes.log"
    with hold(tmp_path) as lease:
        for record in ([111], [222], [333]):
            journal.add(record)
        journal.flush(lease)
        file.write_bytes(file.read_bytes().replace(b"[111]", b"[911]")[:-2])
        journal.add([444])
        journal.flush(lease)
    assert list(journal) == [[222], [444]]


def test_a_store_of_format_1_opens_and_resumes(bench, client):
    shutil.unpack_archive(SUPPORT / "format-1.tar.gz", bench.store.parent, filter="data")
    old = open_results(bench.store)
    assert old.value.sel(n=2, lam=2, p=1).item() == pytest.approx(1.48020815630747)
    sweep = bench.write(old.sweep_file.replace("[2, 3]", "[2, 3, 4]"))
    new = run_sweep(sweep, bench.store.parent, client=client)
    xr.testing.assert_equal(new[list(old)].sel(n=old.n, visit=old.visit), old)
    assert np.isfinite(new.value).all()


@pytest.mark.parametrize("kind", ["fisher", "design", "drops", "simulate", "study"])
def test_format_1_migrates_with_every_cell_and_record(bench, client, kind):
    """The archive was written by commit aec3abd, whose drivers were killed part of the way."""
    shutil.unpack_archive(SUPPORT / "format-1-kinds.tar.gz", bench.folder, filter="data")
    store = bench.folder / f"results/{kind}.zarr"
    old, state = open_results(store), read_state(store)
    assert (old.format_version, state.done > 0, state.pending > 0) == (1, True, True)
    [sweep] = load_sweeps(file := bench.write(old.sweep_file, f"{kind}.yaml"))
    with open_store(store, sweep):
        migrated = open_results(store)
    # A later release may list the settings in another order, and add some at their defaults.
    before, after = (sweep.kind.model_validate(json.loads(d.settings)) for d in (old, migrated))
    assert after == before
    changed = {"format_version": 4, "popdesign_version": __version__, "settings": migrated.settings}
    changed["variables"] = migrated.attrs["variables"]
    assert {"engine_revision", *["cautions"] * (kind != "simulate")} <= set(migrated) - set(old)
    for name in {"method", "transition"} & set(old):  # Codes are only ever added.
        assert migrated[name].flag_meanings.startswith(old[name].flag_meanings)
        old[name].attrs |= {x: migrated[name].attrs[x] for x in ("flag_values", "flag_meanings")}
    xr.testing.assert_identical(migrated[list(old)], old.assign_attrs(changed))
    assert read_state(store) == state
    new = run_sweep(file, store.parent, client=client)
    xr.testing.assert_equal(new[list(old)].where(old.status == 1), old.where(old.status == 1))
    assert (new.status == 1).all()


def test_a_finished_store_of_format_1_is_not_rewritten(bench):
    shutil.unpack_archive(SUPPORT / "format-1.tar.gz", bench.store.parent, filter="data")
    before = snapshot(bench.store)
    run_sweep(bench.write(open_results(bench.store).sweep_file), bench.store.parent)
    assert snapshot(bench.store) == before


def test_a_store_that_lacks_a_later_variable_gains_it(bench, client):
    shutil.unpack_archive(SUPPORT / "format-1-drops.tar.gz", bench.store.parent, filter="data")
    old = open_results(bench.store)
    sweep = bench.write(old.sweep_file.replace("[2]", "[2, 3]"))
    run_sweep(sweep, bench.store.parent, client=client)
    new = open_results(bench.store)
    xr.testing.assert_equal(new[list(old)].sel(lam=old.lam), old)
    earlier, added = (new.sel(lam=lam).isel(drop_number=0).squeeze() for lam in (2, 3))
    assert np.isnan(earlier.method)
    assert new.method.flag_meanings.split()[int(added.method)] == "exact"
    assert 0 < added.error < 1e-9 * added.value_high


class Extinction(Kind):
    """The least that a kind declares. It has neither counts nor times."""

    name = "extinction"

    def axes(self):
        return self._model_axes()

    def variables(self, axes):
        return [Variable("chance", "chance of extinction")]

    def cost(self, cell):
        return 1e-4

    def compute(self, cell):
        return {"chance": cell["mu"] / cell["lam"]}


def test_a_new_kind_needs_only_its_class_and_its_entry(bench, popdesign, monkeypatch):
    monkeypatch.setitem(KINDS, Extinction.name, Extinction)
    for rates, computed in (([1, 2], 2), ([1, 2, 4], 1)):
        file = bench.write(f"kind: extinction\nmodel: linear\ngrid: {{lam: {rates}, mu: 1}}")
        assert run_here(file, bench.store) == computed
    assert open_results(bench.store).chance.values.ravel().tolist() == [1, 0.5, 0.25]
    popdesign("report results")
    assert (bench.folder / "results/report/sweep-chance.png").exists()


def test_an_unfinished_store_learns_the_code_of_a_new_method(bench, monkeypatch):
    with open_store(bench.store, load_sweeps(file := bench.grid([1, 2]))[0]):
        pass
    monkeypatch.setattr("popdesign.sweeps.kinds.information.METHOD_CODES", (*METHOD_CODES, "new"))
    assert run_here(file, bench.store) == 2
    assert open_results(bench.store).method.flag_meanings.endswith(f"{METHOD_CODES[-1]} new")
