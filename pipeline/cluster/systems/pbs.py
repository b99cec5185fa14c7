"""PBS Professional, Torque and Moab, which share their directives but not their resources."""

import functools
import re
from typing import ClassVar

from popdesign.pipeline.cluster.systems.base import BatchSystem, JobId, JobState, ListedJob, Request
from popdesign.pipeline.cluster.systems.commands import xml_in

_CORES_OPTION = r"-l (select|nodes|ncpus|procs)="
_MEMORY_OPTION = r"-l p?v?mem="
_ENDED = r"unknown job id|job has finished|nonexistent job"
_STATES = {**dict.fromkeys("QWTHM", JobState.PENDING), **dict.fromkeys("ECFX", JobState.ENDING)}
_MOAB_STATES = {
    **dict.fromkeys(["Starting", "Running", "Suspended"], JobState.RUNNING),
    **dict.fromkeys(["Canceling", "Completed", "Removed", "Vacated"], JobState.ENDING),
    "BatchHold": JobState.STUCK,
}


class Pbs(BatchSystem):
    """Uses qsub, qstat and qdel. If those are Torque's, jobs ask for resources in its way."""

    name = "pbs"
    jobqueue_class = "pbs.PBSJob"
    submit_command = "qsub"
    cancel_command = "qdel"

    submitted: ClassVar[tuple[str, ...]] = (r"(?P<number>\d+\.[\w.@-]+)", r"(?P<number>\d+)")
    job_limit = r"maximum number of jobs|would exceed (?!.*limit on resource)"
    transient = r"shutting down|connection table full|end of file|queue is not enabled"
    permanent = (
        r"unknown (queue|resource)|queue not found|access to queue|invalid account|illegal"
        r"|resource limits|feasible nodes|rejected by all|directive error"
    )

    name_option = r"-N"
    size_options = (
        rf"-[Jtn]\b|{_CORES_OPTION}|{_MEMORY_OPTION}|-l (place|naccesspolicy|walltime|n?gpus)="
    )
    replaced_by: ClassVar = {
        "-S /bin/bash": r"-S",
        "-l select=": f"{_CORES_OPTION}|-l mem=",
        "-l nodes=": _CORES_OPTION,
        "-l mem=": _MEMORY_OPTION,
    }

    def list_jobs(self, user: str, cluster: str | None) -> list[ListedJob]:
        """List jobs by id, because `qstat -f -u` gives the short table in some releases."""
        ids = re.findall(r"^\d\S*$", self.run(["qselect", "-u", user]).checked(), re.MULTILINE)
        if not ids:
            return []
        output = self.run(["qstat", "-f", *ids])
        complaints = output.err.strip().splitlines()
        only_ended = complaints and all(re.search(_ENDED, line, re.I) for line in complaints)
        out = output.out if only_ended and output.status else output.checked()
        # Long values are folded by a line end and a tab.
        return [_listed(record) for record in out.replace("\n\t", "").split("Job Id: ")[1:]]

    def _directives(self, request: Request) -> list[str]:
        lines = ["-S /bin/bash", "-j oe", "-o /dev/null"]
        # PBS Pro refuses a `select` beside a memory or cores for the whole job.
        if self._is_torque or request.has(r"-l (nodes|ncpus)="):
            lines.append(f"-l mem={request.mebibytes}mb")
        elif request.has("-l mem=") and not request.has("-l select="):
            lines.append(f"-l ncpus={request.cores}")
        return lines

    def _arguments(self, request: Request) -> dict[str, str | None]:
        cores = f"nodes=1:ppn={request.cores}" if self._is_torque else None
        return super()._arguments(request) | {"resource_spec": cores}

    @functools.cached_property
    def _is_torque(self) -> bool:
        return bool(re.match(r"version:", self._query("qstat", "--version").err, re.IGNORECASE))


class Torque(Pbs):
    """Asks for resources Torque's way, even where qstat cannot be asked for its version."""

    name = "torque"
    _is_torque = True


def _listed(record: str) -> ListedJob:
    fields = dict(re.findall(r"^ +(\w+) = (.*)$", record, re.MULTILINE))
    letter, comment = fields.get("job_state", ""), fields.get("comment", "")
    state = _STATES.get(letter, JobState.RUNNING)
    if state == JobState.PENDING and re.search(r"Can Never Run|too many failed attempts", comment):
        state = JobState.STUCK
    waits = state in (JobState.PENDING, JobState.STUCK)
    reason = (comment or ("held" if letter == "H" else "")) if waits else ""
    return ListedJob(JobId(record.split()[0]), fields.get("Job_Name", ""), state, reason)


class Moab(Torque):
    """Submits with msub, lists with showq and cancels with canceljob."""

    name = "moab"
    jobqueue_class = "moab.MoabJob"
    submit_command = "msub"
    cancel_command = "canceljob"

    submitted = (r"(?P<number>(Moab\.)?\d+(\.[\w.@-]+)?)",)

    def list_jobs(self, user: str, cluster: str | None) -> list[ListedJob]:
        """List jobs without Moab's cache, in which a new job is missing."""
        out = self.run(["showq", "--blocking", "--xml", "-w", f"user={user}"]).checked()
        listed = []
        for job in xml_in(out, "Data").iter("job"):
            word = job.get("State", "")
            state = _MOAB_STATES.get(word, JobState.PENDING)
            waits = state in (JobState.PENDING, JobState.STUCK)
            reason = job.get("BlockReason", word) if waits else ""
            job_id = JobId(job.get("JobID", ""))
            listed.append(ListedJob(job_id, job.get("JobName", ""), state, reason))
        return listed
