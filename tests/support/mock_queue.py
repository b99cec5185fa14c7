"""A test's side of mock_slurm.py."""

import json
import os
import shlex
import signal
import sys
from contextlib import suppress
from pathlib import Path


class MockQueue:
    def __init__(self, folder):
        self.folder = folder
        folder.mkdir()
        program = Path(__file__).with_name("mock_slurm.py")
        for name in ("sbatch", "squeue", "scancel"):
            command = shlex.join([sys.executable, "-IS", str(program), str(folder), name])
            self.command(name, f'exec {command} "$@"')

    def command(self, name, shell):
        (self.folder / name).write_text(f"#!/bin/sh\n{shell}\n")
        (self.folder / name).chmod(0o700)

    def answer(self, name, out="", err="", status=0):
        """A command that always says the same."""
        out, err = shlex.quote(out), shlex.quote(err)
        self.command(name, f"printf %s {out}; printf %s {err} >&2; exit {status}")

    def script(self, name, *steps):
        self._save(f"{name}.script", steps)

    def run_jobs(self):
        (self.folder / "run").touch()

    def calls(self, name):
        file = self.folder / "calls"
        calls = map(json.loads, file.read_text().split("\n")[:-1] if file.exists() else [])
        return [call for call in calls if call[1] == name]

    def jobs(self):
        return sorted(int(file.stem) for file in self.folder.glob("*.job"))

    def change(self, number, **fields):
        self._save(f"{number}.job", self._job(number) | fields)

    def kill(self, number):
        """As at a walltime, or when someone else cancels the job."""
        with suppress(KeyError, ProcessLookupError):
            os.killpg(self._job(number)["pid"], signal.SIGKILL)
        (self.folder / f"{number}.job").unlink()

    def _job(self, number):
        return json.loads((self.folder / f"{number}.job").read_text())

    def _save(self, name, data):
        (self.folder / "draft").write_text(json.dumps(data))
        (self.folder / "draft").replace(self.folder / name)
