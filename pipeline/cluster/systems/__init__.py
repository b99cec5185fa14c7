"""The batch systems, by their `type` in a cluster file."""

from popdesign.pipeline.cluster.systems.base import BatchSystem
from popdesign.pipeline.cluster.systems.grid_engine import GridEngine
from popdesign.pipeline.cluster.systems.lsf import Lsf
from popdesign.pipeline.cluster.systems.pbs import Moab, Pbs, Torque
from popdesign.pipeline.cluster.systems.slurm import Slurm

SYSTEMS: dict[str, type[BatchSystem]] = {
    system.name: system for system in (Slurm, GridEngine, Pbs, Torque, Moab, Lsf)
}
