"""A cell that is computed again keeps its values until new ones are saved."""

import itertools
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from popdesign import open_results
from popdesign.pipeline.errors import is_present
from popdesign.pipeline.report.page import write_report
from popdesign.pipeline.run.plan import plan_sweep
from popdesign.pipeline.run.sweep import queue_for
from popdesign.pipeline.run.tasks import run_tasks
from popdesign.pipeline.store import layout, partitions
from popdesign.pipeline.store.arrays.metadata import EARLIER
from popdesign.pipeline.store.arrays.writing import ChunkWriter
from popdesign.pipeline.store.layout import Status
from popdesign.pipeline.store.state import read_state
from popdesign.sweeps.sweep import load_sweeps
from tests.support.stores import fill, open_store, run_here, snapshot, unpack

pytestmark = pytest.mark.usefixtures("unsynced")
STUDY = "kind: study\narea: false\nreplicates: {}\ndesigns: {}\ngrid: {{n: 2, x0: 5, lam: {}}}"


@pytest.fixture
def before(bench, monkeypatch):
    """The results of a finished store of several chunks and partitions."""
    monkeypatch.setattr(layout, "CHUNK_CELLS", 2)
    monkeypatch.setattr(partitions, "PARTITION_CELLS", 4)
    run_here(bench.grid([1, 2, 3, 4, 5, 6]), bench.store)
    return open_results(bench.store)


def recomputing(bench, which="all"):
    return open_store(bench.store, load_sweeps(bench.folder / "sweep.yaml")[0], recompute=which)


def replace(store, *cells):
    for cell in cells:
        store.record(np.array([cell]), {"value": np.array([-1.0]), "seconds": np.array([9.0])})


def counts(store):
    state = read_state(store)
    return state.done, state.failed, state.pending, state.kept


def assert_withdrawn(store, before, status, **cells):
    for found in (open_results(store).sel(cells), open_results(store, chunks={}).sel(cells)):
        assert (found.status == status).all()
        assert found.value.isnull().all()
    plain = xr.open_zarr(store).sel(cells)
    assert (plain.status == max(status, Status.FAILED)).all()
    np.testing.assert_array_equal(plain.value, before.value)


def test_each_value_stays_until_its_own_replacement_is_saved(bench, before):
    with recomputing(bench) as store:
        replace(store, 0, 3)
        xr.testing.assert_identical(bench.dataset(), before)
    expected = before.value.where(~before.lam.isin([1, 4]), -1)
    for found in (open_results(bench.store), open_results(bench.store, chunks={}), bench.dataset()):
        xr.testing.assert_equal(found.value, expected)
        assert (found.status == 1).all()
    assert counts(bench.store) == (2, 0, 4, 4)
    assert plan_sweep(load_sweeps(bench.folder / "sweep.yaml")[0], bench.store.parent).to_do == 4
    assert run_here(bench.folder / "sweep.yaml", bench.store) == 4
    xr.testing.assert_equal(open_results(bench.store).value, expected)
    assert (open_results(bench.store).seconds != before.seconds).all()
    assert counts(bench.store) == (6, 0, 0, 0)
    assert not (bench.store / EARLIER).exists()


def test_a_replacement_that_fails_is_reported_and_tried_again(
    bench, client, popdesign, monkeypatch
):
    monkeypatch.setattr("popdesign.pipeline.cluster.profiles.with_options", lambda *_: client)
    bench.script(3, misdeeds="2=raise")
    bench.armed.unlink()
    popdesign("run sweep.yaml")
    before = open_results(bench.store).sel(lam=2)
    bench.armed.touch()
    for line in ("run sweep.yaml --recompute all", "run sweep.yaml", "status results"):
        shown = popdesign(line, status=int("run" in line))[0]
        assert "earlier results are kept for 1" in shown
        assert "as scripted" in shown
        xr.testing.assert_identical(open_results(bench.store).sel(lam=2), before)
    bench.armed.unlink()
    answer = popdesign("run sweep.yaml --json")[0]
    assert [answer[key] for key in ("computed", "done", "kept", "withdrawn")] == [1, 3, 0, 0]
    xr.testing.assert_identical(open_results(bench.store).value.sel(lam=2), before.value)


