import json
import logging
import os
import resource
import signal
import socket
import sys
from contextlib import closing
from pathlib import Path
from unittest.mock import Mock

import psutil
import pytest
from distributed import Client, LocalCluster

from popdesign import InputError, RunError, __version__, run_sweep
from popdesign.pipeline.cluster import worker
from popdesign.pipeline.cluster.jobs.driver_job import DriverJob
from popdesign.pipeline.cluster.network import WORKER_FILE, create_keys
from popdesign.pipeline.cluster.pool import open_pool, parallel_map
from popdesign.pipeline.cluster.profiles import (
    Batch,
    Existing,
    Local,
    choose_profile,
    starter_text,
    to_seconds,
)
from popdesign.pipeline.cluster.supervisors.local import LocalSupervisor
from tests.support.bench import wait_until
from tests.support.paths import ROOT

QUEUE = "type: slurm, memory: 2GB, walltime: 90m"


@pytest.mark.parametrize("name", ["local", "slurm", "pbs", "existing"])
def test_the_starter_file_is_valid(popdesign, tmp_path, name):
    (tmp_path / "cluster.yaml").write_text(popdesign("cluster-file")[0])
    assert choose_profile("cluster.yaml", name).type == name


def test_the_starter_file_shows_every_setting_of_a_queue():
    assert [name for name in Batch.model_fields if f"{name}:" not in starter_text()] == [
        "dashboard"
    ]


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("01:30:00", 5400), ("2-00:00:01", 172801), ("90 min", 5400), ("1.5H", 5400)],
)
def test_lengths_of_time(text, seconds):
    assert to_seconds(text) == seconds


@pytest.mark.parametrize(
    ("profile", "message"),
    [
        ("type: slurn", "Did you mean 'slurm'"),
        ("jobs: 2", "type is missing"),
        ("type: slurm, memory: 2GB", "walltime is missing"),
        ("type: slurm, memory: 2GB, walltime: 1:30", "walltime: '1:30' is not a length of time"),
        ("type: slurm, memory: 2000, walltime: 1h", "memory: '2000' is not an amount"),
        (f"{QUEUE}, jobs: 0", "jobs is 0"),
        (f"{QUEUE}, acount: x", "Did you mean 'account'"),
        (f'{QUEUE}, queue: "a\\nrm x"', "cannot stand in a job script"),
        (f'{QUEUE}, directives: ["a\\nrm x"]', "not one line"),
        ("type: local, queue: a", "unknown key 'queue'"),
        ("type: local, tls: perhaps", "tls is 'perhaps'"),
        ("type: existing", "one of address and scheduler_file"),
        ("type: existing, address: 'tcp://127.0.0.1:1'", "tls: false"),
    ],
)
def test_bad_profiles(bench, profile, message):
    with pytest.raises(InputError, match=rf"cluster\.yaml, line 1, profiles\.a.*{message}"):
        choose_profile(bench.write(f"profiles: {{a: {{{profile}}}}}", "cluster.yaml"), "a")


def test_a_driver_does_not_resubmit_itself_for_ever():
    profile = Batch(type="slurm", memory="1GB", walltime="1h")
    job = DriverJob("quickstart", Path("results"), Path("cluster.yaml"), None, profile, [])
    for progressed in (False, False, True, False, False):
        job = job.successor(progressed)
    assert "--leg 6 --idle-legs 2" in job.scripts()["driver"]
    with pytest.raises(RunError, match="3 driver jobs in a row saved nothing"):
        job.successor(progressed=False)


def test_a_run_listens_on_loopback_only_and_only_with_its_key(bench):
    bench.script(2, misdeeds="1=hang")
    driver = bench.start(
        "run", "sweep.yaml", "--workers", 1, env=os.environ | {"TMPDIR": str(bench.folder)}
    )
    wait_until(bench.calls)
    for pid in (driver.pid, bench.calls()[0]["pid"]):
        connections = psutil.Process(pid).net_connections()
        assert [c.laddr.ip for c in connections if c.status == psutil.CONN_LISTEN] == ["127.0.0.1"]
    [file] = bench.folder.glob(f"*/{WORKER_FILE}")
    assert file.parent.stat().st_mode & 0o777 == 0o700
    address = json.loads(file.read_text())["scheduler"]
    assert address.startswith("tls://127.0.0.1:")
    with pytest.raises((OSError, RuntimeError)):
        Client(address, security=create_keys(bench.folder), timeout=1, set_as_default=False)
    bench.armed.unlink()
    bench.finish(driver)
    assert not file.parent.exists()


def test_a_scheduler_that_is_already_running(bench):
    security, options = (
        create_keys(bench.folder),
        {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"},
    )
    with LocalCluster(n_workers=1, threads_per_worker=1, security=security, **options) as cluster:
        keys = {"tls_ca_file": "cert.pem", "tls_cert": "cert.pem", "tls_key": "key.pem"}
        profile = {"type": "existing", "address": cluster.scheduler_address}
        profile |= {name: str(bench.folder / file) for name, file in keys.items()}
        file = bench.write(json.dumps({"profiles": {"theirs": profile}}), "cluster.yaml")
        run_sweep(bench.script(5), bench.store.parent, cluster=file)
        assert len(cluster.scheduler.workers) == 1
    bench.assert_whole()


@pytest.mark.slow
def test_a_bad_cell_costs_few_workers_of_a_scheduler_that_reruns_tasks(bench):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, silence_logs=logging.CRITICAL, **options) as cluster:
        assert cluster.scheduler.allowed_failures == 3
        profile = {"type": "existing", "address": cluster.scheduler_address, "tls": False}
        text = json.dumps({"profiles": {"theirs": profile | {"cell_timeout": "2s"}}})
        sweep = bench.script(3, misdeeds="1=hang 2=kill")
        results = run_sweep(sweep, bench.store.parent, cluster=bench.write(text, "cluster.yaml"))
    assert results.status.values.ravel().tolist() == [2, 2, 1]
    assert bench.called().count(1) == 1
    assert bench.called().count(2) <= 4


