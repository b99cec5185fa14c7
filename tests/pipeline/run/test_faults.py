"""Real processes come to harm, and the sweep ends with the numbers of an undisturbed run."""

import json
import math
import os
import pickle
import random
import shutil
import signal
import subprocess
import time
from concurrent.futures import CancelledError, Future
from unittest.mock import Mock

import pytest

from popdesign import PureBirth, RunError, __version__, drop_values, run_sweep
from popdesign.engine.compiled import notice
from popdesign.pipeline.cluster.pool import Pool
from popdesign.pipeline.cluster.profiles import Local
from popdesign.pipeline.cluster.supervisors.base import Death
from popdesign.pipeline.run.driver import Driver
from popdesign.pipeline.run.sweep import Run, queue_for
from popdesign.pipeline.run.tasks import (
    STARTED,
    BatchResult,
    Request,
    TaskResult,
    _compiling_noted,
    run_batch,
    run_task,
)
from popdesign.pipeline.run.watchdog import TOPIC, Limits
from popdesign.pipeline.store.journal import Journal
from popdesign.pipeline.store.state import read_state
from popdesign.sweeps.sweep import load_sweeps
from tests.support.bench import COMMAND, is_gone, wait_until
from tests.support.stores import open_store, run_here

RUN = ("run", "sweep.yaml", "--workers", 2)


@pytest.mark.slow
def test_sigkill_at_random_moments(bench, client):
    sweep, moments = bench.script(150, pause=0.06), random.Random(7)
    for _ in range(2):
        saved, before = bench.done(), len(bench.calls())
        driver = bench.start(*RUN)
        wait_until(lambda saved=saved: len(bench.done()) > len(saved))
        time.sleep(moments.uniform(0, 0.5))
        driver.kill()
        driver.communicate()
        wait_until(lambda: all(is_gone(call["pid"]) for call in bench.calls()))
        assert not set(bench.called(before)) & set(saved)
    assert read_state(bench.store).driver is None
    saved, before = bench.done(), len(bench.calls())
    run_sweep(sweep, bench.store.parent, client=client)
    assert sorted(saved + bench.called(before)) == list(range(1, 151))
    bench.assert_whole()


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_first_and_leaves_no_worker(bench, client, number):
    sweep = bench.script(40, pause=0.02, misdeeds="40=hang")
    driver = bench.start(*RUN, start_new_session=True)
    wait_until(lambda: 40 in bench.called() and bench.done())
    os.killpg(driver.pid, number)
    assert "run the same command to resume" in bench.finish(driver, status=130)[1]
    assert all(is_gone(call["pid"]) for call in bench.calls())
    saved, before = bench.done(), len(bench.calls())
    bench.armed.unlink()
    run_sweep(sweep, bench.store.parent, client=client)
    assert sorted(saved + bench.called(before)) == list(range(1, 41))
    bench.assert_whole()


@pytest.mark.slow
def test_while_a_run_lasts_it_can_be_watched_and_its_worker_killed(bench, popdesign):
    bench.script(60, pause=0.1, misdeeds="60=hang")
    driver = bench.start(*RUN)
    wait_until(lambda: bench.done() and read_state(bench.store).driver.get("seconds_left"))
    status, _ = popdesign("status results/sweep.zarr --json")
    assert status["driver_alive"]
    assert status["cells"] == status["done"] + status["pending"] == 60
    assert status["cells_per_second"] > 0
    assert "time left" in popdesign("status results")[0]
    assert f"in use by process {driver.pid}" in popdesign("run sweep.yaml", status=2)[1]

    os.kill(bench.calls()[-1]["pid"], signal.SIGKILL)
    wait_until(lambda: len({call["pid"] for call in bench.calls()}) == 3 or 60 in bench.called())
    bench.armed.unlink()
    bench.finish(driver)
    bench.assert_whole()
    assert "none is alive" in popdesign("status results")[0]