def test_a_withdrawn_cell_stays_so_while_it_is_tried_again(tmp_path):
    file, path = unpack("format-3-boundary", "fisher", tmp_path)
    before, [sweep] = open_results(path).sel(mu=0), load_sweeps(file)
    with open_store(path, sweep, recompute="outdated") as store:
        fill(store, sweep)
    for which in (None, "all"):
        with open_store(path, sweep, recompute=which) as store:
            store.retry_failures()
        assert_withdrawn(path, before, Status.PENDING, mu=0)
    for folder in (path, path / EARLIER):
        [chunk] = filter(Path.is_file, (folder / "value/c").rglob("*"))
        chunk.write_bytes(b"")
        with open_store(path, sweep):
            assert_withdrawn(path, before, Status.PENDING, mu=0)


def test_a_discredited_number_is_never_shown_as_done_again(tmp_path, popdesign, monkeypatch):
    monkeypatch.setattr("popdesign.pipeline.report.page.choose_figures", lambda *_: [])
    file, path = unpack("format-3-boundary", "fisher", tmp_path)
    before, [sweep] = open_results(path), load_sweeps(file)
    with open_store(path, sweep, recompute="outdated") as store:
        fill(store, sweep)
    assert_withdrawn(path, before.sel(mu=0), Status.FAILED, mu=0)
    shown = popdesign(f"status {path}")[0]
    assert "--recompute" not in shown
    assert "earlier results are withdrawn, but not deleted" in shown
    page = write_report(path)
    assert "--recompute" not in page.read_text()
    rows = pd.read_csv(page.with_name("fisher-cells.csv")).query("mu == 0")
    assert (set(rows.status), rows.value.count()) == ({"failed"}, 0)
    files = snapshot(path)
    with open_store(path, sweep, recompute="outdated"):
        assert snapshot(path) == files
    file.write_text(re.sub(r"mu: \[0, ", "mu: [", file.read_text()))
    with open_store(path, load_sweeps(file)[0]):
        assert_withdrawn(path, before.sel(mu=0), Status.OUTSIDE_GRID, mu=0)


def test_a_reader_finds_the_old_or_the_new_cell_after_every_file(bench, before, monkeypatch):
    write, seen = ChunkWriter.write_file, []

    def watched(*arguments):
        write(*arguments)
        cell = open_results(bench.store).sel(lam=1)
        seen.append((cell.value.item(), cell.seconds.item()))

    with recomputing(bench) as store:
        monkeypatch.setattr(ChunkWriter, "write_file", watched)
        replace(store, 0)
    old = before.value.sel(lam=1).item(), before.seconds.sel(lam=1).item()
    assert list(dict.fromkeys(seen)) == [old, (-1, 9)]


@pytest.mark.parametrize("moment", range(0, 44, 4))
def test_a_reader_may_be_overtaken_by_the_last_replacements(bench, before, monkeypatch, moment):
    """They are saved just after the reader has found a file, and before it opens that."""
    calls = itertools.count()
    with recomputing(bench) as store:

        def overtaken(path):
            was_present = is_present(path)
            if next(calls) == moment:
                replace(store, *range(6))
                store.flush()
            return was_present

        for number in range(2):
            store.contents(number)
        monkeypatch.setattr("popdesign.pipeline.store.arrays.reader.is_present", overtaken)
        found = open_results(bench.store)
        assert not (bench.store / EARLIER).exists()
    assert ((found.value == before.value) | (found.value == -1)).all()
    assert ((found.value == -1) == (found.seconds == 9)).all()


