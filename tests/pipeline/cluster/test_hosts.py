"""What a run may assume of its host: its address, its share of the node, and its file locks."""

import shutil
import sys

import pytest

from popdesign import InputError
from popdesign.pipeline.cluster import network, profiles
from popdesign.pipeline.cluster.network import private_folder, remove_stale_folders
from popdesign.pipeline.cluster.profiles import choose_profile
from tests.support.bench import INSTALLED, with_mocked_locks

LOGIN = {"lo": ["127.0.0.1"], "docker0": ["172.17.0.1"], "eth0": ["8.0.0.1"], "ib0": ["10.0.0.1"]}


@pytest.mark.parametrize(
    ("named", "interfaces", "chosen"),
    [
        ("8.0.0.1", LOGIN, "8.0.0.1"),
        ("127.0.1.1", LOGIN, "10.0.0.1"),
        ("10.9.9.9", LOGIN, "10.0.0.1"),
        (None, LOGIN, "10.0.0.1"),
        ("127.0.1.1", {"lo": ["127.0.0.1"], "usb0": ["169.254.0.1"]}, "127.0.0.1"),
    ],
)
def test_the_scheduler_listens_where_others_can_reach_it(monkeypatch, named, interfaces, chosen):
    def resolve(_):
        if not named:
            raise OSError
        return named

    monkeypatch.setattr(network, "interfaces", lambda: interfaces)
    monkeypatch.setattr("socket.gethostbyname", resolve)
    assert network.scheduler_host(None) == chosen
    with pytest.raises(InputError, match=r"scheduler_interface is 'eth9'.*Choose from lo \(127"):
        network.scheduler_host("eth9")


@pytest.mark.parametrize(
    ("line", "files"),
    [
        ("0::/slurm/job/step", {"slurm/job/step/memory.max": "max", "slurm/job/memory.max": 3000}),
        ("0::/job", {"job/memory.max": 4000, "job/memory.high": 3000}),
        ("4:cpu,memory:/job/step", {"memory/job/memory.limit_in_bytes": 3000}),
    ],
)
def test_a_jobs_memory_is_read_from_its_control_groups(tmp_path, line, files):
    files = {f"sys/fs/cgroup/{name}": limit for name, limit in files.items()}
    for name, text in (files | {"proc/self/cgroup": f"9:pids:/\n{line}"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert profiles.job_memory(tmp_path) == 3000


@pytest.mark.parametrize(
    ("variables", "workers"),
    [
        ({"SLURM_MEM_PER_NODE": 2000, "SLURM_CPUS_ON_NODE": 3}, 3),
        ({"SLURM_MEM_PER_CPU": 1000, "SLURM_CPUS_ON_NODE": 2}, 2),
        ({"SLURM_MEM_PER_NODE": 2000, "SLURM_CPUS_ON_NODE": 32}, 4),
    ],
)
def test_a_local_run_keeps_within_its_batch_job(monkeypatch, variables, workers):
    for module in (profiles, profiles):
        monkeypatch.setattr(module, "CPU_COUNT", 64)
    for name, value in (variables | {"SLURM_JOB_ID": 1}).items():
        monkeypatch.setenv(name, str(value))
    profile = choose_profile(None, None)
    assert profile.worker_count == workers
    assert 1.5e9 < workers * profile.worker_memory < 2000 * 2**20


def test_only_the_keys_of_a_run_that_is_over_are_removed(tmp_path, monkeypatch):
    store, other = tmp_path / "a.zarr", tmp_path / "b.zarr"
    with private_folder(tmp_path, [other]) as here:
        monkeypatch.setattr(
            "popdesign.pipeline.cluster.network.process_tag", lambda: f"{0:012}-1-1"
        )
        with private_folder(tmp_path, [store]) as elsewhere:
            remove_stale_folders(tmp_path, [tmp_path / "c.zarr"])
            assert set(tmp_path.iterdir()) == {here, elsewhere}
            remove_stale_folders(tmp_path, [store])
            assert set(tmp_path.iterdir()) == {here}
    assert not list(tmp_path.iterdir())


KERNEL = """
import logging
from popdesign.engine.compiled.jit import entry_point

logging.basicConfig(level="INFO")
entry_point(lambda x: 2 * x)(21)
"""


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cc"), reason="needs LD_PRELOAD")
@pytest.mark.parametrize(
    "errno", [pytest.param(37, id="NFS", marks=pytest.mark.slow), pytest.param(524, id="Cray DVS")]
)
@pytest.mark.slow
def test_everything_works_where_locks_fail(bench, errno):
    mocked = with_mocked_locks(bench.folder, errno)
    locking = [sys.executable, "-c", "import fcntl; fcntl.flock(open('armed'), fcntl.LOCK_EX)"]
    assert f"Errno {errno}" in bench.start(command=locking, env=mocked).communicate()[1]

    command = [sys.executable, bench.write(KERNEL, "kernel.py")]
    cold = mocked | {"NUMBA_CACHE_DIR": str(bench.folder)}
    rivals = [bench.start(command=command, env=cold) for _ in range(2)]
    assert sum("Compiling" in bench.finish(process)[1] for process in rivals) == 1

    bench.write("kind: fisher\nschedule: [0.5, 1]\ngrid: {lam: 1, p: 0.5}")
    out, _ = bench.run("run", "sweep.yaml", "--workers", 1, command=INSTALLED, env=mocked)
    assert "1 of 1 done" in out


def test_a_host_without_control_groups_has_the_limit_of_its_job(tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "3")
    assert profiles.job_memory(tmp_path) == 3 * 2**20
