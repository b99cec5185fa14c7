"""Cluster files: named profiles that say where to run, within the limits of any enclosing job."""

import importlib.util
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Annotated

from dask.system import CPU_COUNT
from dask.utils import parse_bytes, parse_timedelta
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from popdesign.engine.errors import InputError, look_up
from popdesign.engine.quantities import Quantity
from popdesign.pipeline.cluster.systems import SYSTEMS
from popdesign.sweeps.document import parse, read_text
from popdesign.sweeps.schema import Settings, listed, number, validate

WORKERS = Quantity("workers", "the number of workers", 1, 10_000, whole=True)
_JOBS = Quantity("jobs", "the number of jobs at once", 1, WORKERS.high, whole=True)
_CORES = Quantity("cores", "the number of cores of a job", 1, WORKERS.high, whole=True)
_MOST_LOCAL_PER_CORE = 16  # more than this is taken for a typing error
_DRIVER_BYTES = 250 * 10**6  # as measured for a modest sweep
_WORKER_BYTES = 400 * 10**6  # as measured with its kernels loaded
_CORES_VARIABLES = ("SLURM_CPUS_ON_NODE", "NSLOTS", "NCPUS", "PBS_NUM_PPN", "LSB_DJOB_NUMPROC")
_JOB_VARIABLES = ("SLURM_JOB_ID", "JOB_ID", "PBS_JOBID", "LSB_JOBID")


def to_seconds(text: object) -> float:
    """Parse a length of time. A bare number is refused, because queues disagree on its unit."""
    text, seconds = str(text).strip(), 0.0
    if clock := re.fullmatch(r"(?:(\d{1,4})-)?(\d{1,5}):([0-5]\d):([0-5]\d)", text):
        days, hours, minutes, rest = (int(part or 0) for part in clock.groups())
        seconds = float(((24 * days + hours) * 60 + minutes) * 60 + rest)
    elif re.fullmatch(r"\d{1,9}(\.\d+)? ?([smhd]|min|(second|minute|hour|day)s?)", text.lower()):
        seconds = float(parse_timedelta(text.lower().removesuffix("in")))
    if not seconds:
        raise InputError(f"{text!r} is not a length of time. Write it as 01:30:00, 90m or 45s.")
    return seconds


def _to_bytes(text: object) -> int:
    has_unit = re.fullmatch(r"\d{1,9}(\.\d+)? ?[MGT]i?B?", str(text).strip(), re.IGNORECASE)
    if has_unit and (n_bytes := parse_bytes(str(text))) >= 300e6:
        return n_bytes
    raise InputError(f"{text!r} is not an amount of memory of 300MB or more. Write it as 2GB.")


def _word(text: str) -> str:
    if not re.fullmatch(r"[\w@%+=:,./-]+", text):
        raise InputError(
            f"{text!r} cannot stand in a job script. Use letters, digits and . , : @ / + = - _ "
            "only."
        )
    return text


def _line(text: str) -> str:
    if len(text.strip().splitlines()) != 1:
        raise InputError(f"{text!r} is not one line. Give each directive as an item of the list.")
    return text.strip()


Seconds = Annotated[float, BeforeValidator(to_seconds)]
Bytes = Annotated[int, BeforeValidator(_to_bytes)]
Word = Annotated[str, AfterValidator(_word)]
_LISTED = BeforeValidator(listed)
Directives = Annotated[tuple[Annotated[str, AfterValidator(_line)], ...], _LISTED]


class Profile(Settings):
    """What every type of profile may set."""

    type: str = "local"
    cell_timeout: Seconds | None = None
    worker_timeout: Seconds = 120.0
    tls: bool = True

    @property
    def worker_count(self) -> int:
        """The most workers at once. One is assumed of a cluster that someone else runs."""
        return 1

    @property
    def worker_memory(self) -> int | None:
        """The limit for each worker in bytes, if it is ours to set."""
        return None


class Managed(Profile):
    """A profile for which popdesign starts the scheduler and the workers."""

    dashboard: bool = False


def _default_workers() -> int:
    room = ((job_memory() or 2**63) - _DRIVER_BYTES) // _WORKER_BYTES
    return max(min(usable_cores(), room), 1)


