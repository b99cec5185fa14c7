"""One writer for a store, whatever the locks do and wherever the other driver is."""

import errno
import functools
import itertools
import os
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest

from popdesign import InputError, RunError, open_results
from popdesign.pipeline.processes import is_alive, process_tag
from popdesign.pipeline.store.journal import Journal
from popdesign.pipeline.store.leases import holder, lease, swap
from popdesign.pipeline.store.leases.files import delete
from popdesign.pipeline.store.leases.swap import name_swap_folder, set_aside
from popdesign.pipeline.store.state import read_state
from popdesign.sweeps.sweep import load_sweeps
from tests.support.paths import ROOT
from tests.support.stores import fill, open_store, run_here, snapshot

pytestmark = pytest.mark.usefixtures("unsynced")


@pytest.fixture
def brief(monkeypatch):
    monkeypatch.setattr(lease, "HEARTBEAT_SECONDS", 0.02)
    monkeypatch.setattr(holder, "WATCH_SECONDS", 0.5)
    monkeypatch.setattr(holder, "LEASE_SECONDS", 2)


@contextmanager
def held_elsewhere(store):
    store.parent.mkdir(exist_ok=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lease, "process_tag", lambda: f"{0:012}-1-1")
        with lease.hold(store) as theirs:
            patch.undo()
            yield theirs


def die_elsewhere(store, seconds_ago=0):
    folder = holder.beside(store, "lease") / f"{0:012}-1-1.0.0"
    (folder / folder.name).mkdir(parents=True)
    os.utime(folder, (time.time() - seconds_ago,) * 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mode", "before"),
    [
        *itertools.product(["kill", "take-over", "error"], [[], [2, 4]]),
        ("delete-lease", [2, 4]),
        ("recompute", [2, 4]),
    ],
    ids=str,
)
def test_an_interruption_at_any_moment_loses_nothing(bench, mode, before):
    template = bench.store.parent
    template.mkdir()
    if before:
        run_here(bench.grid(before), bench.store)
        (bench.store / "notes").mkdir()
        (bench.store / "notes/mine.txt").write_text("mine")
    (bench.folder / "rival").mkdir()
    files = bench.grid([2, 4, 5]), bench.grid([1, 2, 3, 4], "rival/sweep.yaml")
    command = [sys.executable, "-m", "tests.support.interrupted_driver", mode, *files, template]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert int(done.stdout) > 15
    for number in range(int(done.stdout)):
        bench.store = Path(f"{template}-{number}", "sweep.zarr")
        if mode == "delete-lease":  # as one might, on finding what a killed run has left
            shutil.rmtree(holder.beside(bench.store, "lease"), ignore_errors=True)
        if before:
            held = open_results(bench.store if bench.store.exists() else set_aside(bench.store))
            assert np.isfinite(held.value.sel(lam=before)).all()
        kept = 4 if mode == "take-over" else 0 if mode == "recompute" else len(before)
        rates = {2, 4, 5} | ({1, 3} if mode == "take-over" else set())
        assert run_here(bench.grid(sorted(rates)), bench.store) <= len(rates) - kept
        bench.assert_whole()
        assert not before or (bench.store / "notes/mine.txt").read_text() == "mine"
        assert list(bench.store.parent.iterdir()) == [bench.store]


@pytest.mark.parametrize("dead_holder", [False, True])
def test_of_many_rivals_at_most_one_can_write(bench, brief, dead_holder):
    bench.store.parent.mkdir()
    if dead_holder:
        die_elsewhere(bench.store, seconds_ago=1000)
    start, end = threading.Barrier(8), threading.Barrier(8)

    def compete(_):
        start.wait()
        try:
            with lease.hold(bench.store) as mine:
                end.wait()
                with suppress(RunError):
                    mine.check()
                    return True
        except (InputError, RunError):
            end.wait()
        return False

    assert sum(ThreadPoolExecutor(8).map(compete, range(8))) == 1


@pytest.mark.parametrize("skew", [0, 1.5, -3600, 3600])
def test_a_live_driver_elsewhere_is_recognised_whatever_the_clocks(bench, brief, monkeypatch, skew):
    run_here(bench.grid([1]), bench.store)
    with held_elsewhere(bench.store) as theirs:
        assert read_state(bench.store).driver["pid"] == os.getpid()
        monkeypatch.setattr(time, "time", lambda real=time.time: real() + skew)
        assert skew != 1.5 or read_state(bench.store).driver["silent_seconds"] == 0
        with pytest.raises(InputError, match=r"in use by process \d+ .* --take-over"):
            run_here(bench.grid([1, 2]), bench.store)
        theirs.check()


