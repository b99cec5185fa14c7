"""What is said of stores that cannot be opened."""

import errno
import json
import shutil
from unittest.mock import Mock

import pytest

from popdesign import InputError, open_results
from popdesign.pipeline.store import matching
from popdesign.pipeline.store.arrays import metadata
from popdesign.pipeline.store.state import find_stores
from popdesign.pipeline.store.target import Target
from popdesign.sweeps.sweep import load_sweeps
from tests.support.stores import run_here, unpack

pytestmark = pytest.mark.usefixtures("unsynced")


def test_a_folder_of_several_stores_is_not_opened_as_one(bench):
    run_here(bench.grid([1]), bench.store)
    shutil.copytree(bench.store, bench.store.with_name("copy.zarr"))
    with pytest.raises(InputError, match="holds 2 stores"):
        open_results(bench.store.parent)


def test_a_store_too_large_for_the_memory_must_be_opened_lazily(bench, monkeypatch):
    run_here(bench.grid([1]), bench.store)
    monkeypatch.setattr("popdesign.pipeline.store.reading._MEMORY_SHARE", 0)
    with pytest.raises(InputError, match="Open it lazily"):
        open_results(bench.store)


def test_an_axis_without_a_sound_copy_is_named(bench):
    run_here(bench.grid([1, 2]), bench.store)
    for copy in ("lam", "journal/lam"):
        (bench.store / copy / "c" / "0").write_bytes(b"")
    with pytest.raises(InputError, match="both copies of the axis"):
        open_results(bench.store)


def test_a_lost_array_without_a_spare_is_named(tmp_path):
    _, store = unpack("format-3", "fisher", tmp_path)
    shutil.rmtree(store / "value")
    with pytest.raises(InputError, match="has no sound copy"):
        open_results(store)


@pytest.mark.parametrize("name", ["half-drops", "half-study"])
def test_the_records_of_unfinished_cells_can_vouch_for_a_sweep(name, tmp_path):
    file, store = unpack("format-3", name, tmp_path)
    target = Target(store, load_sweeps(file)[0])
    check = next(matching._checks_of_records(target.old, target.layout))
    assert matching._difference(target.layout, check) is None


def test_an_array_that_zarr_cannot_open_is_named(tmp_path):
    _, store = unpack("format-3", "fisher", tmp_path)
    file = store / "value/zarr.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | {"codecs": [{"name": "unknown"}]}))
    with pytest.raises(InputError, match=r"value/zarr\.json is missing or damaged"):
        open_results(store)


def test_a_store_that_no_longer_tells_its_kind_is_damaged(bench):
    run_here(bench.grid([1]), bench.store)
    for name in (metadata.SPARE, "zarr.json", "value/zarr.json"):
        (bench.store / name).unlink()
    with pytest.raises(InputError, match=r"sweep\.zarr/zarr\.json is missing or damaged"):
        open_results(bench.store)


def test_damage_is_not_blamed_on_the_chunks_asked_for(bench):
    run_here(bench.grid([1, 2]), bench.store)
    for copy in ("lam", "journal/lam"):
        (bench.store / copy / "c" / "0").write_bytes(b"")
    with pytest.raises(InputError, match=r"^both copies of the axis"):
        open_results(bench.store, chunks={})


def test_a_store_that_is_swapped_during_every_read_is_given_up(tmp_path, monkeypatch):
    monkeypatch.setattr(metadata, "read_generation", lambda _: object())
    with pytest.raises(InputError, match="is being rebuilt by a run"):
        metadata.in_one_generation(tmp_path, Mock(side_effect=FileNotFoundError))


def test_a_folder_that_cannot_be_read_hides_no_store_beside_it(bench):
    run_here(bench.grid([1]), bench.store)
    (loop := bench.store.with_name("loop.zarr")).symlink_to(loop)
    assert find_stores(bench.store.parent) == [bench.store]


def test_a_cell_with_too_many_numbers_is_refused(bench, monkeypatch):
    monkeypatch.setattr("popdesign.pipeline.store.layout.MOST_NUMBERS", 2)
    with pytest.raises(InputError, match=r"one cell would be \d+ numbers, and the limit is 2"):
        run_here(bench.grid([1]), bench.store)


def test_a_disk_that_does_not_tell_its_space_refuses_no_store(bench, monkeypatch):
    monkeypatch.setattr("popdesign.pipeline.store.space._NEGLIGIBLE_BYTES", 0)
    monkeypatch.setattr(shutil, "disk_usage", Mock(side_effect=OSError(errno.ENOSYS, "")))
    assert run_here(bench.grid([1]), bench.store) == 1
