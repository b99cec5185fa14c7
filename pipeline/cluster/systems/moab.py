"""Moab, whose msub reads Torque's directives."""

from pipeline.cluster.systems.base import JobId, JobState, ListedJob
from pipeline.cluster.systems.commands import xml_in
from pipeline.cluster.systems.pbs import Torque

_STATES = {
    **dict.fromkeys(["Starting", "Running", "Suspended"], JobState.RUNNING),
    **dict.fromkeys(["Canceling", "Completed", "Removed", "Vacated"], JobState.ENDING),
    "BatchHold": JobState.STUCK,
}


class Moab(Torque):
    """Submits with msub, lists with showq and cancels with canceljob."""

    name, jobqueue_class = "moab", "moab.MoabJob"
    submit_command, cancel_command = "msub", "canceljob"

    submitted = (r"(?P<number>(Moab\.)?\d+(\.[\w.@-]+)?)",)

    def list_jobs(self, user: str, cluster: str | None) -> list[ListedJob]:
        """List jobs without Moab's cache, in which a new job is missing."""
        out = self.run(["showq", "--blocking", "--xml", "-w", f"user={user}"]).checked()
        listed = []
        for job in xml_in(out, "Data").iter("job"):
            word = job.get("State", "")
            state = _STATES.get(word, JobState.PENDING)
            waits = state in (JobState.PENDING, JobState.STUCK)
            reason = job.get("BlockReason", word) if waits else ""
            job_id = JobId(job.get("JobID", ""))
            listed.append(ListedJob(job_id, job.get("JobName", ""), state, reason))
        return listed