def test_a_driver_that_died_elsewhere_is_waited_for(bench, brief, caplog, popdesign, monkeypatch):
    run_here(bench.grid([1]), bench.store)
    die_elsewhere(bench.store)
    monkeypatch.setattr("popdesign.pipeline.cli.status.WATCH_SECONDS", 0)
    assert "silent for" in popdesign("status results")[0]
    shutil.rmtree(holder.beside(bench.store, "lease"))
    die_elsewhere(bench.store)
    assert run_here(bench.grid([1, 2]), bench.store) == 1
    assert "for its lease to run out; --take-over skips the wait" in caplog.text
    die_elsewhere(bench.store, seconds_ago=3)
    assert "none is alive" in popdesign("status results")[0]


def test_a_flag_takes_the_store_from_a_live_driver(bench, popdesign):
    run_here(bench.grid([1]), bench.store)
    with held_elsewhere(bench.store) as theirs:
        popdesign("run sweep.yaml --take-over")
        with pytest.raises(RunError, match="has been taken over"):
            theirs.check()


def test_a_copy_of_a_folder_in_use_is_free(bench):
    [sweep] = load_sweeps(bench.grid([1]))
    with open_store(bench.store, sweep):
        copy = shutil.copytree(bench.store.parent, bench.folder / "copy") / bench.store.name
        assert read_state(copy).driver is None
        assert run_here(bench.grid([1]), copy) == 1


@pytest.mark.parametrize("replaced", [False, True])
def test_a_driver_whose_store_is_removed_by_hand_stops(bench, replaced):
    other = bench.folder / "other/sweep.zarr"
    run_here(bench.grid([7, 8]), other)
    [sweep] = load_sweeps(bench.grid([1, 2]))
    before = list(snapshot(other).values())

    def drive():
        with open_store(bench.store, sweep) as store:
            shutil.rmtree(bench.store)
            if replaced:
                other.rename(bench.store)
            fill(store, sweep)

    with pytest.raises(RunError, match="removed or replaced"):
        drive()
    assert sorted(snapshot(bench.store).values()) == (sorted(before) if replaced else [])


def test_a_reader_is_not_misled_by_a_swap(bench, monkeypatch):
    run_here(bench.grid([2, 4]), bench.store)

    def swapped_meanwhile(reader, region):
        monkeypatch.undo()
        contents = reader.read(region)
        run_here(bench.grid([1, 2, 4]), reader.path)
        return contents

    monkeypatch.setattr("popdesign.pipeline.store.reading.Reader.read", swapped_meanwhile)
    assert open_results(bench.store).equals(bench.dataset())


def test_a_store_that_a_release_of_format_1_set_aside_is_put_back(bench):
    run_here(bench.grid([1]), bench.store)
    bench.store.rename(holder.beside(bench.store, "old"))
    assert run_here(bench.grid([1, 2]), bench.store) == 1
    assert sorted(bench.store.parent.iterdir()) == [bench.store]


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
@pytest.mark.parametrize("moment", range(10))
def test_a_driver_that_still_reaches_its_staging_folder_is_fenced(bench, monkeypatch, moment):
    """NFS clients do so, through their cache. This one swaps in a store as it is being fenced."""
    run_here(file := bench.grid([1, 2]), bench.store)
    with held_elsewhere(bench.store) as theirs:
        shutil.copytree(bench.store, theirs.begin_store(), dirs_exist_ok=True)
        descriptor, steps = os.open(theirs.staging, os.O_RDONLY), itertools.count()
        theirs.staging = Path(f"/proc/self/fd/{descriptor}")

        def meddled(operation, *arguments, **options):
            if next(steps) == moment:
                with suppress(OSError, RunError):
                    (theirs.staging / "draft").touch()
                    theirs.swap_in(lambda _: None)
            return operation(*arguments, **options)

        for name in ("replace", "rmdir", "unlink"):
            monkeypatch.setattr(os, name, functools.partial(meddled, getattr(os, name)))
        with lease.hold(bench.store, take_over=True), pytest.raises(FileNotFoundError):
            theirs.write(bench.store, "status/c/0/0/0/0", b"")
        theirs.staging = bench.folder / "gone/gone"
        os.close(descriptor)
    assert run_here(file, bench.store) == 0


def set_aside_by_a_kill(bench, release):
    """The state between the two renames of a swap. Returns where the store then is."""
    run_here(bench.grid([1]), bench.store)
    die_elsewhere(bench.store, seconds_ago=1000)
    staging = next(holder.beside(bench.store, "lease").glob("*/*"))
    folder = staging if release == "earlier" else name_swap_folder(bench.store)
    (folder / "new").mkdir(parents=True)
    return bench.store.rename(folder / "old")