@pytest.mark.slow
def test_bad_cells_fail_alone_and_can_be_retried(bench, client, popdesign):
    sweep = bench.script(30, misdeeds="3=raise 9=kill 15=hang 21=hog")
    bench.write("profiles: {small: {type: local, memory: 500MB, cell_timeout: 4s}}", "cluster.yaml")
    out, _ = bench.run(*RUN, "--cluster", "cluster.yaml", status=1)
    assert "26 of 30 done, 4 failed" in out
    failures = {
        f["cell"]["lam"]: f["message"] for f in popdesign("status results --json")[0]["failures"]
    }
    assert {lam: message.partition(":")[0] for lam, message in failures.items()} == {
        3: "ZeroDivisionError",
        9: "killed its worker",
        15: "ran out of time",
        21: "ran out of memory",
    }
    bench.armed.unlink()
    before = len(bench.calls())
    assert (
        "lam=3, p=1, t_max=1, x0=1: ZeroDivisionError"
        in popdesign("run sweep.yaml --skip-failed", status=1)[0]
    )
    run_sweep(sweep, bench.store.parent, client=client)
    assert bench.called(before) == [3, 9, 15, 21]
    bench.assert_whole()


@pytest.mark.slow
def test_a_killed_search_resumes_inside_its_bracket(bench, client):
    sweep = bench.write(
        f"kind: scripted-drops\nfolder: {bench.folder}\npause: 0.12\ngrid: {{n: 2, lam: 0.025}}"
    )
    driver = bench.start("run", sweep, "--workers", 1)
    wait_until(lambda: len(list(Journal(bench.store, "probes"))) > 17)
    driver.kill()
    driver.communicate()
    wait_until(lambda: all(is_gone(call["pid"]) for call in bench.calls()))
    saved, before = (
        {record["probe"] for record in Journal(bench.store, "probes")},
        len(bench.calls()),
    )
    dataset = run_sweep(sweep, bench.store.parent, client=client)
    resumed = {call["cell"]["p"] for call in bench.calls()[before:]}
    assert not resumed & saved
    assert all(p > 15 / 16 for p in resumed)
    assert dataset.drop_low.item() == drop_values(PureBirth(0.025), 2)[0].low


def test_a_failed_probe_fails_its_search_alone(bench, client):
    sweep = bench.write(
        f"kind: scripted-drops\nfolder: {bench.folder}\nmisdeeds: 1=raise\ngrid: "
        f"{{n: 2, lam: [1, 2]}}"
    )
    assert run_sweep(sweep, bench.store.parent, client=client).status.values.ravel().tolist() == [
        2,
        1,
    ]
    assert "at p=" in read_state(bench.store).failures[0]["message"]


FULL_DISK = """
mount -t tmpfs -o size=2m tmpfs small || exit 99
"$@" --out small 2>errors & driver=$!
until [ -e small/sweep.zarr/status/c ] || ! kill -0 $driver; do sleep 0.05; done
cat /dev/zero >small/filler 2>/dev/null
rm armed; wait $driver; echo $?
rm small/filler; cp -a small results
"""


@pytest.mark.slow
def test_a_full_disk(bench, client):
    private = ["unshare", "--map-root-user", "--mount"]
    if (
        not shutil.which("unshare")
        or subprocess.run([*private, "true"], capture_output=True).returncode
    ):
        pytest.skip("a small disk needs a mount namespace, which this system does not allow")
    sweep = bench.script(80, pause=0.02, misdeeds="80=hang")
    (bench.folder / "small").mkdir()
    out, _ = bench.run(*RUN, command=[*private, "bash", "-c", FULL_DISK, "-", *COMMAND])
    errors = (bench.folder / "errors").read_text()
    assert json.loads(out) == 1
    assert "No space left on device. What was saved is kept" in errors
    assert "Traceback" not in errors
    assert bench.done()
    run_sweep(sweep, bench.store.parent, client=client)
    bench.assert_whole()


@pytest.mark.slow
@pytest.mark.parametrize("gone", [1, 25])
def test_batches_for_workers_that_have_all_just_died_are_not_stranded(bench, monkeypatch, gone):
    """The list of workers is always a little out of date."""
    stale, maintain = [[f"tls://127.0.0.1:{port + 1}" for port in range(gone)]], Pool.maintain
    monkeypatch.setattr(Pool, "maintain", lambda *given: stale.pop() if stale else maintain(*given))
    run = Run(load_sweeps(bench.script(6)), bench.store.parent, False, show_progress=False)
    run.compute(Local(workers=1), seconds=120)
    assert bench.called() == [1, 2, 3, 4, 5, 6]
    bench.assert_whole()


