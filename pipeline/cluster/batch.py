"""Job scripts and batch queues. dask-jobqueue writes the directives, submits and cancels."""

import asyncio
import importlib
import shlex
import sys
from collections.abc import Coroutine
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from pipeline.cluster.network import WORKER_ENVIRONMENT
from pipeline.cluster.profiles import Batch
from pipeline.errors import RunError

LOGS = "logs"
# Scripts write their own log, at a path that they can quote and a directive cannot.
_NO_LOG = {"slurm": ["-o /dev/null"], "lsf": ["-o /dev/null"]}
_NO_LOG_OTHERWISE = ["-o /dev/null", "-e /dev/null"]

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


class QueueJob:
    """One script in the queue."""

    def __init__(
        self,
        profile: Batch,
        title: str,
        body: list[str],
        *,
        cores: int,
        memory: int,
        walltime: float,
    ) -> None:
        module = importlib.import_module(f"dask_jobqueue.{profile.type}")
        minutes, seconds = divmod(int(walltime), 60)
        clock = f"{minutes // 60:02}:{minutes % 60:02}" + (
            "" if profile.type == "lsf" else f":{seconds:02}"
        )
        self._job = getattr(module, Batch.QUEUES[profile.type])(
            name=title,
            job_name=title,
            cores=cores,
            processes=cores,
            memory=memory,
            walltime=clock,
            queue=profile.queue,
            job_extra_directives=_NO_LOG.get(profile.type, _NO_LOG_OTHERWISE)
            + list(profile.directives),
            **{"project" if profile.type in ("sge", "lsf") else "account": profile.account},
        )
        self.script = "\n".join(["#!/usr/bin/env bash", self._job.job_header, "", *body, ""])
        self._job.job_script = lambda: self.script

    def submit(self) -> str:
        """Returns the queue's id of the job."""
        try:
            _wait_for(self._job.start())
        except FileNotFoundError:
            raise RunError(
                f"'{self._job.submit_command}' is not found. Run this where jobs can be submitted."
            ) from None
        except (RuntimeError, ValueError) as error:
            raise RunError(
                f"the queue refused a job: {str(error).rpartition('stderr:')[2].strip()}"
            ) from None
        return str(self._job.job_id)

    def cancel(self) -> None:
        """It is no error if the job has ended already."""
        _wait_for(self._job.close())


class WorkerJob(QueueJob):
    """One worker for each core. The script leaves a mark when it ends, whatever the queue."""

    def __init__(self, profile: Batch, out: Path, folder: Path, name: str) -> None:
        self.log = out.absolute() / LOGS / f"{folder.name.rpartition('-')[2]}-{name}.log"
        self._mark = folder / f"{name}.ended"
        command = shlex.join([python(profile), "-m", "pipeline.cluster.worker", str(folder), name])
        body = [
            f"mark={shlex.quote(str(self._mark))}",
            """trap 'touch "$mark" 2>/dev/null' EXIT""",
            *preamble(profile, self.log),
            _WORKERS.format(command=command, cores=profile.cores),
        ]
        super().__init__(
            profile,
            "popdesign-worker",
            body,
            cores=profile.cores,
            memory=profile.memory,
            walltime=profile.walltime,
        )

    def has_ended(self) -> bool:
        """Whether the mark is there."""
        return self._mark.exists()


def preamble(profile: Batch, log: Path) -> list[str]:
    """The lines that begin every script: its log, the user's set-up, and our environment."""
    settings = " ".join(f"{name}={value}" for name, value in WORKER_ENVIRONMENT.items())
    return [f"exec >>{shlex.quote(str(log))} 2>&1", *profile.setup, f"export {settings}"]


def python(profile: Batch) -> str:
    """The interpreter on the nodes."""
    return profile.python or sys.executable


def _wait_for(call: Coroutine[Any, Any, None]) -> None:
    """In a thread of its own, because a notebook's thread already runs an event loop."""
    with ThreadPoolExecutor(1) as thread:
        thread.submit(asyncio.run, call).result()
