"""What a user adds to a store, and does to its metadata, outlasts every run."""

import errno
import json
import os
import shutil
import stat
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

from popdesign import InputError, RunError, open_results
from popdesign.pipeline.store import layout, opening
from popdesign.pipeline.store.arrays.metadata import SPARE, Metadata
from popdesign.pipeline.store.reading import with_derived
from popdesign.pipeline.store.state import find_stores, read_state
from popdesign.pipeline.store.target import Target
from popdesign.sweeps.sweep import load_sweeps
from tests.support.stores import run_here, snapshot, unpack

pytestmark = [
    pytest.mark.usefixtures("unsynced"),
    pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning"),
    pytest.mark.filterwarnings("ignore::zarr.errors.UnstableSpecificationWarning"),
]


def fisher(bench, n, lam):
    return bench.write(f"kind: fisher\ngrid: {{n: {n}, lam: {lam}}}")


def annotate(node, **attributes):
    document = json.loads((node / "zarr.json").read_text())
    document["attributes"] |= attributes
    (node / "zarr.json").write_text(json.dumps(document))


def modes(store):
    return {path.relative_to(store): stat.S_IMODE(path.stat().st_mode) for path in store.rglob("*")}


@pytest.mark.parametrize("whole", [False, True], ids=["one variable", "the dataset"])
def test_appending_with_xarray_leaves_a_store_that_opens_and_is_repaired(bench, whole):
    """The whole dataset has chunks of NaN and of 0, which xarray deletes as it writes them."""
    text = "kind: fisher\nmodel: linear\nmethod: diffusion\ngrid: {n: 2, lam: [1, 2], mu: 0}"
    run_here(file := bench.write(text + "\nknown: mu"), bench.store)
    before = open_results(bench.store)
    mine = (before.value * 2).rename("mine")
    (xr.open_zarr(bench.store).load().assign(mine=mine) if whole else mine).to_zarr(
        bench.store, mode="a"
    )
    assert find_stores(bench.store.parent) == [bench.store]
    xr.testing.assert_identical(open_results(bench.store), before.assign(mine=mine))
    assert run_here(file, bench.store) == 0
    xr.testing.assert_identical(xr.open_zarr(bench.store).load(), before.assign(mine=mine))


HARMS = {
    "deleted": lambda file: file.unlink(),
    "cut short": lambda file: file.write_bytes(file.read_bytes()[:50]),
    "still JSON": lambda file: file.write_text(file.read_text().replace("2", "3")),
    "no object": lambda file: file.write_text("[]"),
}


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("files", ["zarr.json", "value/zarr.json", "**/zarr.json", SPARE])
@pytest.mark.slow
def test_damaged_metadata_loses_nothing_and_is_repaired(bench, files, harm):
    run_here(file := bench.grid([1, 2]), bench.store)
    before = open_results(bench.store)
    for path in list(bench.store.glob(files)):
        HARMS[harm](path)
    assert find_stores(bench.store) == find_stores(bench.store.parent) == [bench.store]
    xr.testing.assert_identical(open_results(bench.store), before)
    assert run_here(file, bench.store) == 0
    xr.testing.assert_identical(xr.open_zarr(bench.store).load(), before)
    assert zarr.open_array(bench.store / "value").shape == before.value.shape
    (bench.store / "zarr.json").unlink()  # the spare is sound again too
    assert read_state(bench.store).done == 2


@pytest.mark.slow
def test_any_flipped_bit_of_the_root_is_harmless_or_repaired(bench):
    run_here(bench.grid([1]), bench.store)
    open_results(bench.store).value.rename("mine").to_zarr(bench.store, mode="a")
    run_here(bench.grid([1]), bench.store)
    before, root = open_results(bench.store), bench.store / "zarr.json"
    data, random, repairs = root.read_bytes(), np.random.default_rng(0), 0
    for place in random.choice(np.flatnonzero(np.frombuffer(data, np.uint8) > 32), 60):
        flipped = data[place] ^ 1 << random.integers(7)
        root.write_bytes(data[:place] + bytes([flipped]) + data[place + 1 :])
        xr.testing.assert_equal(open_results(bench.store), before)
        if Metadata(bench.store).is_sound:
            xr.testing.assert_equal(xr.open_zarr(bench.store, chunks=None), before)
        else:
            repairs += 1
    assert repairs > 40


