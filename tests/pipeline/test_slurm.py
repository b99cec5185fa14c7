"""Against the one-node Slurm that .ci/with-slurm starts, and never against a real site's."""

import os
import shlex
import signal
import subprocess
import sys

import pytest

from tests.support.bench import COMMAND, wait_until

pytestmark = pytest.mark.skipif(
    not os.environ.get("POPDESIGN_TEST_SLURM"),
    reason="needs a scratch Slurm: run '.ci/with-slurm make test' as root",
)
RUN = ("sweep.yaml", "--cluster", "cluster.yaml")


def write_profile(bench, settings):
    shared = "type: slurm, memory: 1GB, scheduler_interface: lo, worker_interface: lo"
    bench.write(f"profiles: {{slurm: {{{shared}, {settings}}}}}", "cluster.yaml")


def jobs(bench, states="pending,running"):
    listed = subprocess.check_output(["squeue", "-h", "-t", states, "-o", "%i %T %j %Z"], text=True)
    return [line.split()[:3] for line in listed.splitlines() if line.endswith(str(bench.folder))]


def test_a_sweep_outlives_a_cancelled_job_and_a_walltime(bench):
    bench.script(20, pause=0.05, misdeeds="10=hang")
    write_profile(bench, "walltime: 1m")
    driver = bench.start("run", *RUN, "--out", "mes résultats")
    bench.store = bench.folder / "mes résultats/sweep.zarr"
    wait_until(bench.calls)
    subprocess.run(["scancel", bench.calls()[0]["job"]], check=True)
    wait_until(lambda: jobs(bench, "timeout"), seconds=200)
    bench.armed.unlink()
    bench.finish(driver)
    bench.assert_whole()
    assert len({call["job"] for call in bench.calls()}) == 3
    assert not jobs(bench)
    assert not list(bench.store.parent.glob(".popdesign-run-*"))


def test_a_submitted_driver_hands_over_until_the_sweep_is_done(bench):
    python = bench.write(
        f'#!/bin/sh\n[ "$2" = pipeline ] && shift 2 && exec {shlex.join(COMMAND)} "$@"\n'
        f'exec {shlex.quote(sys.executable)} "$@"\n',
        "python",
    )
    python.chmod(0o700)
    bench.script(40, pause=0.05, misdeeds="40=hang")
    write_profile(bench, f"walltime: 5m, driver_walltime: 30s, cores: 2, python: {python}")
    assert "driver job" in bench.run("submit", *RUN)[0]
    log = bench.folder / "results/logs/sweep-driver.log"
    wait_until(lambda: log.exists() and "will go on" in log.read_text())
    bench.armed.unlink()
    wait_until(lambda: not jobs(bench))
    bench.assert_whole()
    assert "Traceback" not in log.read_text()


def test_a_signal_leaves_no_job_behind(bench):
    bench.script(30, misdeeds="1=hang")
    write_profile(bench, "walltime: 5m, jobs: 2, directives: --begin=now+600")
    driver = bench.start("run", *RUN)
    wait_until(lambda: len(jobs(bench)) == 2)
    driver.send_signal(signal.SIGTERM)
    bench.finish(driver, status=130)
    assert not jobs(bench)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("queue: nowhere", "invalid partition"),
        ("setup: ['echo no such module', exit 1]", "no such module"),
        ("directives: --begin=now+600, worker_timeout: 2s", "no worker has come"),
    ],
)
def test_workers_that_never_come_end_the_run_with_the_reason(bench, settings, message):
    bench.script(3)
    write_profile(bench, f"walltime: 5m, {settings}")
    assert message in bench.run("run", *RUN, status=1)[1]
    assert not jobs(bench)