class Local(Managed):
    """Processes on this machine."""

    workers: Annotated[int, number(WORKERS)] = Field(default_factory=_default_workers)
    memory: Bytes | None = None

    @property
    def worker_count(self) -> int:
        """The most workers at once."""
        return self.workers

    @property
    def worker_memory(self) -> int:
        """By default, an equal share of the memory of the machine or of the enclosing batch job."""
        from distributed.system import MEMORY_LIMIT

        if self.memory:
            return self.memory
        if (limit := job_memory()) and limit < MEMORY_LIMIT:
            return max((limit - _DRIVER_BYTES) // self.workers, _WORKER_BYTES)
        return max(MEMORY_LIMIT // self.workers, 10**9)


class Batch(Managed):
    """Jobs in a batch queue."""

    queue: Word | None = None
    account: Word | None = None
    jobs: Annotated[int, number(_JOBS)] = 1
    cores: Annotated[int, number(_CORES)] = 1
    memory: Bytes
    walltime: Seconds
    driver_memory: Bytes = 2 * 10**9
    driver_walltime: Seconds | None = None
    worker_timeout: Seconds = 6 * 3600.0
    setup: Annotated[tuple[str, ...], _LISTED] = ()
    directives: Directives = ()
    driver_directives: Directives | None = None
    python: str | None = None
    scheduler_interface: Word | None = None
    worker_interface: Word | None = None

    @property
    def worker_count(self) -> int:
        """There is one worker for each core of each job."""
        return self.jobs * self.cores

    @property
    def worker_memory(self) -> int:
        """The limit is a little under a worker's share, so that we notice before the queue does."""
        return int(0.95 * self.memory / self.cores)


class Existing(Profile):
    """A Dask scheduler that someone else has started."""

    address: str | None = None
    scheduler_file: str | None = None
    tls_ca_file: str | None = None
    tls_cert: str | None = None
    tls_key: str | None = None

    @model_validator(mode="after")
    def _check_connection(self) -> "Existing":
        if bool(self.address) == bool(self.scheduler_file):
            raise InputError("give one of address and scheduler_file.")
        if self.tls and not (self.tls_ca_file and self.tls_cert):
            raise InputError(
                "give tls_ca_file, tls_cert and tls_key; or set 'tls: false' if the scheduler has "
                "no TLS."
            )
        return self


_TYPES: dict[str, type[Profile]] = {
    "local": Local,
    **dict.fromkeys(SYSTEMS, Batch),
    "existing": Existing,
}


def choose_profile(
    file: str | os.PathLike[str] | None, name: str | None, workers: int | None = None
) -> Profile:
    """A profile from a file, or this machine. `workers` overrides the profile's size."""
    if file is None and name is not None:
        raise InputError(f"profile {name!r} is given without a cluster file. Add --cluster FILE.")
    profile = Local() if file is None else _read_profile(Path(file), name)
    if workers is not None:
        workers = int(WORKERS.check(workers))
        if isinstance(profile, Existing):
            raise InputError("--workers cannot be set for a scheduler that is already running.")
        if isinstance(profile, Batch):
            profile = profile.model_copy(update={"jobs": -(-workers // profile.cores)})
        else:
            profile = profile.model_copy(update={"workers": workers})
    if isinstance(profile, Local) and profile.workers > _MOST_LOCAL_PER_CORE * CPU_COUNT:
        raise InputError(
            f"workers is {profile.workers}, but this machine has {CPU_COUNT} cores. Use at most "
            f"{_MOST_LOCAL_PER_CORE * CPU_COUNT}."
        )
    return profile


def with_options(profile: Profile, cell_timeout: str | None, dashboard: bool) -> Profile:
    """The profile, with what the command line adds."""
    if cell_timeout is not None:
        profile = profile.model_copy(update={"cell_timeout": to_seconds(cell_timeout)})
    if dashboard and not isinstance(profile, Managed):
        raise InputError(
            "a scheduler that is already running has its own dashboard. Leave out --dashboard."
        )
    if dashboard and not importlib.util.find_spec("bokeh"):
        raise InputError("--dashboard needs bokeh. Install it with: pip install bokeh")
    return profile.model_copy(update={"dashboard": True}) if dashboard else profile


def starter_text() -> str:
    """The commented cluster file. It stands beside `pipeline`, in a clone and in a wheel alike."""
    return (Path(__file__).resolve().parents[2] / "cluster.yaml").read_text("utf-8")


def _read_profile(path: Path, name: str | None) -> Profile:
    root = parse(read_text(path), str(path))
    top = root.mapping(["default", "profiles"])
    if "profiles" not in top:
        raise root.error("profiles is missing. See the output of 'popdesign cluster-file'.")
    profiles = top["profiles"].mapping()
    default = top.get("default") if name is None else None
    if name is None and default is None and len(profiles) != 1:
        raise root.error(f"no profile is chosen. Add --profile with one of {', '.join(profiles)}.")
    with (default or top["profiles"]).blamed():
        name = name or (top["default"].plain() if "default" in top else next(iter(profiles)))
        entry = look_up(name, profiles, "profile")
    settings = dict.fromkeys(field for kind in _TYPES.values() for field in kind.model_fields)
    given = entry.mapping(settings)
    if "type" not in given:
        raise entry.error(f"type is missing. Add one of {', '.join(_TYPES)}.")
    with given["type"].blamed():
        section = look_up(given["type"].plain(), _TYPES, "type")
    profile = validate(section, entry.mapping(section.model_fields), entry)
    return profile.model_copy(update={"type": profile.type.strip().lower()})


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
