"""The driver as a batch job, which hands over to a new one before its walltime."""

import os
import shlex
from dataclasses import dataclass, replace
from pathlib import Path

from pipeline.cluster.batch import LOGS, QueueJob, WorkerJob, preamble, python
from pipeline.cluster.network import PREFIX
from pipeline.cluster.profiles import Batch
from pipeline.errors import RunError, make_folder

# A leg can pass with all its workers still in the queue, so one idle leg is not yet a fault.
MOST_IDLE_LEGS = 3


@dataclass(frozen=True)
class Leg:
    """One of the driver jobs that carry a run in turn."""

    sweep: str
    out: Path
    cluster: Path
    profile_name: str | None
    profile: Batch
    number: int = 1
    idle_before: int = 0

    @property
    def walltime(self) -> float:
        """Of the driver's job."""
        return self.profile.driver_walltime or self.profile.walltime

    @property
    def working_seconds(self) -> float:
        """What is left after a margin for saving, cancelling and handing over."""
        return self.walltime - min(self.walltime / 4, 300)

    @property
    def log(self) -> Path:
        """All legs write here."""
        return self.out.absolute() / LOGS / f"{Path(self.sweep).stem}-driver.log"

    def scripts(self) -> dict[str, str]:
        """The driver's script, and one like each that it will submit."""
        return {"driver": self._job().script, "worker": worker_script(self.profile, self.out)}

    def submit(self) -> str:
        """Returns the queue's id of the job."""
        make_folder(self.log.parent)
        return self._job().submit()

    def following(self, progressed: bool) -> "Leg":
        """The next leg. Raises RunError rather than go round for ever."""
        idle = 0 if progressed else self.idle_before + 1
        if idle >= MOST_IDLE_LEGS:
            raise RunError(
                f"{idle} driver jobs in a row saved nothing, so no more are submitted. Check that "
                "worker jobs start, and that both walltimes are longer than one cell takes."
            )
        return replace(self, number=self.number + 1, idle_before=idle)

    def _job(self) -> QueueJob:
        sweep = os.path.abspath(self.sweep) if os.path.exists(self.sweep) else self.sweep
        command = [python(self.profile), "-m", "pipeline", "run", sweep]
        command += ["--out", str(self.out.absolute()), "--cluster", str(self.cluster.absolute())]
        command += [f"--profile={self.profile_name}"] if self.profile_name else []
        command += ["--workers", str(self.profile.worker_count)]
        command += ["--leg", str(self.number), "--idle-legs", str(self.idle_before)]
        body = [
            f"cd {shlex.quote(os.getcwd())}",
            *preamble(self.profile, self.log),
            f"exec {shlex.join(command)}",
        ]
        return QueueJob(
            self.profile,
            "popdesign-driver",
            body,
            cores=1,
            memory=self.profile.driver_memory,
            walltime=self.walltime,
        )


def worker_script(profile: Batch, out: Path) -> str:
    """A worker job's script, with XXXX for the name of the run's private folder."""
    return WorkerJob(profile, out, out.absolute() / f"{PREFIX}XXXX", "worker0").script
