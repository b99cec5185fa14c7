"""Real kinds of sweep that log each call, take their time, and misbehave on request.

`misdeeds` is like '2=raise 3=kill': what to do at those values of lam, for as long as the file
`folder/armed` exists. A cell that hangs is also let go by a file such as `folder/spared-2`.
"""

import json
import os
import signal
import socket
import time
from pathlib import Path

import numpy as np
from distributed import get_worker

from popdesign.sweeps.kinds import KINDS
from popdesign.sweeps.kinds.drops import DropsKind
from popdesign.sweeps.kinds.fisher import FisherKind
from popdesign.sweeps.kinds.study import StudyKind
from popdesign.sweeps.schema import Settings


class Script(Settings):
    folder: str
    pause: float = 0.0
    misdeeds: str = ""

    def act(self, cell):
        job = os.environ.get("SLURM_JOB_ID") or os.environ.get("JOB_ID")
        call = {"cell": cell, "pid": os.getpid(), "job": job, "host": socket.gethostname()}
        with Path(self.folder, "calls").open("a") as log:
            log.write(json.dumps(call | {"key": get_worker().get_current_task()}) + "\n")
        time.sleep(self.pause)
        misdeed = dict(pair.split("=") for pair in self.misdeeds.split()).get(f"{cell['lam']:g}")
        armed = Path(self.folder, "armed")
        if not misdeed or not armed.exists():
            return
        if misdeed == "raise":
            raise ZeroDivisionError("as scripted")
        if misdeed == "kill":
            os.kill(os.getpid(), signal.SIGKILL)
        hoard = np.ones(80_000_000 if misdeed == "hog" else 1)
        spared = Path(self.folder, f"spared-{cell['lam']:g}")
        while armed.exists() and hoard.size and not spared.exists():
            time.sleep(0.05)


class Scripted(Script, FisherKind):
    name = "scripted"

    def warm_up(self):
        pass

    def compute_many(self, cells):
        return None

    def compute(self, cell):
        self.act(cell)
        return super().compute(cell)


class ScriptedDrops(Script, DropsKind):
    name = "scripted-drops"

    def compute(self, cell):
        self.act(cell)
        return super().compute(cell)


class ScriptedStudy(Script, StudyKind):
    """Only replicate 3 misbehaves."""

    name = "scripted-study"

    def warm_up(self):
        pass

    def compute(self, trial):
        script = self if trial.number == 3 else self.model_copy(update={"misdeeds": ""})
        script.act({**trial.cell, "design": trial.arm, "replicate": trial.number})
        return super().compute(trial)


KINDS.update({kind.name: kind for kind in (Scripted, ScriptedDrops, ScriptedStudy)})