def test_a_spare_from_another_generation_is_outvoted(bench):
    run_here(bench.grid([2]), bench.store)
    spare = (bench.store / SPARE).read_bytes()
    run_here(file := bench.grid([1, 2]), bench.store)
    (bench.store / SPARE).write_bytes(spare)
    assert (read_state(bench.store).done, run_here(file, bench.store)) == (2, 0)
    bench.assert_whole()


def test_an_earlier_format_mends_an_array_from_its_consolidated_metadata(tmp_path):
    file, store = unpack("format-3", "custom", tmp_path)
    before = open_results(store)
    (store / "value/zarr.json").write_text("{")
    xr.testing.assert_identical(open_results(store), before)
    assert run_here(file, store) == 0
    np.testing.assert_array_equal(zarr.open_array(store / "value"), before.value)


def test_own_variables_keep_their_labels_as_the_grid_grows(bench, monkeypatch):
    monkeypatch.setattr(layout, "CHUNK_CELLS", 2)
    run_here(fisher(bench, 2, [2, 4, 6]), bench.store)
    results = open_results(bench.store)
    dates = np.array(["2001-01-01", "2002-03-04", "2003-05-06"], "datetime64[ns]")
    mine = xr.Dataset(
        {
            "twice": 2 * results.times,
            "rank": ("lam", np.array([0, 255, 7], np.uint8), {"units": "place"}),
            "is_good": ("lam", [True, False, True]),
            "note": ("lam", np.array(["a", "b", "c"], object)),
            "checked": ("lam", dates),
            "took": ("lam", dates - dates[0]),
            "by_site": (("site", "lam"), np.arange(6, dtype=np.float32).reshape(2, 3)),
            "constant": 3.5,
        },
        {"site": [10, 20]},
    )
    mine.to_zarr(bench.store, mode="a", encoding={"by_site": {"chunks": (1, 2)}})
    mine[["twice"]].to_zarr(bench.store, mode="a", group="apart")
    assert run_here(fisher(bench, [2, 3], [1, 2, 3, 4, 6]), bench.store) == 7
    for found in (open_results(bench.store), xr.open_zarr(bench.store).load()):
        expected = mine.reindex_like(found, fill_value={"note": ""})
        for name, variable in expected.items():
            values = variable.astype(float) if name == "is_good" else variable
            np.testing.assert_array_equal(found[name], values, err_msg=name)
        assert found["rank"].units == "place"
    xr.testing.assert_equal(xr.open_zarr(bench.store, group="apart"), mine[["twice"]])


def test_own_variables_follow_a_dimension_that_is_renamed(tmp_path):
    file, store = unpack("format-3", "half-drops", tmp_path)
    plain = xr.open_zarr(store).load()
    mine = (plain.drop_high - plain.drop_low).rename("width")
    mine.to_dataset().assign_attrs(plain.attrs).drop_vars("method").to_zarr(store, mode="a")
    run_here(file, store)
    expected = mine.rename(method="method_asked", drop="drop_number")
    np.testing.assert_array_equal(found := xr.open_zarr(store).width, expected)
    assert found.dims == expected.dims


@pytest.mark.parametrize(
    ("archive", "name", "variable"),
    [
        (None, "extended", "standard_error"),
        ("format-3", "fisher", "standard_error"),
        pytest.param("format-3", "half-drops", "drop_low", marks=pytest.mark.slow),
        pytest.param("format-2", "fisher", "standard_error", marks=pytest.mark.slow),
    ],
)
def test_a_variable_over_text_or_renamed_dimensions_can_be_appended(
    tmp_path, archive, name, variable
):
    file, store = unpack(archive or "format-3", name, tmp_path)
    file.write_text(open_results(store).sweep_file + "\n# again")
    if not archive:
        run_here(file, store)
    layout = Target(store, load_sweeps(file)[0]).layout
    results = with_derived(open_results(store), layout)
    (mine := (2 * results[variable]).rename("mine")).to_zarr(store, mode="a")
    xr.testing.assert_equal(open_results(store).mine, mine)
    run_here(file, store)
    xr.testing.assert_equal((found := open_results(store)).mine, mine)
    assert xr.open_zarr(store).mine.dims == mine.dims
    found.to_netcdf(tmp_path / "all.nc")


