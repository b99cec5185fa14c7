"""Drivers on several hosts, and addresses that do not reach from one to another."""

import os
import re
import signal
from pathlib import Path

import pytest

from popdesign.pipeline.store.state import read_state
from tests.support.bench import COMMAND, wait_until, with_mocked_locks
from tests.support.cluster import RUN


@pytest.fixture
def on(bench, slurm):
    """Locks succeed and exclude no one, as between the nodes of GPFS."""
    environment = with_mocked_locks(bench.folder, 0)
    return lambda host: {"command": ["on", host, *COMMAND], "env": environment}


def test_a_live_driver_is_seen_from_another_host_and_keeps_its_keys(bench, slurm, on):
    bench.script(5, misdeeds="5=hang")
    slurm.profile()
    driver = bench.start("run", *RUN, **on("login"))
    wait_until(bench.calls)
    assert re.search("alive: .* on login", bench.run("status", "results", **on("node1"))[0])
    assert "is in use by" in bench.run("run", "sweep.yaml", status=2, **on("node1"))[1]
    bench.grid([1], "other.yaml")
    bench.run("run", "other.yaml", *RUN[1:], **on("node1"))
    assert len(list(bench.store.parent.glob(".popdesign-run-*/key.pem"))) == 1
    bench.armed.unlink()
    bench.finish(driver)
    bench.assert_whole()
    slurm.assert_left_nothing()


@pytest.mark.parametrize("flags", [[], ["--take-over"]], ids=["waiting", "at once"])
def test_a_paused_driver_is_taken_over_and_writes_no_more(bench, slurm, on, flags):
    def grid(step):
        text = bench.script(20, pause=0.1, misdeeds="20=hang").read_text()
        bench.write(text.replace("step: 1", f"step: {step}"))

    grid(1)
    slurm.profile()
    first = bench.start("run", *RUN, **on("login"))
    wait_until(bench.done)
    pid = read_state(bench.store).driver["pid"]
    os.kill(pid, signal.SIGSTOP)
    try:
        bench.armed.unlink()
        grid(0.5)
        said = bench.run("run", "sweep.yaml", *flags, **on("node1"))[1]
    finally:
        os.kill(pid, signal.SIGCONT)
    assert ("for its lease to run out" in said) == (not flags)
    assert "Cancelling jobs that an earlier run left" in said
    assert "has been taken over" in bench.finish(first, status=1)[1]
    assert bench.dataset().lam.size == 39
    bench.assert_whole()
    slurm.assert_left_nothing()


def test_a_host_name_that_gives_loopback_is_passed_over(bench, slurm):
    hosts = Path(os.environ["CLUSTER"], "login.hosts")
    sound = hosts.read_text()
    bench.script(3)
    slurm.profile()
    try:
        hosts.write_text(sound.replace("10.77.0.1 login", "127.0.1.1 login"))
        assert "Workers will call 10.77.0.1, on eth0" in bench.run("run", *RUN)[1]
    finally:
        hosts.write_text(sound)
    bench.assert_whole()


@pytest.mark.parametrize("setting", ["scheduler_interface", "worker_interface"])
def test_an_address_out_of_reach_is_named_with_its_setting(bench, slurm, setting):
    bench.script(3)
    slurm.profile(f"{setting}: lo")
    error = bench.run("run", *RUN, status=1)[1].partition("error: ")[2]
    assert "tls://127.0.0.1:" in error
    assert setting in error
    slurm.assert_left_nothing()
