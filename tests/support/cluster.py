"""A test's side of a scratch queue. It asks the queue itself, and not through popdesign."""

import shlex
import subprocess
import sys
from contextlib import contextmanager

from tests.support.bench import COMMAND, wait_until

RUN = ("sweep.yaml", "--cluster", "cluster.yaml")


def shell(line):
    return subprocess.run(line, shell=True, stdout=subprocess.PIPE, text=True).stdout


class Cluster:
    def __init__(self, bench, system):
        self.bench, self.system = bench, system
        self.hold = self.either("--hold", "-h")
        self.log = bench.folder / "results/logs/sweep-driver.log"

    def either(self, slurm, sge):
        return slurm if self.system == "slurm" else sge

    def profile(self, settings="", walltime="10m"):
        """Its python gives a driver job the scripted kinds."""
        python = self.bench.write(
            f'#!/bin/sh\n[ "$2" = popdesign ] && shift 2 && exec {shlex.join(COMMAND)} "$@"\n'
            f'exec {shlex.quote(sys.executable)} "$@"\n',
            "python",
        )
        python.chmod(0o700)
        shared = f"type: {self.system}, memory: 1GB, walltime: {walltime}, python: {python}"
        self.bench.write(f"profiles: {{a: {{{shared}, {settings}}}}}", "cluster.yaml")

    def jobs(self):
        return shell(self.either("squeue -ho %i", "qstat | awk 'NR > 2 {print $1}'")).split()

    def cancel(self, *jobs):
        if jobs:
            shell(f"{self.either('scancel', 'qdel')} {' '.join(jobs)}")

    def release(self, *jobs):
        shell(f"{self.either('scontrol release', 'qrls')} {','.join(jobs)}")

    def said(self):
        return self.log.read_text() if self.log.exists() else ""

    @contextmanager
    def controller_down(self):
        subprocess.run(["stop-controller"], check=True)
        try:
            yield
        finally:
            subprocess.run(["start-controller"], check=True)
            wait_until(lambda: shell(self.either("sinfo", "qconf -sh")))

    def assert_left_nothing(self):
        wait_until(lambda: not self.jobs(), 30)
        assert not list(self.bench.store.parent.glob(".*"))
