"""IBM Spectrum LSF."""

import math
import re
from typing import ClassVar

from popdesign.pipeline.cluster.systems.base import BatchSystem, JobId, JobState, ListedJob, Request

_STATES = {
    **dict.fromkeys(["PEND", "PSUSP", "WAIT"], JobState.PENDING),
    **dict.fromkeys(["DONE", "EXIT", "ZOMBI"], JobState.ENDING),
}


class Lsf(BatchSystem):
    """Submits with bsub, lists with bjobs and cancels with bkill."""

    name = "lsf"
    jobqueue_class = "lsf.LSFJob"
    submit_command = "bsub"
    submits_stdin = True
    cancel_command = "bkill"

    submitted = (r"Job <(?P<number>\d+)> is submitted to .*",)
    job_limit = r"threshold reached"
    transient = r"LSF is down|still trying|queue has been closed"
    permanent = (
        r"no such queue|cannot use the queue|too many processors|hard limit|bad (resource|project)"
        r"|invalid project|illegal option"
    )

    name_option = r"-J\b"
    size_options = r"-(x|n|M|W|gpu|nnodes)\b|-R.*(rusage|span|affinity)\["
    replaced_by: ClassVar = {
        "-M ": r"-M\b",
        "-n ": r"-n\b",
        "-W ": r"-W\b",
        "span[": r"-R.*span\[",
        "rusage[": r"-R.*rusage\[.*mem=",
    }

    def list_jobs(self, user: str, cluster: str | None) -> list[ListedJob]:
        """List jobs. Some releases of bjobs fail if there are none."""
        fields = "jobid stat job_name pend_reason delimiter='|'"
        output = self.run(["bjobs", "-noheader", "-u", user, "-o", fields])
        out = "" if "No unfinished job found" in output.message else output.checked()
        rows = re.findall(r"^(\d+)\|([A-Z]+)\|(.*?)\|(.*)$", out, re.MULTILINE)
        return [
            ListedJob(JobId(number), name, _STATES.get(state, JobState.RUNNING), why.strip("-; "))
            for number, state, name, why in rows
        ]

    def header(self, request: Request) -> str:
        """Add the memory limit's unit, which LSF would otherwise take from the site's settings."""
        header = super().header(request)
        if request.has(r"-M\b"):
            return header
        return re.sub(r"#BSUB -M \d+", f"#BSUB -M {request.mebibytes}MB", header)

    def _directives(self, request: Request) -> list[str]:
        return [f'-R "rusage[mem={request.mebibytes}MB]"', "-o /dev/null"]

    def _arguments(self, request: Request) -> dict[str, str | None]:
        hours, minutes = divmod(math.ceil(request.walltime / 60), 60)
        return {"walltime": f"{hours:02}:{minutes:02}", "project": request.account}

    def _environment(self) -> dict[str, str]:
        """Allow one try, or the commands retry for ever at a limit or while LSF is down."""
        return super()._environment() | {"LSB_NTRIES": "1"}