@pytest.mark.slow
def test_a_worker_with_another_version_is_refused(bench):
    older = "import popdesign; popdesign.__version__ = '0.0.1'"
    loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    cluster = LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0")
    with cluster, Client(cluster, set_as_default=False) as client:
        worker = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        environment = os.environ | {"PYTHONPATH": str(ROOT)}
        bench.start("--no-nanny", "--preload", older, *loopback, command=worker, env=environment)
        with pytest.raises(RunError, match=f"has popdesign 0.0.1, but this run has {__version__}"):
            run_sweep(bench.script(2), bench.store.parent, client=client)
    assert not bench.calls()


@pytest.mark.slow
def test_an_adaptive_cluster_without_workers_is_woken(bench):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=0, worker_dashboard_address="127.0.0.1:0", **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=5)
        for rates in ("[1, 2]", "[1, 2, 3]"):
            results = run_sweep(bench.grid(rates), bench.store.parent, client=client)
            assert (results.status == 1).all()
            wait_until(lambda: not cluster.scheduler.workers and not cluster.scheduler.tasks)


@pytest.fixture
def deaf_address():
    """A port that is ours, and on which nothing listens."""
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        yield f"tcp://127.0.0.1:{ours.getsockname()[1]}"


def test_a_scheduler_that_does_not_answer_is_named(tmp_path, deaf_address):
    profile = Existing(address=deaf_address, tls=False, worker_timeout="0.1s")
    words = f"cannot connect to the scheduler at {deaf_address}"
    with pytest.raises(RunError, match=words), open_pool(profile, tmp_path):
        pass


def test_a_pool_gives_up_without_workers_or_a_scheduler(tmp_path):
    with open_pool(Local(tls=False, worker_timeout="0.1s"), tmp_path) as ours:
        with pytest.raises(RunError, match=r"no worker has come in .* this machine is that busy"):
            ours.maintain(0)
        profile = Existing(address=ours.client.scheduler.address, tls=False, worker_timeout="2s")
        with open_pool(profile, tmp_path) as theirs:
            assert "Check that the scheduler has workers" in theirs.supervisor.explain_no_workers()
    with pytest.raises(RunError, match="the Dask scheduler has gone"):
        ours.hosts_of_tasks()


def test_a_scheduler_has_room_for_connections_and_names_its_dashboard(tmp_path, monkeypatch):
    # While a scheduler lives, Dask silences the handler of caplog along with its own.
    monkeypatch.setattr("popdesign.pipeline.cluster.pool.logger", logger := Mock())
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (1000, hard))
    try:
        with open_pool(Local(tls=False, dashboard=True), tmp_path):
            assert resource.getrlimit(resource.RLIMIT_NOFILE)[0] >= min(10_000, hard)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))
    assert logger.warning.call_args.args[1].startswith("http://127.0.0.1:")


@pytest.mark.slow
def test_a_death_ends_a_parallel_map():
    with pytest.raises(RunError, match="a worker died"):
        parallel_map(Local(workers=1), signal.raise_signal, [signal.SIGKILL])


def test_local_workers_that_cannot_start_are_quoted(tmp_path, monkeypatch):
    monkeypatch.setattr("popdesign.pipeline.cluster.supervisors.local.WORKER_MODULE", "absent")
    words = r"end before they connect. The last one said:\n.*No module named absent"
    with closing(LocalSupervisor(tmp_path, 1)) as supervisor, pytest.raises(RunError, match=words):
        wait_until(lambda: supervisor.maintain({}, 1), 30)


def test_a_worker_says_what_its_node_lacks(tmp_path, monkeypatch):
    monkeypatch.setattr(worker.network, "DASK_CONFIG", {})
    with pytest.raises(SystemExit, match="not on a file system that all nodes share"):
        worker.main(tmp_path, "a")
    (tmp_path / WORKER_FILE).write_text(json.dumps({"path": [], "interface": "absent"}))
    with pytest.raises(SystemExit, match="worker_interface is 'absent', but"):
        worker.main(tmp_path, "a")


@pytest.mark.slow
def test_a_worker_that_cannot_reach_its_driver_says_so_last(bench, deaf_address):
    settings = {"scheduler": deaf_address, "interfaces": "lo", "tls": False, "host": "127.0.0.1"}
    bench.write(json.dumps(settings | {"interface": None, "path": []}), WORKER_FILE)
    program = (
        "from popdesign.pipeline.cluster.worker import Path, main, network\n"
        "network.CONNECT_SECONDS = 0.5\nmain(Path.cwd(), 'a')"
    )
    process = bench.start("-c", program, command=[sys.executable])
    last = process.communicate(timeout=60)[1].splitlines()[-1]
    assert process.returncode == 1
    assert f"cannot reach the driver at {deaf_address}" in last
