"""Stores in odd places: on network mounts, under odd names, and beside other settings of zarr."""

import errno
import os
import stat
from pathlib import Path

import pytest
import zarr

from popdesign import RunError, open_results
from popdesign.pipeline.store.leases import files
from popdesign.pipeline.store.state import read_state
from tests.support.stores import run_here

pytestmark = pytest.mark.usefixtures("unsynced")


def grow_and_read(bench, store):
    assert [run_here(bench.grid(rates), store) for rates in ([2], [1, 2])] == [1, 1]
    assert read_state(store).done == 2
    for chunks in (None, {}):
        # The information of a pure-birth process falls as its rate rises.
        assert (open_results(store, chunks=chunks).value.diff("lam") < 0).all()


def test_zarr_may_default_to_its_format_2(bench):
    with zarr.config.set({"default_zarr_format": 2}):
        grow_and_read(bench, bench.store)


@pytest.mark.parametrize("out", ["x::y", "zip::a", "memory:", "a[1]*?", "a b#%20"])
def test_a_folder_is_never_read_as_an_address_or_a_pattern(bench, monkeypatch, out):
    monkeypatch.chdir(bench.folder)
    grow_and_read(bench, store := Path(out, f"{out}.zarr"))
    assert list(store.parent.iterdir()) == [store]


@pytest.mark.parametrize(("inside", "out"), [(".", ".."), ("value/c", "../../..")])
def test_a_store_is_extended_from_inside_its_folder(bench, monkeypatch, inside, out):
    run_here(bench.grid([2]), bench.store)
    monkeypatch.chdir(bench.store / inside)
    assert run_here(bench.grid([1, 2]), Path(out, bench.store.name)) == 1
    assert Path.cwd() == bench.store / inside
    assert list(bench.store.parent.iterdir()) == [bench.store]
    bench.assert_whole()


@pytest.mark.parametrize("code", [errno.EINVAL, errno.ENOTSUP, errno.EACCES, errno.EIO])
def test_a_mount_may_refuse_to_sync_folders_but_not_fail_to(bench, monkeypatch, code):
    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", fsync)
    if code != errno.EIO:
        grow_and_read(bench, bench.store)
        return
    with pytest.raises(RunError, match=r"Input/output error\. What was saved is kept; mend"):
        run_here(bench.grid([1]), bench.store)


@pytest.mark.parametrize("code", [errno.EACCES, errno.EBUSY])
def test_every_rename_may_fail_for_a_moment(bench, monkeypatch, code):
    replace, refusals = os.replace, []

    def held_by_a_scanner(source, target):
        refusals.append(source)
        if len(refusals) % 3:
            raise OSError(code, os.strerror(code))
        replace(source, target)

    monkeypatch.setattr(files, "RETRY_SECONDS", (0, 0))
    monkeypatch.setattr(os, "replace", held_by_a_scanner)
    monkeypatch.setattr("popdesign.pipeline.store.leases.lease.Lease.write_info", lambda _: None)
    grow_and_read(bench, bench.store)
    monkeypatch.setattr(files, "RETRY_SECONDS", (0,))
    with pytest.raises(RunError, match="What was saved is kept"):
        run_here(bench.grid([3]), bench.store)
    assert read_state(bench.store).done == 2