@pytest.mark.parametrize("archive", [None, "format-1-kinds"])
@pytest.mark.parametrize("change", ["reversed", "other"])
def test_a_variable_that_overwrote_an_axis_is_not_relabelled(bench, archive, change):
    store = bench.store
    if archive:
        _, store = unpack(archive, "fisher", bench.folder)
        file = bench.write(open_results(store).sweep_file)
    else:
        run_here(file := bench.grid([1, 2]), store)
    mine = (2 * open_results(store).value).rename("mine")
    axis = next(name for name in mine.dims if mine.sizes[name] > 1)
    wrong = mine.sortby(axis, ascending=False)
    (wrong if change == "reversed" else mine.assign_coords({axis: mine[axis] + 1})).to_zarr(
        store, mode="a"
    )
    before = snapshot(store)
    with pytest.raises(InputError, match="not known where the values of your mine belong"):
        run_here(file, store)
    assert snapshot(store) == before
    mine.to_zarr(store, mode="a")
    run_here(file, store)
    xr.testing.assert_equal(open_results(store).mine, mine)


def test_own_attributes_are_kept(bench):
    run_here(bench.grid([2]), bench.store)
    annotate(bench.store, project="wrens")
    annotate(bench.store / "value", units="per year", long_name="Auskunft")
    annotate(bench.store / "lam", units="births")
    before = snapshot(bench.store)
    run_here(bench.grid([2]), bench.store)
    assert snapshot(bench.store) == before
    for rates in ([1, 2], [1, 2, 3]):
        run_here(bench.grid(rates), bench.store)
        for found in (open_results(bench.store), xr.open_zarr(bench.store)):
            assert (found.project, found.lam.units) == ("wrens", "births")
            assert found.value.attrs == {"units": "per year", "long_name": "Auskunft"}


@pytest.mark.parametrize("has_links", [True, False])
def test_no_file_that_popdesign_did_not_write_is_touched(bench, monkeypatch, has_links):
    def refused(*_, **__):
        raise OSError(errno.ENOTSUP, "Operation not supported")

    if not has_links:
        monkeypatch.setattr(os, "link", refused)
    run_here(bench.grid([2]), bench.store)
    inside = ["notes.txt", "mine/c/0/a.partial", "value/README", "value/c/0/0/0/0.1.partial"]
    inside += ["journal/mine.log", "journal/lam/note", "mine/zarr.json", "lam/c/0.bak"]
    beside = [f"../.sweep.zarr.{role}/mine" for role in ("old", "new", "trash", "lock")]
    files = [bench.store / name for name in inside + beside]
    for file in [*files, bench.store.parent / ".sweep.zarr.lease/stray"]:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(file.name)
        file.chmod(0o440)
    (bench.store / "empty").mkdir()
    (bench.store / "link").symlink_to("nowhere")
    zarr.create_array(bench.store / "nameless", shape=(3,), dtype="i4")[:] = [1, 2, 3]
    for rates in ([2], [1, 2]):
        run_here(bench.grid(rates), bench.store)
        assert [file.read_text() for file in files] == [file.name for file in files]
        assert {stat.S_IMODE(file.stat().st_mode) for file in files} == {0o440}
        assert (bench.store / "empty").is_dir()
        assert os.readlink(bench.store / "link") == "nowhere"
        assert zarr.open_array(bench.store / "nameless")[:].tolist() == [1, 2, 3]
        assert [file.read_text() for file in bench.store.parent.glob("stray*")] == ["stray"]
        bench.assert_whole()


@pytest.mark.parametrize(
    ("step", "name", "is_refused"),
    [
        ("create_arrays", "new.txt", False),
        ("write_metadata", "new.txt", True),
        ("write_metadata", "run.log", False),
    ],
)
def test_what_is_written_during_a_rebuild_is_kept(bench, monkeypatch, step, name, is_refused):
    real = getattr(opening, step)

    def meanwhile(*arguments):
        with (bench.store / name).open("a") as file:
            file.write("mine")
        return real(*arguments)

    run_here(bench.grid([2]), bench.store)
    (bench.store / "run.log").touch()
    monkeypatch.setattr(opening, step, meanwhile)
    with pytest.raises(InputError, match="changed while") if is_refused else nullcontext():
        run_here(bench.grid([1, 2]), bench.store)
    assert (bench.store / name).read_text() == "mine"
    assert read_state(bench.store).done == 2 - is_refused
    assert list(bench.store.parent.iterdir()) == [bench.store]


