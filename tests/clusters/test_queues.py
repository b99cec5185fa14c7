"""Worker and driver jobs on a real queue, whose nodes are other hosts than the test's."""

import os
import re
import signal
import subprocess
from pathlib import Path

import pytest

from popdesign.pipeline.store.state import read_state
from tests.support.bench import wait_until
from tests.support.cluster import RUN, shell


def jobs_of(bench, lam):
    return list(dict.fromkeys(call["job"] for call in bench.calls() if call["cell"]["lam"] == lam))


def test_a_sweep_runs_on_both_nodes_with_bash_and_its_cores(bench, cluster):
    bench.script(40, pause=0.05, misdeeds="1=hang 2=hang 3=hang 4=hang")
    record = "echo ${NSLOTS:-$SLURM_CPUS_ON_NODE} >>cores"
    cluster.profile(f"jobs: 2, cores: 2, setup: ['source /dev/null || exit', '{record}']")
    driver = bench.start("run", *RUN, "--out", "mes résultats")
    bench.store = bench.folder / "mes résultats/sweep.zarr"
    wait_until(lambda: bench.calls() and read_state(bench.store).driver.get("workers") == 4)
    shown = shell(cluster.either("scontrol show job", "qstat -r; qstat -j '*'"))
    assert re.search(cluster.either("MinMemoryNode=954M", "mem_free=477M"), shown)
    assert all(node in shown for node in ("node1", "node2"))
    bench.armed.unlink()
    bench.finish(driver)
    bench.assert_whole()
    assert {call["host"] for call in bench.calls()} <= {"node1", "node2"}
    assert (bench.folder / "cores").read_text().split() == ["2", "2"]
    cluster.assert_left_nothing()


def test_a_cell_outlives_cancelled_jobs_and_a_walltime(bench, cluster):
    bench.script(10, pause=0.05, misdeeds="10=hang")
    cluster.profile(walltime=cluster.either("1m", "30s"))
    driver = bench.start("run", *RUN)
    for count in (1, 2, 3):
        wait_until(lambda count=count: len(jobs_of(bench, 10)) == count)
        cluster.cancel(jobs_of(bench, 10)[-1])
    wait_until(lambda: len(jobs_of(bench, 10)) == 5, seconds=200)
    bench.armed.unlink()
    bench.finish(driver)
    bench.assert_whole()
    cluster.assert_left_nothing()


def test_a_job_that_is_cancelled_while_pending_is_replaced(bench, cluster, popdesign):
    bench.script(3)
    cluster.profile(f"directives: {cluster.hold}")
    driver = bench.start("run", *RUN)
    [first] = wait_until(cluster.jobs)
    held = rf"1 worker job pending \(.*(Held|held|hold).*\): {first}"
    assert re.search(held, popdesign("status results")[0])
    cluster.cancel(first)
    cluster.release(*wait_until(lambda: set(cluster.jobs()) - {first}, seconds=60))
    bench.finish(driver)
    cluster.assert_left_nothing()


def test_a_run_outlasts_its_controller(bench, cluster):
    bench.script(5)
    cluster.profile("jobs: 2, cores: 2")
    errors = bench.folder / "errors"
    with cluster.controller_down(), errors.open("w") as file:
        driver = bench.start("run", *RUN, stderr=file)
        wait_until(lambda: "will be tried again" in errors.read_text())
    assert driver.wait(180) == 0
    bench.assert_whole()
    cluster.assert_left_nothing()


def test_a_submission_that_times_out_and_goes_through_is_not_repeated(bench, slurm):
    bench.script(1)
    slurm.profile("directives: --hold")
    controller, errors = (
        int(Path(os.environ["CLUSTER"], "slurmctld.pid").read_text()),
        bench.folder / "errors",
    )
    os.kill(controller, signal.SIGSTOP)
    try:
        with errors.open("w") as file:
            driver = bench.start("run", *RUN, stderr=file)
        wait_until(lambda: "timed out" in errors.read_text())
    finally:
        os.kill(controller, signal.SIGCONT)
    wait_until(lambda: "Submitted worker job" in errors.read_text())
    [job] = slurm.jobs()
    slurm.release(job)
    assert driver.wait(120) == 0
    slurm.assert_left_nothing()