@pytest.mark.parametrize(
    "chunk", ["value/c/0/0/0/0", f"{EARLIER}/value/c/0/0/0/0", f"{EARLIER}/status/c/0/0/0/0"]
)
def test_a_damaged_chunk_costs_no_value_that_awaits_its_replacement(bench, before, chunk):
    with recomputing(bench):
        (bench.store / chunk).write_bytes(b"")
    for _ in ("damaged", "repaired"):
        xr.testing.assert_identical(open_results(bench.store), before)
        assert counts(bench.store) == (0, 0, 6, 6)
        with recomputing(bench, None):
            pass
    assert (bench.store / chunk).read_bytes()


def test_a_recomputation_goes_on_as_the_grid_changes(bench, before):
    with recomputing(bench) as store:
        replace(store, 5)
    assert run_here(bench.grid([0.5, 1, 2]), bench.store) == 3
    assert counts(bench.store) == (7, 0, 0, 0)
    left = {"lam": [3, 4, 5]}
    xr.testing.assert_equal(open_results(bench.store).sel(left), before.sel(left))
    assert run_here(bench.grid([1, 2, 3, 4, 5, 6]), bench.store) == 3


@pytest.mark.parametrize("command", ["run", "submit"])
@pytest.mark.parametrize("mistake", ["type: pbs", "type: slurm, queue: typo"])
def test_a_mistake_in_the_cluster_file_changes_nothing(
    bench, before, queue, popdesign, command, mistake
):
    (refusal := queue.folder / "sbatch").unlink()
    refusal.write_text("#!/bin/sh\necho 'sbatch: error: invalid partition specified' >&2\nexit 1")
    refusal.chmod(0o755)
    # A real Grid Engine's command of this name would wait for its server.
    (refusal := queue.folder / "qsub").write_text(
        "#!/bin/sh\necho 'qsub: Unknown queue' >&2\nexit 1"
    )
    refusal.chmod(0o755)
    profile = f"{mistake}, cores: 1, memory: 2GB, walltime: 1h, jobs: 1, scheduler_interface: lo"
    bench.write(f"profiles: {{a: {{{profile}}}}}", "cluster.yaml")
    files = snapshot(bench.store)
    line = f"{command} sweep.yaml --cluster cluster.yaml --recompute all"
    said = popdesign(line, status=1)[1]
    assert "qsub" in said or "invalid partition" in said
    assert snapshot(bench.store) == files
    assert not list(bench.store.parent.glob("*.zarr.*"))


def test_a_study_keeps_its_summaries_while_it_gains_replicates(bench):
    run_here(bench.write(STUDY.format(2, "[equal]", [1, 2])), bench.store)
    before = open_results(bench.store)
    [sweep] = load_sweeps(file := bench.write(STUDY.format(4, "[equal]", [1, 2])))
    with open_store(bench.store, sweep) as store:
        queue = queue_for(sweep, store)
        tasks = queue.take(0)
        queue.accept(tasks, run_tasks(sweep.kind, queue.inputs(tasks)).results)
    xr.testing.assert_equal(open_results(bench.store).sel(replicate=[1, 2]), before)
    assert (counts(bench.store), read_state(bench.store).replicates_saved) == ((0, 0, 2, 2), 5)
    assert run_here(file, bench.store) == 2
    assert (open_results(bench.store).replicates == 4).all()


def test_a_study_is_recomputed_with_the_designs_and_replicates_that_its_file_has_dropped(bench):
    run_here(bench.write(STUDY.format(3, "[optimal, equal]", 1)), bench.store)
    before = open_results(shutil.copytree(bench.store, bench.folder / "before.zarr"))
    [sweep] = load_sweeps(bench.write(STUDY.format(2, "[equal]", 1)))
    with recomputing(bench):
        assert read_state(bench.store).replicates_saved == 0
    with recomputing(bench, None) as store:
        assert fill(store, sweep) == 1
    after = open_results(bench.store)
    assert (after.seconds != before.seconds).all()
    xr.testing.assert_equal(after.drop_vars("seconds"), before.drop_vars("seconds"))
