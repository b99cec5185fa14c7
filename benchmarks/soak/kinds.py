"""The real kinds, slowed down, and logging what they compute. The soak's workers import this."""

import json
import os
import time
from pathlib import Path
from typing import Any

from popdesign.sweeps.kinds.base import Cell, Result
from popdesign.sweeps.kinds.design import DesignKind
from popdesign.sweeps.kinds.drops import DropsKind
from popdesign.sweeps.kinds.fisher import FisherKind
from popdesign.sweeps.kinds.replicated import Costs, Trial
from popdesign.sweeps.kinds.simulate import SimulateKind
from popdesign.sweeps.kinds.study import StudyKind

# The environment variable that names a driver's own folder, in the episode's.
FOLDER = "SOAK_DRIVER"
CALLS = "calls"
HURRY = "hurry"
FAIL = "fail"
FAILURE = "the soak fails this task"
_CELL_SECONDS = 0.3
_STEP_SECONDS = 0.12


def _log_and_sleep(seconds: float, cell: Cell, *step: object) -> None:
    folder = Path(os.environ[FOLDER])
    if (folder.parent / FAIL).exists():
        raise RuntimeError(FAILURE)
    with (folder / CALLS).open("a") as log:
        log.write(json.dumps([dict(cell), *step]) + "\n")
    if not (folder.parent / HURRY).exists():
        time.sleep(seconds)


class _SlowCells:
    def cost(self, cell: Cell) -> float:
        return super().cost(cell) + _CELL_SECONDS

    def compute_many(self, _cells: object) -> None:
        return None

    def compute(self, cell: Cell) -> Result:
        _log_and_sleep(_CELL_SECONDS, cell)
        return super().compute(cell)


class SlowFisher(_SlowCells, FisherKind):
    """Pauses before each cell."""


class SlowDesign(_SlowCells, DesignKind):
    """Pauses before each cell."""


class SlowSimulate(_SlowCells, SimulateKind):
    """Pauses before each cell."""


class SlowDrops(DropsKind):
    """Pauses before each probe."""

    def cost(self, cell: Cell) -> float:
        """Include the pauses, so that batches stay short."""
        return super().cost(cell) + self.usual_probes * _STEP_SECONDS

    def compute(self, cell: Cell) -> Result:
        """Compute one probe."""
        _log_and_sleep(_STEP_SECONDS, {k: v for k, v in cell.items() if k != "p"}, cell["p"])
        return super().compute(cell)


class SlowStudy(StudyKind):
    """Pauses before each trial."""

    def costs(self, cell: Cell, arm: str) -> Costs:
        """Include the pauses, so that batches stay short."""
        return Costs(*(seconds + _STEP_SECONDS for seconds in super().costs(cell, arm)))

    def compute(self, trial: Trial) -> Result:
        """Compute one trial."""
        _log_and_sleep(_STEP_SECONDS, trial.cell, trial.arm, trial.number)
        return super().compute(trial)


SLOW_KINDS: dict[str, Any] = {
    kind.name: kind for kind in (SlowFisher, SlowDesign, SlowDrops, SlowSimulate, SlowStudy)
}