def test_jobs_that_cannot_be_cancelled_are_named(bench, cluster):
    bench.script(3)
    cluster.profile(f"jobs: 2, directives: {cluster.hold}")
    driver = bench.start("run", *RUN)
    jobs = wait_until(lambda: len(cluster.jobs()) == 2 and sorted(cluster.jobs(), key=int))
    with cluster.controller_down():
        driver.send_signal(signal.SIGINT)
        assert " ".join(jobs) in bench.finish(driver, status=130)[1]
    assert f"earlier run left: {', '.join(jobs)}" in bench.run("run", "sweep.yaml")[1]
    cluster.assert_left_nothing()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_no_job_behind(bench, cluster, number):
    bench.script(30)
    cluster.profile(f"jobs: 2, directives: {cluster.hold}")
    driver = bench.start("run", *RUN)
    wait_until(lambda: len(cluster.jobs()) == 2)
    driver.send_signal(number)
    bench.finish(driver, status=130)
    cluster.assert_left_nothing()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("queue: nowhere", "invalid partition|unknown queue"),
        ("setup: ['echo no such module', exit 1]", r"on node\d\) said:\s+no such module"),
        (
            "directives: {hold}, worker_timeout: 12s",
            r"no worker has come.* is pending: .*[Hh][eo]ld",
        ),
        ("{stuck}", "stuck in the queue: .*(PartitionTimeLimit|can't chdir)"),
        ("worker_interface: ib0", r"worker_interface is 'ib0', but node\d has no such"),
    ],
)
def test_workers_that_never_come_end_the_run_with_the_reason(bench, cluster, settings, message):
    bench.script(3)
    stuck = cluster.either("queue: short", "directives: -wd /nowhere")
    cluster.profile(settings.format(hold=cluster.hold, stuck=stuck))
    assert re.search(f"error: (?s:.*)({message})", bench.run("run", *RUN, status=1)[1])
    cluster.assert_left_nothing()


def test_a_submitted_driver_hands_over_after_a_slow_setup(bench, cluster):
    bench.script(20, pause=0.05, misdeeds="20=hang")
    slow = "'[[ $SLURM_JOB_NAME$JOB_NAME != *driver* ]] || sleep 20'"
    whole_nodes = cluster.either("--exclusive", "-pe shared 2")
    cluster.profile(f"driver_walltime: 1m, setup: {slow}, directives: {whole_nodes}")
    assert "driver job" in bench.run("submit", *RUN)[0]
    wait_until(lambda: "will go on" in cluster.said())
    bench.armed.unlink()
    wait_until(lambda: "20 of 20 done" in cluster.said())
    bench.assert_whole()
    assert "Traceback" not in cluster.said()
    cluster.assert_left_nothing()


def test_a_cancelled_driver_leaves_no_key_and_no_job(bench, cluster):
    bench.script(5, misdeeds="5=hang")
    cluster.profile()
    job = bench.run("submit", *RUN)[0].split()[2]
    wait_until(bench.calls)
    cluster.cancel(job)
    wait_until(lambda: not cluster.jobs())
    assert "Interrupted" in cluster.said()
    assert not list(bench.store.parent.glob(".*"))


def test_a_requeued_driver_is_shown_and_goes_on(bench, slurm, popdesign):
    bench.script(5, misdeeds="5=hang")
    slurm.profile()
    job = bench.run("submit", *RUN)[0].split()[2]
    wait_until(bench.calls)
    subprocess.run(["scontrol", "requeuehold", job], check=True)
    wait_until(lambda: "1 driver job pending" in popdesign("status results")[0])
    assert "again" not in popdesign("status results")[0]
    bench.armed.unlink()
    slurm.release(job)
    subprocess.run(["scontrol", "update", f"job={job}", "StartTime=now"], check=True)
    wait_until(lambda: "5 of 5 done" in slurm.said(), seconds=200)
    slurm.assert_left_nothing()