@pytest.mark.parametrize("release", ["this", "earlier"])
@pytest.mark.slow
def test_a_store_that_a_kill_left_aside_is_not_called_missing(bench, popdesign, release):
    set_aside_by_a_kill(bench, release)
    if release == "this":
        shutil.rmtree(holder.beside(bench.store, "lease"))
    for path in ("results", "results/sweep.zarr"):
        assert "Nothing is lost" in popdesign(f"status {path}", status=2)[1]
    assert run_here(bench.grid([1]), bench.store) == 0
    assert list(bench.store.parent.iterdir()) == [bench.store]


def test_a_reader_waits_for_a_swap_that_is_under_way(bench, monkeypatch):
    old = set_aside_by_a_kill(bench, "this")
    monkeypatch.setattr(time, "sleep", lambda _: old.rename(bench.store))
    assert open_results(bench.store).status.item() == 1


def test_a_store_that_was_set_aside_is_not_deleted_for_one_put_in_its_place(bench):
    before = snapshot(old := set_aside_by_a_kill(bench, "this"))
    run_here(bench.grid([7]), other := bench.folder / "other/sweep.zarr")
    other.rename(bench.store)
    with pytest.raises(InputError, match="Move one of the two away"):
        run_here(bench.grid([1]), bench.store)
    assert snapshot(old) == before


def test_a_run_waits_for_the_command_that_is_submitting_it(bench):
    run_here(file := bench.grid([1]), bench.store)
    with ThreadPoolExecutor(1) as pool:
        with lease.hold(bench.store) as submitting:
            submitting.write_info(is_submitting=True)
            job = pool.submit(run_here, file, bench.store)
            time.sleep(0.5)
            submitting.check()
        assert job.result() == 0


def test_a_process_does_not_lock_itself_out(bench):
    bench.store.parent.mkdir()
    with lease.hold(bench.store):
        moved = bench.store.parent.rename(bench.folder / "moved")
    assert run_here(bench.grid([1]), moved / bench.store.name) == 1


def test_a_store_may_have_a_long_name(bench):
    assert run_here(bench.grid([1]), bench.folder / f"{'a' * 230}.zarr") == 1


def test_a_process_is_known_by_its_host_id_and_start():
    host, pid, start = process_tag().split("-")
    assert is_alive(f"{host}-{pid}-{start}") is True
    assert is_alive(f"{host}-{pid}-{int(start) + 100}") is False
    assert is_alive(f"{0:012}-{pid}-{start}") is None


def test_a_failing_disk_is_not_taken_for_a_take_over(tmp_path):
    with lease.hold(tmp_path / "a.zarr") as ours, pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "utime", Mock(side_effect=OSError(errno.EIO, "the disk has failed")))
        with pytest.raises(OSError, match="the disk has failed"):
            ours.check()


@pytest.mark.parametrize(
    ("code", "words"), [(errno.EACCES, "is another user's"), (errno.ENOENT, "runs keep taking")]
)
def test_a_lease_that_cannot_be_taken_says_why(bench, monkeypatch, code, words):
    die_elsewhere(bench.store)
    monkeypatch.setattr(lease, "rename", Mock(side_effect=OSError(code, "")))
    monkeypatch.setattr(lease, "sleep", lambda _: None)
    with pytest.raises(RunError, match=words), lease.hold(bench.store, take_over=True):
        pass


def test_a_swap_that_cannot_be_undone_keeps_the_old_store(tmp_path, monkeypatch):
    (old := tmp_path / "swap" / swap.OLD).mkdir(parents=True)
    monkeypatch.setattr(swap, "rename", Mock(side_effect=PermissionError))
    with pytest.raises(PermissionError):
        swap.clear_up(old.parent, tmp_path / "a.zarr")
    assert old.exists()


def test_a_read_only_folder_is_deleted(tmp_path):
    (tmp_path / "outer/inner").mkdir(parents=True)
    (tmp_path / "outer").chmod(0o500)
    delete(tmp_path / "outer")
    assert not (tmp_path / "outer").exists()


def test_a_long_journal_is_written_in_pieces(tmp_path, monkeypatch):
    monkeypatch.setattr("popdesign.pipeline.store.journal.MOST_RECORDS", 2)
    (tmp_path / "journal").mkdir()
    with lease.hold(tmp_path / "a.zarr") as ours:
        Journal(tmp_path, "trials").extend(watched := Mock(wraps=ours), range(5))
    assert (list(Journal(tmp_path, "trials")), watched.append.call_count) == ([0, 1, 2, 3, 4], 3)
