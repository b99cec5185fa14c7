"""Real processes come to harm, and the sweep ends with the numbers of an undisturbed run."""

import json
import os
import random
import shutil
import signal
import subprocess
import time

import pytest

from engine import PureBirth, drop_values
from pipeline import run_sweep
from pipeline.cluster.pool import Pool
from pipeline.cluster.profiles import Local
from pipeline.run.sweep import Run
from pipeline.store.journal import Journal
from pipeline.store.state import read_state
from sweeps.sweep import load_sweeps
from tests.support.bench import COMMAND, is_gone, wait_until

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
