"""Stores of many partitions, made tiny here, must behave as stores of one."""

import gc
import json
import math
import shutil
import time
import tracemalloc
import zlib

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from popdesign import InputError, PureBirth, drop_values, open_results, run_sweep
from popdesign.pipeline.cluster.pool import open_pool
from popdesign.pipeline.cluster.profiles import Local
from popdesign.pipeline.run.driver import Pace
from popdesign.pipeline.run.plan import plan_sweep
from popdesign.pipeline.run.sweep import queue_for
from popdesign.pipeline.run.tasks import run_tasks
from popdesign.pipeline.store import journal, layout, partitions, state
from popdesign.pipeline.store.arrays.checksums import coordinate_checksum
from popdesign.pipeline.store.layout import Status
from popdesign.pipeline.store.state import read_state
from popdesign.sweeps.sweep import load_sweeps
from tests.support.stores import fill, open_store, run_here

pytestmark = pytest.mark.usefixtures("unsynced")
FISHER = "kind: fisher\nschedule: equal\ngrid: "


@pytest.fixture
def tiny(monkeypatch):
    monkeypatch.setattr(layout, "CHUNK_CELLS", 3)
    monkeypatch.setattr(partitions, "PARTITION_CELLS", 6)


def numbers(store):
    return open_results(store).drop_vars("seconds")


@given(st.lists(st.integers(1, 9), min_size=1, max_size=4), st.integers(1, 30), st.booleans())
def test_partitions_cover_the_grid_in_flat_order(shape, room, is_foreign):
    chunks = [2] * len(shape) if is_foreign else partitions.tile(shape, room)
    found = partitions.partitions_of(shape, chunks, 40_000)
    positions = [partitions.positions_of(one.region, shape).ravel() for one in found]
    assert np.concatenate(positions).tolist() == list(range(math.prod(shape)))
    assert [one.offset for one in found] == [cells[0] for cells in positions]
    assert is_foreign or not any(np.mod([s.start for s in p.region], chunks).any() for p in found)


@pytest.mark.parametrize("size", [1, 50_000, 120_001])
def test_a_long_axis_has_the_checksum_of_its_json(size):
    labels = np.random.default_rng(0).random(size)
    assert coordinate_checksum(labels) == zlib.crc32(json.dumps(labels.tolist()).encode())


@pytest.mark.slow
def test_a_store_grows_along_every_axis_as_if_it_were_in_one_piece(bench, request):
    grids = [
        "{n: 2, lam: [2, 4], t_max: [1, 2], x0: [2, 5]}",
        "[{n: [1, 3], lam: 3, t_max: 2, x0: [1, 2, 3]}, {n: 2, lam: [1, 5], t_max: 1, x0: 9}]",
        "{n: [1, 2, 3], lam: [1, 2, 3, 4], t_max: [1, 2], x0: [1, 2, 5]}",
    ]

    def history(store):
        return [(run_here(bench.write(FISHER + g), store), numbers(store)) for g in grids]

    expected = history(bench.folder / "one/sweep.zarr")
    request.getfixturevalue("tiny")
    for (count, found), (wanted, whole) in zip(history(bench.store), expected, strict=True):
        assert count == wanted
        xr.testing.assert_equal(found, whole)
    assert read_state(bench.store)[1:5] == (76, 76, 0, 0)


def test_only_a_few_partitions_are_in_memory(bench, tiny):
    [sweep], most = load_sweeps(bench.grid(list(range(1, 121)))), 0
    with open_store(bench.store, sweep) as store:
        queue, stragglers = queue_for(sweep, store), []
        while tasks := queue.take(math.inf):
            stragglers.append(tasks[-1:])
            queue.accept(tasks[:-1], run_tasks(sweep.kind, queue.inputs(tasks[:-1])).results)
            store.flush()
            most = max(most, len(store._held))
        for tasks in stragglers:
            queue.accept(tasks, run_tasks(sweep.kind, queue.inputs(tasks)).results)
        assert (len(stragglers), most, queue.work._open) == (20, 5, {})
    bench.assert_whole()


def test_a_store_with_other_chunks_is_rebuilt_before_it_is_written(bench, request):
    [sweep] = load_sweeps(file := bench.grid(list(range(1, 13))))
    with open_store(bench.store, sweep):
        pass
    request.getfixturevalue("tiny")
    assert run_here(file, bench.store) == 12
    bench.assert_whole()


def test_damage_and_failures_are_found_in_any_partition(bench, tiny, client, monkeypatch):
    sweep = bench.script(30, misdeeds="2=raise 17=raise 30=raise")
    run_sweep(sweep, bench.store.parent, client=client)
    (bench.store / "value/c/4/0/0/0").unlink()
    found = read_state(bench.store)
    assert (found.done, found.lost) == (24, 3)
    assert [failure["cell"]["lam"] for failure in found.failures] == [2, 17, 30]
    monkeypatch.setattr(state, "MOST_FAILURES", 2)
    assert (len(read_state(bench.store).failures), read_state(bench.store).failed) == (2, 3)
    bench.armed.unlink()
    run_sweep(sweep, bench.store.parent, client=client)
    assert bench.called(since=30) == [2, 13, 14, 15, 17, 30]
    bench.assert_whole()


