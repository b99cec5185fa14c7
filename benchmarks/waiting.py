"""Kinds of sweep whose cells wait and do not compute, so that one machine holds many workers."""

import math
import threading
import time

from popdesign.engine.design.drops.brackets import Probe
from popdesign.sweeps.kinds.base import Cell, Result
from popdesign.sweeps.kinds.drops import DropsKind
from popdesign.sweeps.kinds.fisher import FisherKind

_thread = threading.local()


def _wait(seconds: float) -> None:
    """Short waits are taken a second at a time, since waking a thread is work too."""
    _thread.owed = getattr(_thread, "owed", 0.0) + seconds
    if _thread.owed >= 1:
        time.sleep(_thread.owed)
        _thread.owed = 0.0


class WaitingCells(FisherKind):
    """Stores the variables of kind `fisher`, with digits that do not compress."""

    name = "waiting-cells"

    wait: float
    schedule: str = "equal"

    def warm_up(self) -> None:
        """There is nothing to load."""

    def cost(self, cell: Cell) -> float:
        """Half the truth, since the engine's estimates are rough too."""
        return self.wait / 2

    def compute_many(self, _cells: object) -> None:
        """Each cell must wait."""

    def compute(self, cell: Cell) -> Result:
        """Wait."""
        _wait(self.wait)
        value = cell["x0"] * math.exp(cell["lam"])
        return {"value": value, "error": value / 3e9, "method": 0, "times": (value / 7, 1.0)}


class WaitingDrops(DropsKind):
    """The real search, for a drop whose lead is a straight line in p."""

    name = "waiting-drops"

    wait: float

    def warm_up(self) -> None:
        """There is nothing to load."""

    def cost(self, cell: Cell) -> float:
        """As if it took the usual number of probes."""
        return self.usual_probes * self.wait

    def compute(self, cell: Cell) -> Result:
        """Wait."""
        _wait(self.wait)
        lead = cell["p"] - 1 / (1 + cell["lam"] + cell["x0"] / 317)
        times = [0.5 - lead / 7 if lead > 0 else 1.0, 1.0]
        return Probe(times, math.exp(lead), int(lead > 0), [lead], 1e-12, "exact", 1e-9)._asdict()
