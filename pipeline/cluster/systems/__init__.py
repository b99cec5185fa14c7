"""The batch systems, by their `type` in a cluster file."""

from pipeline.cluster.systems.base import BatchSystem
from pipeline.cluster.systems.grid_engine import GridEngine
from pipeline.cluster.systems.lsf import Lsf
from pipeline.cluster.systems.moab import Moab
from pipeline.cluster.systems.pbs import Pbs, Torque
from pipeline.cluster.systems.slurm import Slurm

SYSTEMS: dict[str, type[BatchSystem]] = {
    system.name: system for system in (Slurm, GridEngine, Pbs, Torque, Moab, Lsf)
}
