"""The scripts of worker and driver jobs."""

import os
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

import psutil

from popdesign.pipeline.cluster.jobs.records import LOGS, Job, Role
from popdesign.pipeline.cluster.network import PREFIX, WORKER_ENVIRONMENT, WORKER_MODULE
from popdesign.pipeline.cluster.profiles import Batch
from popdesign.pipeline.cluster.systems import SYSTEMS
from popdesign.pipeline.cluster.systems.base import Request, import_jobqueue, without
from popdesign.pipeline.errors import real_paths

_NAME_VARIABLE = "POPDESIGN_JOB_NAME"
START_VARIABLE = "POPDESIGN_JOB_START"

_WORKERS = """\
serve() {{
  # A worker that is killed starts again. One that ends by itself does not.
  for _ in $(seq 100); do
    {command}
    [ $? -ge 128 ] || break
  done
}}
for _ in $(seq {cores}); do serve & done
wait"""


class JobScripts:
    """Writes the jobs of one run. Only its unique name finds a job whose submission timed out."""

    def __init__(self, profile: Batch, out: Path, stores: Sequence[Path] = ()) -> None:
        import_jobqueue()  # now, and not in the thread that writes the scripts
        self.system = SYSTEMS[profile.type]()
        self.profile, self.out, self._stores = profile, out.absolute(), real_paths(stores)
        self._python = profile.python or sys.executable

    def worker_log(self, name: str) -> Path:
        """Where the worker job of this name writes."""
        return self.out / LOGS / f"{name}.log"

    def worker(self, suffix: str, folder: Path) -> tuple[Job, str]:
        """A job with a worker on each core. As it ends, it leaves its host's name in `folder`."""
        profile, name = self.profile, f"popdesign-worker-{suffix}"
        command = shlex.join([self._python, "-m", WORKER_MODULE, str(folder), name])
        body = [
            f"mark={shlex.quote(str(folder / f'{name}.ended'))}",
            """trap 'uname -n 2>/dev/null >"$mark"' EXIT""",
            *self._preamble(self.worker_log(name)),
            _WORKERS.format(command=command, cores=profile.cores),
        ]
        size = (profile.cores, profile.memory, profile.walltime)
        request = Request(name, *size, profile.queue, profile.account, profile.directives)
        return self._job("worker", request, body)

    def sample_worker(self) -> str:
        """A worker job's script, with XXXX for what differs from run to run."""
        return self.worker("XXXX-1", self.out / f"{PREFIX}XXXX")[1]

    def driver(self, suffix: str, arguments: Sequence[str], log: Path) -> tuple[Job, str]:
        """A job that runs `popdesign` with these arguments, in the present folder."""
        profile, name = self.profile, f"popdesign-driver-{suffix}"
        body = [
            f"export {_NAME_VARIABLE}={name} {START_VARIABLE}=$(date +%s)",
            "trap '' USR1  # Grid Engine's notice of a suspension",
            f"cd {shlex.quote(os.getcwd())}",
            *self._preamble(log),
            f"exec {shlex.join([self._python, '-m', 'popdesign', *arguments])}",
        ]
        theirs: Sequence[str] | None = profile.driver_directives
        if theirs is None:
            theirs = without(profile.directives, self.system.size_options)
        directives = [*self.system.notice_directives, *theirs]
        size = (1, profile.driver_memory, profile.driver_walltime or profile.walltime)
        request = Request(name, *size, profile.queue, profile.account, directives)
        return self._job("driver", request, body)

    def _preamble(self, log: Path) -> list[str]:
        settings = " ".join(f"{name}={value}" for name, value in WORKER_ENVIRONMENT.items())
        return [f"exec >>{shlex.quote(str(log))} 2>&1", *self.profile.setup, f"export {settings}"]

    def _job(self, role: Role, request: Request, body: list[str]) -> tuple[Job, str]:
        job = Job(
            name=request.name,
            role=role,
            system=self.system.name,
            user=psutil.Process().username(),
            cluster=self.system.cluster_in(request.directives),
            stores=self._stores,
        )
        return job, "\n".join(["#!/usr/bin/env bash", self.system.header(request), "", *body, ""])


def own_job_name() -> str | None:
    """The name of the driver job that this process runs in, if any."""
    return os.environ.get(_NAME_VARIABLE)


def is_successor_job() -> bool:
    """Whether this is a driver job that another has submitted. Their names end in their number."""
    return not (own_job_name() or "-1").endswith("-1")