def test_a_plan_and_a_recompute_reach_every_partition(bench, tiny):
    run_here(bench.grid(list(range(1, 21))), bench.store)
    [sweep] = load_sweeps(bench.grid(list(range(10, 31))))
    plans = [plan_sweep(sweep, bench.store.parent, which) for which in (None, "all")]
    assert [(plan.cells, plan.to_do, plan.sampled) for plan in plans] == [
        (30, 10, 16),
        (30, 21, 16),
    ]
    with open_store(bench.store, sweep, recompute="all") as store:
        assert (store.kept, fill(store, sweep)) == (11, 21)
    bench.assert_whole()


@pytest.mark.parametrize("seconds", [math.inf, 0])
def test_a_search_is_the_same_whole_cut_short_or_in_steps(bench, seconds):
    [sweep] = load_sweeps(
        file := bench.write("kind: drops\nwidth: 1e-3\ngrid: {n: 2, lam: [2, 3]}")
    )
    with open_store(bench.store, sweep) as store:
        queue = queue_for(sweep, store)
        tasks = queue.take(math.inf)
        assert tasks == range(2)
        found = run_tasks(sweep.kind, queue.inputs(tasks), seconds)
        queue.accept(tasks[: found.computed], found.results)
        store.flush()
        assert len(list(store.probes)) == (seconds == 0)
    with open_store(bench.store, sweep) as store:
        if seconds == 0:  # The saved probe is not made again.
            assert len(queue_for(sweep, store).take(math.inf)) == 16
        fill(store, sweep)
    with open_store(other := bench.folder / "steps.zarr", load_sweeps(file)[0]) as store:
        fill(store, sweep, budget=0)
    xr.testing.assert_equal(numbers(bench.store), numbers(other))
    assert numbers(other).drop_low.sel(lam=3) == drop_values(PureBirth(3), 2, width=1e-3)[0].low


def test_a_journal_drops_the_records_of_saved_cells(bench, monkeypatch):
    monkeypatch.setattr(journal, "MOST_RECORDS", 30)
    [sweep] = load_sweeps(bench.write("kind: drops\nwidth: 0.1\ngrid: {n: 2, lam: [2, 3, 4]}"))
    with open_store(bench.store, sweep) as store:
        queue = queue_for(sweep, store)
        for _ in range(2 * 17 + 5):
            tasks = queue.take(0)
            queue.accept(tasks, run_tasks(sweep.kind, queue.inputs(tasks)).results)
    [left] = {record["cell"]["lam"] for record in store.probes}
    assert open_results(bench.store).status.sel(lam=left) == Status.PENDING
    assert len(store.probes.records_of({"n": 2, "lam": left, "t_max": 1, "x0": 1})) == 5


@pytest.mark.slow
def test_a_sweep_that_the_disk_cannot_hold_is_refused_unwritten(bench, monkeypatch):
    usage = shutil.disk_usage(bench.folder)._replace(free=10**9)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    axis = "{start: 1, stop: 10000, step: 1}"
    huge = FISHER + f"{{n: 2, lam: {{start: 1, stop: 2, num: 10000}}, x0: {axis}}}"
    with pytest.raises(InputError, match=r"about \S+ GB for 100,000,000 cells, .* has 1 GB free"):
        run_sweep(bench.write(huge), bench.store.parent)
    assert not bench.store.parent.exists()
    run_here(bench.write(FISHER + "{n: 2, lam: 1}"), bench.store)
    with pytest.raises(InputError, match="since the store is copied"):
        run_sweep(bench.write(huge), bench.store.parent)
    assert read_state(bench.store)[1:3] == (1, 1)


@pytest.mark.parametrize("workers", [1, 2, 100, 1000, 5000])
def test_tasks_never_come_faster_than_the_driver_can_take_them(workers):
    pace = Pace(workers)
    assert workers / pace.batch_seconds <= 50.001
    assert pace.next_batch_seconds(1e9) == pace.batch_seconds
    assert pace.next_batch_seconds(0.0) <= pace.batch_seconds / 2


@pytest.mark.slow
def test_dask_keeps_no_batch_once_it_is_done(tmp_path):
    with open_pool(Local(workers=1), tmp_path) as pool:
        while not pool.maintain(1):
            time.sleep(0.05)
        tracemalloc.start()
        for number in range(100):
            assert pool.client.submit(len, bytes([number]) * 200_000).result() == 200_000
        gc.collect()
        kept, _ = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    assert kept < 100 * 200_000 / 2
