"""Grid Engine, whose sites each name their own parallel environments and memory resources."""

import functools
import math
import re
from contextlib import suppress
from fnmatch import fnmatch
from typing import ClassVar

from popdesign.pipeline.cluster.systems.base import BatchSystem, JobId, JobState, ListedJob, Request
from popdesign.pipeline.cluster.systems.commands import QueueError, xml_in

# In order of preference. The last limits address space, of which a worker uses more than of memory.
_MEMORY = "m_mem_free|mem_free|mem|memory|ram_free|virtual_free|h_rss|h_data|h_vmem"
_MEMORY_OPTION = rf"-l ({_MEMORY}|mfree|mf|vf|s_vmem|tmem|rmem)="


class GridEngine(BatchSystem):
    """Submits with qsub, lists with qstat and cancels with qdel."""

    name = "sge"
    jobqueue_class = "sge.SGEJob"
    submit_command = "qsub"
    cancel_command = "qdel"
    account_argument = "project"

    submitted = (r'Your job (?P<number>\d+) \(".*"\) has been submitted\.?', r"(?P<number>\d+)")
    job_limit = r"jobs are allowed per"
    transient = r"commlib|send message to qmaster|gdi request"
    permanent = (
        r"unknown (queue|resource)|does not exist|invalid option|no access|no suitable queue"
    )

    name_option = r"-N\b"
    size_options = (
        rf"-(pe|t|tc|binding|masterq)\b|{_MEMORY_OPTION}|-l (excl(usive)?|[hs]_rt|gpus?\w*)\b"
    )
    replaced_by: ClassVar = {"-S /bin/bash": r"-S\b"}
    notice_directives = ("-notify",)

    def list_jobs(self, user: str, cluster: str | None) -> list[ListedJob]:
        """List jobs as XML, in which names are not cut short."""
        root = xml_in(self.run(["qstat", "-xml", "-u", user]).checked(), "job_info")
        return [
            ListedJob(
                JobId(job.findtext("JB_job_number", "")),
                job.findtext("JB_name", ""),
                *_state(job.findtext("state", "")),
            )
            for job in root.iter("job_list")
        ]

    def explain(self, job: ListedJob) -> str:
        """Give the job's error, or else the scheduler's reason if the site publishes it."""
        if job.state == JobState.STUCK or (job.state == JobState.PENDING and not job.reason):
            said = ""
            with suppress(QueueError):
                said = self._query("qstat", "-j", job.id.number).out
            for label in (r"error reason +\d+", "scheduling info"):
                if found := re.search(rf"(?m)^{label}: +(?! |\(Collecting|There are no)(.+)", said):
                    return found[1].strip()
        return job.reason

    def _directives(self, request: Request) -> list[str]:
        lines = ["-S /bin/bash", "-o /dev/null"]
        if request.cores > 1 and not request.has(r"-pe\b"):
            lines.append(f"-pe {self._parallel_environment(request.queue)} {request.cores}")
        if not request.has(_MEMORY_OPTION):
            resource, per_slot = self._memory_resource()
            share = math.ceil(request.mebibytes / (request.cores if per_slot else 1))
            lines.append(f"-l {resource}={share}M")
        return lines

    def _parallel_environment(self, queue: str | None) -> str:
        """Choose one that the queue offers, and that keeps a job's slots on one host."""
        patterns = [name.partition("@")[0] for name in (queue or "*").split(",")]
        offered = set()
        for name in self._qconf("-sql").split():
            if any(fnmatch(name, pattern) for pattern in patterns):
                listed = re.search(r"^pe_list(.*)", self._qconf("-sq", name), re.MULTILINE)
                offered.update(re.findall(r"[\w.+-]+", listed[1] if listed else ""))
        names = sorted(offered & set(self._qconf("-spl").split()), key=lambda n: (n != "smp", n))
        return next((name for name in names if "$pe_slots" in self._qconf("-sp", name)), "smp")

    def _memory_resource(self) -> tuple[str, bool]:
        """The resource that the site counts or requires, and whether it is for each slot."""
        rows = (line.split() for line in self._qconf("-sc").splitlines())
        # The columns that say whether a resource can be requested, and whether it is consumable.
        uses = {row[0]: row[4:6] for row in rows if row[2:3] == ["MEMORY"]}
        for name in _MEMORY.split("|"):
            if (use := uses.get(name)) and use[0] != "NO" and use != ["YES", "NO"]:
                return name, use[1] not in ("JOB", "HOST")
        return "mem_free", True

    @functools.cache  # noqa: B019
    def _qconf(self, *arguments: str) -> str:
        """Ask once for each run, not for each job. The cache keeps only a small object alive."""
        return self._query("qconf", *arguments).out.replace("\\\n", "")


def _state(letters: str) -> tuple[JobState, str]:
    if "d" in letters:
        return JobState.ENDING, ""
    if "E" in letters:
        return JobState.STUCK, "in the error state"
    if "q" in letters:
        return JobState.PENDING, "held" if "h" in letters else ""
    return JobState.RUNNING, ""