def test_the_drafts_of_format_1_are_left_behind(tmp_path):
    _, store = unpack("format-1-kinds", "fisher", tmp_path)
    (file := tmp_path / "fisher.yaml").write_text(open_results(store).sweep_file)
    chunk = next(path for path in (store / "value/c").rglob("*") if path.is_file())
    shutil.copy(chunk, draft := chunk.with_suffix(f".{'a1' * 16}.partial"))
    run_here(file, store)
    assert not draft.exists()


@pytest.mark.parametrize("problem", ["name", "chunk"])
def test_a_variable_that_cannot_be_kept_stops_the_rebuild(tmp_path, problem):
    file, store = unpack("format-3", "extended", tmp_path)
    name = "cautions" if problem == "name" else "mine"
    zarr.create_array(store / name, shape=(3,), dtype="f8", dimension_names=["lam"])[:] = 1
    if problem == "chunk":
        (store / name / "c/0").write_bytes(b"damaged")
    file.write_text(file.read_text().replace("lam: 3", "lam: 4"))
    before = snapshot(tmp_path)
    with pytest.raises(InputError, match=f"{name} is not popdesign's"):
        run_here(file, store)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize(("folders", "files"), [(0o700, 0o600), (0o2775, 0o664)], ids=oct)
def test_permissions_are_kept_and_pass_to_new_files(bench, monkeypatch, folders, files):
    monkeypatch.setattr(layout, "CHUNK_CELLS", 1)
    run_here(bench.grid([2]), bench.store)
    group = max(os.getgroups() or [0]) if os.getuid() else 1234
    for path in [bench.store, *bench.store.rglob("*")]:
        os.chown(path, -1, group)
        path.chmod(folders if path.is_dir() else files)
    (bench.store / "seconds/zarr.json").chmod(0o640)
    run_here(bench.grid([1, 2, 3]), bench.store)
    found = modes(bench.store)
    assert found.pop(Path("seconds/zarr.json")) == 0o640
    assert found == {path: folders if (bench.store / path).is_dir() else files for path in found}
    assert stat.S_IMODE(bench.store.stat().st_mode) == folders
    assert {path.stat().st_gid for path in [bench.store, *bench.store.rglob("*")]} == {group}


def test_an_abandoned_copy_of_a_protected_store_is_cleared_away(tmp_path):
    folder = tmp_path / "a.zarr.swap-0123abcd"
    (folder / "new").mkdir(parents=True, mode=0o555)
    code = (
        "import pathlib, sys; from popdesign.pipeline.store.leases.swap import clear_up; "
        "clear_up(*map(pathlib.Path, sys.argv[1:]))"
    )
    # Permissions bind root only once it has given up its capabilities.
    as_user = ["setpriv", "--bounding-set=-all"] * (os.geteuid() == 0)
    subprocess.run([*as_user, sys.executable, "-c", code, folder, tmp_path / "a.zarr"], check=True)
    assert not folder.exists()


def test_a_users_own_mark_of_a_gap_is_kept(bench):
    run_here(bench.grid([2]), bench.store)
    mine = xr.Dataset({"rank": ("lam", np.array([7], np.int8))})
    mine.to_zarr(bench.store, mode="a", encoding={"rank": {"_FillValue": -1}})
    flag = zarr.create_array(bench.store / "flag", data=np.int8([1]), dimension_names=["lam"])
    flag.attrs["dtype"] = "bool"  # as xarray notes of a boolean that it has stored as a number
    run_here(bench.grid([1, 2]), bench.store)
    assert zarr.open_array(bench.store / "rank")[:].tolist() == [-1, 7]
    np.testing.assert_array_equal(open_results(bench.store).flag, [np.nan, 1])


def test_a_failing_disk_is_not_blamed_on_a_users_variable(bench, monkeypatch):
    def fail(*_):
        raise RunError("the disk has failed")

    run_here(bench.grid([2]), bench.store)
    open_results(bench.store).value.rename("mine").to_zarr(bench.store, mode="a")
    monkeypatch.setattr("popdesign.pipeline.store.additions._copy_values", fail)
    with pytest.raises(RunError, match=r"^the disk has failed"):
        run_here(bench.grid([1, 2]), bench.store)
    assert open_results(bench.store).mine.size == 1
