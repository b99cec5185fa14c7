import json
import logging
import os
import signal
import sys
import warnings

import pytest
from distributed import Client, LocalCluster
from hypothesis import settings

import tests.support.kinds  # noqa: F401
from popdesign import read_counts
from popdesign.pipeline.cli import main
from tests.support.bench import Bench
from tests.support.mock_queue import MockQueue

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
# A shell starts a background job with Ctrl-C ignored, and its children would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
# Which test meets a cold cache is chance. The notice is tested in processes of their own.
logging.getLogger("popdesign.engine.compiled.notice").setLevel(logging.WARNING)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "c.csv").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return read_counts(tmp_path / "c.csv", **options)

    return read


@pytest.fixture
def bench(tmp_path):
    bench = Bench(tmp_path)
    yield bench
    bench.close()


@pytest.fixture(scope="session")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def unsynced():
    """Waiting for the disk guards against a power cut alone, and a study has forty arrays."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("os.fsync", lambda _: None)
        yield


@pytest.fixture
def popdesign(monkeypatch, capsys, tmp_path):
    """Runs the command in this process, in an empty folder. Returns its output and its remarks."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        monkeypatch.setattr(sys, "argv", ["popdesign", *line.split()])
        with monkeypatch.context() as patch, warnings.catch_warnings():
            patch.setattr(logging.getLogger("popdesign"), "handlers", [])
            with pytest.raises(SystemExit) as stopped:
                main()
        out, err = capsys.readouterr()
        assert stopped.value.code == status, out + err
        return json.loads(out) if "--json" in line and out else out, err

    return run


@pytest.fixture
def queue(tmp_path, monkeypatch):
    """A mock Slurm on the path, and a driver with little patience."""
    mock = MockQueue(tmp_path / "queue")
    monkeypatch.setenv("PATH", f"{mock.folder}{os.pathsep}{os.environ['PATH']}")
    for name, seconds in {
        "jobs.tracker.FIRST_DELAY_SECONDS": 0.05,
        "jobs.tracker.MOST_DELAY_SECONDS": 0.4,
        "jobs.tracker.ENDING_SECONDS": 0.1,
        "supervisors.batch.POLL_SECONDS": 0.6,
        "supervisors.batch.EARLY_POLL_SECONDS": 0.2,
        "supervisors.batch._TICK_SECONDS": 0.02,
    }.items():
        monkeypatch.setattr(f"popdesign.pipeline.cluster.{name}", seconds)
    yield mock
    for number in mock.jobs():
        mock.kill(number)
