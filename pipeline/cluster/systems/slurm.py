"""Slurm."""

import os
import re
from collections.abc import Iterable, Sequence
from typing import ClassVar

from popdesign.pipeline.cluster.systems.base import BatchSystem, JobId, JobState, ListedJob, options

_PENDING = ("PENDING", "REQUEUED", "REQUEUE_HOLD", "REQUEUE_FED", "RESV_DEL_HOLD")
# Slurm accepts such a job, and leaves it pending for good.
_STUCK = r"launch failed|JobHoldMaxRequeue|Invalid(Account|QOS)|DependencyNeverSatisfied"
# These may hold for just one of the partitions or qualities of service that a job lists.
_UNFIT = r"Partition(TimeLimit|Config)|PerJob|(Account|QOS)NotAllowed"


class Slurm(BatchSystem):
    """Submits with sbatch, lists with squeue and cancels with scancel."""

    name = "slurm"
    jobqueue_class = "slurm.SLURMJob"
    submit_command = "sbatch"
    cancel_command = "scancel"

    submitted = (
        r"Submitted batch job (?P<number>\d+)( on cluster (?P<cluster>[\w.-]+))?",
        r"(?P<number>\d+)(;(?P<cluster>[\w.-]+))?",
    )
    job_limit = r"(Max|Grp)SubmitJob|MaxJobCount|queue full"
    transient = (
        r"zero bytes|standby mode|authentication|munge|talking to database|I/O error|or drain"
    )
    permanent = (
        r"invalid (partition|account|qos|feature|generic|--)|unrecognized option|PerJob"
        r"|configuration is not available|more processors|time limit is invalid"
    )

    name_option = r"-J|--job-name"
    size_options = (
        r"(?!(-N|--nodes)[= ]*1$)"
        r"(-[cnNtaG]|--(exclusive|nodes|ntasks|cpus-per|mincpus|mem(-per-\w+)?\b(?!-)|time|array"
        r"|gres|gpus|sockets-per|cores-per|threads-per))"
    )
    replaced_by: ClassVar = {"--mem=": r"--mem(-per-\w+)?\b(?!-)"}

    def list_jobs(self, user: str, cluster: str | None) -> list[ListedJob]:
        """List each cluster separately, since newer releases do not say which a job is on."""
        if cluster and "," in cluster:
            return [job for one in cluster.split(",") for job in self.list_jobs(user, one)]
        command = ["squeue", "--all", "--noheader", f"--user={user}", "--format=%i|%T|%r|%P %q|%j"]
        out = self.run(command + [f"--clusters={cluster}"] * bool(cluster)).checked()
        rows = re.findall(r"^ *(\d\S*?)\|([A-Z_]+)\|(.*?)\|(.*?)\|(.*)$", out, re.MULTILINE)
        return [
            ListedJob(JobId(number, cluster), name.strip(), *_state(state, reason, "," in places))
            for number, state, reason, places, name in rows
        ]

    def cluster_in(self, directives: Iterable[str]) -> str | None:
        """The cluster that the environment names, or else the last that a directive names."""
        named = re.findall(r"(?m)^(?:-M|--clusters?)[= ]*(\S+)$", "\n".join(options(directives)))
        return os.environ.get("SBATCH_CLUSTERS") or next(reversed(named), None)

    def _environment(self) -> dict[str, str]:
        """Drop variables that would hide jobs, ask questions, or change a job's name or size."""
        unwanted = r"SQUEUE_|SCANCEL_|SBATCH_(JOB_NAME|MEM_PER_|TIMELIMIT|WAIT$|ARRAY_INX)"
        return {name: value for name, value in os.environ.items() if not re.match(unwanted, name)}

    def _cancel_commands(self, ids: Sequence[JobId]) -> list[list[str]]:
        """One command takes the jobs of one cluster."""
        commands: dict[str | None, list[str]] = {}
        for number, cluster in ids:
            first = [self.cancel_command, *[f"--clusters={cluster}"] * bool(cluster)]
            commands.setdefault(cluster, first).append(number)
        return list(commands.values())


def _state(state: str, reason: str, has_choice: bool) -> tuple[JobState, str]:
    if state in _PENDING:
        stuck = re.search(_STUCK if has_choice else f"{_STUCK}|{_UNFIT}", reason)
        return JobState.STUCK if stuck else JobState.PENDING, reason.removeprefix("None")
    if state == "SPECIAL_EXIT":
        return JobState.STUCK, state
    return JobState.ENDING if state == "COMPLETING" else JobState.RUNNING, ""