@pytest.fixture
def drive(bench, monkeypatch, unsynced):
    """Runs a driver on one mock worker, whose every batch has the same outcome."""

    def drive(text, outcome):
        def in_background(*_):
            (done := Future()).set_result(outcome)
            return done

        monkeypatch.setattr("popdesign.pipeline.run.driver._WAIT_SECONDS", 0)
        monkeypatch.setattr("popdesign.pipeline.run.driver.in_background", in_background)
        pool = Mock(profile=Local(), maintain=lambda _: ["worker"])
        pool.supervisor.cause_of_death.return_value = Death.OUTSIDE
        [sweep] = load_sweeps(bench.write(text))
        with open_store(bench.store, sweep) as store:
            Driver(pool, queue_for(sweep, store)).run(Mock(), time.monotonic() + 30)

    return drive


@pytest.mark.parametrize(
    ("outcome", "words"),
    [
        (CancelledError(), "has cancelled the work. Run again"),
        (ImportError("no popdesign"), r"could not start on its task \(ImportError: no popdesign"),
        (BatchResult(0, [], 0.0), "has lost its worker's whole job 10 times"),
    ],
    ids=["cancelled", "not installed", "jobs end"],
)
def test_a_fault_of_the_cluster_ends_the_run_and_fails_no_cell(bench, drive, outcome, words):
    with pytest.raises(RunError, match=words):
        drive("kind: fisher\ngrid: {n: 1, lam: 1}", outcome)
    assert read_state(bench.store).pending == 1


def test_the_probes_of_a_search_that_has_failed_are_dropped(bench, unsynced):
    [sweep] = load_sweeps(bench.write("kind: drops\ngrid: {n: 2, lam: 1}"))
    with open_store(bench.store, sweep) as store:
        queue, pool = queue_for(sweep, store), Mock()
        needed = queue.take(0) + queue.take(math.inf)
        queue.accept(needed, [TaskResult("as scripted")] * len(needed))
        queue.requeue(needed[:1])  # like a spare probe that a worker hands back
        assert not queue.take(math.inf)
        Driver(pool, queue)._submit(needed[:1], "worker")
    pool.client.submit.assert_not_called()


def test_a_cell_that_cannot_get_its_memory_fails_in_words():
    kind = Mock(**{"at.return_value.compute.side_effect": MemoryError})
    assert run_task(kind, {})[0] == "ran out of memory"


def test_an_interruption_before_a_recomputation_says_that_it_has_not_begun(
    bench, monkeypatch, unsynced
):
    run_here(sweep := bench.grid([1]), bench.store)
    monkeypatch.setattr(Pool, "maintain", Mock(side_effect=KeyboardInterrupt))
    # While a scheduler lives, Dask silences the handler of caplog along with its own.
    monkeypatch.setattr("popdesign.pipeline.run.sweep.logger", logger := Mock())
    with pytest.raises(KeyboardInterrupt):
        run_sweep(sweep, bench.store.parent, recompute="all")
    first, last = (call.args[0] % call.args[1:] for call in logger.warning.call_args_list)
    assert "the recomputation has not begun" in first
    assert "call run_sweep again without recompute to resume" in last
    assert read_state(bench.store).done == 1


def test_a_batch_that_dask_reruns_is_not_computed_again(bench, client):
    kind = load_sweeps(bench.script(1))[0].kind
    request = pickle.dumps(Request(kind, [{"lam": 1}], 60, Limits(None, None), reruns=True))
    client.set_metadata(["rerun", STARTED], True)
    assert client.submit(run_batch, __version__, request, key="rerun").result().computed == 0
    assert not bench.calls()


def test_a_worker_tells_the_driver_that_it_compiles(client):
    def compile_something():
        with _compiling_noted():
            notice.logger.info("Compiling")

    before = len(client.get_events(TOPIC))
    client.submit(compile_something).result()
    assert wait_until(lambda: client.get_events(TOPIC)[before:], 30)[0][1]["compiling"]
