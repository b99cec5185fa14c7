"""The cores and memory that this process may use, which inside a batch job are not the node's."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from dask.system import CPU_COUNT

_CORES_VARIABLES = ("SLURM_CPUS_ON_NODE", "NSLOTS", "NCPUS", "PBS_NUM_PPN", "LSB_DJOB_NUMPROC")
_JOB_VARIABLES = ("SLURM_JOB_ID", "JOB_ID", "PBS_JOBID", "LSB_JOBID")


def usable_cores() -> int:
    """The cores that we may use. Dask sees those bound to a job, but many sites bind none."""
    in_job = any(name in os.environ for name in _JOB_VARIABLES)
    given = [_number(name) for name in _CORES_VARIABLES] if in_job else []
    return min([CPU_COUNT, *filter(None, given)])


def job_memory(root: Path = Path("/")) -> int | None:
    """The least limit in bytes of this process's control groups and of its Slurm job, if any."""
    per_core = _number("SLURM_MEM_PER_CPU") * max(_number("SLURM_CPUS_ON_NODE"), 1)
    slurm = (_number("SLURM_MEM_PER_NODE") or per_core) * 2**20
    return min(filter(None, [slurm, *_cgroup_limits(root)]), default=None)


def _cgroup_limits(root: Path) -> Iterator[int]:
    """Dask reads only the root group. A job's limit is on our own group, or on one above it."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if not controllers:
            mount, files = "", ["memory.max", "memory.high"]
        elif "memory" in controllers.split(","):
            mount, files = "memory", ["memory.limit_in_bytes"]
        else:
            continue
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            for file in files:
                with suppress(OSError, ValueError):  # no limit is written as 'max'
                    yield int((root / "sys/fs/cgroup" / mount / folder / file).read_text())


def _number(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0
