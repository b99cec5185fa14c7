"""A folder in which to run sweeps as a user would, and watch what happens."""

import json
import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import xarray as xr

from popdesign import PureBirth, fisher_information

COMMAND = [sys.executable, str(Path(__file__).with_name("command.py"))]
INSTALLED = [str(Path(sys.executable).with_name("popdesign"))]


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)
    return found


def is_gone(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    return True


def with_mocked_locks(folder, errno):
    """An environment in which every file lock fails so; or, for 0, succeeds and excludes no one."""
    source, library = Path(__file__).with_name("node-local-locks.c"), folder / "locks.so"
    subprocess.run(["cc", "-shared", "-fPIC", "-o", library, source, "-ldl"], check=True)
    return os.environ | {"LD_PRELOAD": str(library), "LOCK_PATH": "/", "LOCK_ERRNO": str(errno)}


class Bench:
    def __init__(self, folder):
        self.folder, self.store = folder, folder / "results" / "sweep.zarr"
        self.armed, self.started = folder / "armed", []
        self.armed.touch()

    def write(self, text, name="sweep.yaml"):
        (self.folder / name).write_text(text, "utf-8")
        return self.folder / name

    def script(self, cells, pause=0.0, misdeeds=""):
        return self.write(
            f"kind: scripted\nfolder: '{self.folder}'\npause: {pause}\nmisdeeds: '{misdeeds}'\n"
            f"schedule: [0.5, 1]\ngrid:\n  lam: {{start: 1, stop: {cells}, step: 1}}\n"
        )

    def grid(self, rates, name="sweep.yaml"):
        return self.write(f"kind: fisher\nschedule: [0.5, 1]\ngrid: {{lam: {rates}}}", name)

    def start(self, *arguments, command=COMMAND, **options):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        process = subprocess.Popen(
            [*command, *map(str, arguments)], cwd=self.folder, **pipes | options
        )
        self.started.append(process)
        return process

    def run(self, *arguments, status=0, **options):
        return self.finish(self.start(*arguments, **options), status)

    def finish(self, process, status=0):
        out, err = process.communicate(timeout=240)
        assert process.returncode == status, out + err
        assert "Traceback" not in err
        return out, err

    def calls(self):
        log = self.folder / "calls"
        return (
            [json.loads(line) for line in log.read_text().split("\n")[:-1]] if log.exists() else []
        )

    def called(self, since=0):
        return sorted(call["cell"]["lam"] for call in self.calls()[since:])

    def dataset(self):
        return xr.open_zarr(self.store).load()

    def done(self):
        if not self.store.exists():
            return []
        dataset = xr.open_zarr(self.store)
        return dataset.lam.values[dataset.status.values.ravel() == 1].tolist()

    def assert_whole(self):
        """The numbers of a scripted sweep are those of the engine, called directly."""
        dataset = self.dataset()
        assert (dataset.status == 1).all()
        expected = [
            fisher_information(PureBirth(lam), [0.5, 1]).matrix.item() for lam in dataset.lam.values
        ]
        np.testing.assert_array_equal(dataset.value.values.ravel(), expected)

    def close(self):
        self.armed.unlink(missing_ok=True)
        for process in self.started:
            if process.poll() is None:
                process.terminate()
                # A driver gets time to cancel its jobs. Dask's own worker can hang as it closes.
                with suppress(subprocess.TimeoutExpired):
                    process.communicate(timeout=10)
                process.kill()
            with process:  # Pipes left open would fail whichever test next collects garbage.
                pass
