"""What is said to each batch system, and how its answers are read.

The answers of PBS, Torque, Moab and LSF follow their manuals and sources, not a live system.
"""

import shlex
import subprocess
import sys

import dask
import pytest

from popdesign.pipeline.cluster.systems import SYSTEMS
from popdesign.pipeline.cluster.systems.base import JobId, Request
from popdesign.pipeline.cluster.systems.commands import Fault, QueueError

BANNER = "-----\n Welcome to Stampede3, 2026\n--> Checking 1 allocation...OK\n"


@pytest.fixture
def scripts(bench, popdesign, queue):
    for command in ("qconf", "qstat"):
        queue.answer(command, status=1)

    def write(system, more="", walltime="90m", out="results"):
        settings = f"type: {system}, cores: 4, memory: 8GiB, walltime: {walltime}, {more}"
        bench.write(f"profiles: {{a: {{{settings}}}}}", "cluster.yaml")
        line = f"submit quickstart --cluster cluster.yaml --out {out} --dry-run --json"
        return popdesign(line)[0]["scripts"]

    return write


def header(script):
    lines = script.partition("\n\n")[0].splitlines()[1:]
    return [line.partition(" ")[2] for line in lines]


TORQUE = ["-q fast", "-A lab", "-l nodes=1:ppn=4", "-l mem=8192mb", "-l walltime=01:30:00"]
HEADERS = {
    "slurm": ["-p fast", "-A lab", "-t 01:30:00", "--cpus-per-task=4", "--mem=8G"],
    "pbs": ["-q fast", "-A lab", "-l walltime=01:30:00", "-l select=1:ncpus=4:mem=8192MB"],
    "torque": [*TORQUE, "-S /bin/bash"],
    "moab": TORQUE,
    "sge": [
        "-q fast",
        "-P lab",
        "-l h_rt=01:30:00",
        "-S /bin/bash",
        "-pe smp 4",
        "-l mem_free=2048M",
    ],
    "lsf": ["-q fast", '-P "lab"', "-W 01:30", "-n 4", "-M 8192MB", '-R "rusage[mem=8192MB]"'],
}


@pytest.mark.parametrize("system", SYSTEMS)
def test_job_scripts(bench, scripts, system):
    out = "it's$(touch${IFS}x)é"
    written = scripts(system, "queue: fast, account: lab, setup: module load x", out=out)
    assert set(header(written["worker"])) > set(HEADERS[system])
    assert ("select=" in written["worker"]) == (system == "pbs")
    for script in written.values():
        assert "\nmodule load x\n" in script
        subprocess.run(["bash", "-n"], input=script, text=True, check=True)
    command = shlex.split(written["driver"].splitlines()[-1])
    assert command[command.index("--out") + 1] == str(bench.folder / out)
    assert not (bench.folder / out).exists()


@pytest.mark.parametrize(
    ("system", "walltime", "line"),
    [("lsf", "45s", "-W 00:01"), ("lsf", "61s", "-W 00:02"), ("slurm", "0.5s", "-t 00:00:01")],
)
def test_a_walltime_is_rounded_up(scripts, system, walltime, line):
    assert line in header(scripts(system, walltime=walltime)["worker"])


@pytest.mark.parametrize(
    ("system", "directive", "ours", "for_the_driver"),
    [
        ("slurm", "--exclusive --qos=long -N 1", None, ["--qos=long", "-N 1"]),
        ("slurm", "--mem-per-cpu=1G --comment='a -c b'", "--mem=", ["--comment='a -c b'"]),
        ("slurm", "--gres=gpu:1 -C avx2 --mem-bind=local", None, ["-C avx2", "--mem-bind=local"]),
        ("sge", "-pe openmp 4 -p -10", "-pe smp", ["-p -10"]),
        ("sge", "-l h_vmem=2G,arch=lx-amd64,excl", "mem_free", ["-l arch=lx-amd64"]),
        ("pbs", "-l select=1:ncpus=4:mem=9gb -l place=excl", "8192", []),
        ("pbs", "-l mem=9gb -W group_list=a", "select", ["-W group_list=a"]),
        ("torque", "-l nodes=1:ppn=4:fast,pmem=2gb", "8192", []),
        ("lsf", "-x -M 9GB -R rusage[mem=9GB] -G lab", "8192", ["-G lab"]),
    ],
)
def test_directives_size_workers_alone(scripts, system, directive, ours, for_the_driver):
    plain, written = scripts(system), scripts(system, f'directives: ["{directive}"]')
    assert directive in header(written["worker"])
    assert not ours or (ours in plain["worker"] and ours not in written["worker"])
    assert header(written["driver"]) == header(plain["driver"]) + for_the_driver


def test_the_driver_can_have_directives_of_its_own(scripts):
    written = scripts("slurm", "directives: [--qos=a, -J mine], driver_directives: --qos=b")
    assert [header(written[role])[-1] for role in ("worker", "driver")] == ["--qos=a", "--qos=b"]


@pytest.mark.parametrize("system", SYSTEMS)
def test_a_users_jobqueue_file_does_not_size_jobs(bench, scripts, system):
    plain = scripts(system)
    theirs = {"job-cpu": 9, "ncpus": 9, "job-mem": "9G", "mem": 9e9, "cores": 9, "memory": "9GB"}
    theirs |= {"resource-spec": "nine=9", "walltime": "09:00", "job-extra-directives": ["-9"]}
    theirs |= {"log-directory": str(bench.folder / "nine")}
    sections = ("slurm", "sge", "pbs", "moab", "lsf")
    with dask.config.set({f"jobqueue.{s}.{k}": v for s in sections for k, v in theirs.items()}):
        assert scripts(system) == plain


def test_pbs_finds_out_that_it_is_torque(scripts, queue):
    queue.answer("qstat", err="Version: 6.1.2\nCommit: 661e0925\n")
    assert "-l nodes=1:ppn=4" in header(scripts("pbs")["worker"])
    queue.answer("qstat", out="pbs_version = 2022.1.1\n")
    assert "select=1:ncpus=4" in scripts("pbs")["worker"]


@pytest.mark.parametrize(
    ("use", "line"),
    [
        ("YES NO", "-l mem_free=2048M"),
        ("YES YES", "-l h_vmem=2048M"),
        ("FORCED NO", "-l h_vmem=2048M"),
        ("YES JOB", "-l h_vmem=8192M"),
    ],
)
def test_grid_engine_is_asked_for_the_memory_that_the_site_counts(scripts, queue, use, line):
    queue.answer("qconf", f"h_vmem h_vmem MEMORY <= {use} 0 0\nmem_free mf MEMORY <= YES NO 0 0\n")
    assert line in header(scripts("sge")["worker"])


def test_grid_engine_takes_a_parallel_environment_that_the_queue_offers(scripts, queue):
    answers = {
        "-sql": "a.q b.q",
        "-spl": "smp mpi one two",
        "-sq a.q": "pe_list mpi \\\n one",
        "-sq b.q": "pe_list NONE,[@big=two]",
        "-sp mpi": "$round_robin",
        "-sp*": "$pe_slots",
    }
    cases = "".join(
        f"{asked.replace(' ', '?')}) echo '{said}';;" for asked, said in answers.items()
    )
    queue.command("qconf", f'case "$*" in {cases} esac')
    assert "-pe one 4" in header(scripts("sge")["worker"])
    assert "-pe two 4" in header(scripts("sge", "queue: b.q@host")["worker"])


def test_grid_engine_does_not_guess_while_its_master_is_down(queue):
    system, request = SYSTEMS["sge"](), Request("a", 1, 2**30, 60, None, None, [])
    queue.answer("qconf", err="commlib error: got select error", status=1)
    with pytest.raises(QueueError, match="commlib"):
        system.header(request)
    queue.answer("qconf", "h_vmem h_vmem MEMORY <= YES YES 0 0")
    assert "h_vmem=1024M" in system.header(request)


@pytest.mark.parametrize(("partitions", "state"), [("short", "stuck"), ("long,short", "pending")])
def test_a_job_that_one_of_its_partitions_suits_is_not_stuck(queue, partitions, state):
    queue.answer("squeue", f"2|PENDING|PartitionTimeLimit|{partitions} normal|b")
    assert SYSTEMS["slurm"]().list_jobs("me", None)[0].state == state


def test_writing_a_header_leaves_ctrl_c_alone():
    program = """
import signal
from popdesign.pipeline.cluster.systems.base import Request
from popdesign.pipeline.cluster.systems.slurm import Slurm
Slurm().header(Request("a", 1, 10**9, 60, None, None, []))
assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize(
    ("system", "said", "job"),
    [
        ("slurm", "Submitted batch job 71\n", JobId("71")),
        ("slurm", "Submitted batch job 71 on cluster b2\n5\n", JobId("71", "b2")),
        ("slurm", "71;b2\n", JobId("71", "b2")),
        ("sge", 'Your job 71 ("popdesign-worker-1") has been submitted\n', JobId("71")),
        ("sge", "71\n", JobId("71")),
        ("pbs", "71.head1.example\n", JobId("71.head1.example")),
        ("moab", "\nMoab.71\n", JobId("Moab.71")),
        ("moab", "\n71\n", JobId("71")),
        ("lsf", "Job <71> is submitted to default queue <q2>.\n", JobId("71")),
    ],
)
def test_a_job_id_is_read_exactly(queue, system, said, job):
    command = SYSTEMS[system].submit_command
    queue.answer(command, f"{BANNER}{said}Quota: 3 of 10 TB\n")
    assert SYSTEMS[system]().submit("") == job
    queue.answer(command, BANNER)
    with pytest.raises(QueueError, match="gave no job id"):
        SYSTEMS[system]().submit("")


POLICY = "Job violates accounting/QOS policy (job submit limit, user's size and/or time limits)"
REFUSALS = {
    Fault.JOB_LIMIT: [
        ("slurm", f"sbatch: error: QOSMaxSubmitJobPerUserLimit\nsbatch: error: {POLICY}"),
        ("slurm", f"sbatch: error: AssocGrpSubmitJobsLimit\nsbatch: error: {POLICY}"),
        ("sge", "job rejected: Only 2 jobs are allowed per user (current job count: 2)"),
        ("pbs", "qsub: would exceed queue generic's per-user limit"),
        ("torque", "qsub: submit error (Maximum number of jobs already in queue for user)"),
        ("lsf", "User <u>: Pending job threshold reached. Retrying in 60 seconds..."),
    ],
    Fault.TRANSIENT: [
        ("slurm", "Socket timed out on send/recv operation"),
        ("slurm", "Unable to contact slurm controller (connect failure)"),
        ("sge", "error: commlib error: got select error"),
        ("pbs", "qsub: cannot connect to server head (errno=15010)"),
        ("moab", "ERROR:  client timed out after 30 seconds"),
        ("lsf", "batch system daemon not responding ... still trying"),
    ],
    Fault.PERMANENT: [
        ("slurm", "Invalid account or account/partition combination specified"),
        ("slurm", "sbatch: error: invalid partition specified: timeout"),
        ("slurm", f"sbatch: error: QOSMaxWallDurationPerJobLimit\nsbatch: error: {POLICY}"),
        ("sge", 'job rejected: the requested project "x" does not exist'),
        ("pbs", "qsub: Unknown queue"),
        ("lsf", "x: No such queue. Job not submitted."),
    ],
}


@pytest.mark.parametrize(
    ("fault", "system", "said"), [(f, *case) for f, cases in REFUSALS.items() for case in cases]
)
def test_a_refusal_keeps_its_words_and_is_understood(queue, fault, system, said):
    queue.answer(SYSTEMS[system].submit_command, "Trouble? Try again later.\n", said, status=1)
    with pytest.raises(QueueError) as refused:
        SYSTEMS[system]().submit("")
    assert said.replace("\n", " ") in str(refused.value)
    assert refused.value.fault == fault


def test_lsf_reads_the_script_and_does_not_retry_by_itself(queue):
    queue.command("bsub", 'echo "Job <$(cat)$LSB_NTRIES> is submitted to queue <q>."')
    assert SYSTEMS["lsf"]().submit("7") == JobId("71")


PBS = """\
Job Id: 1.head
    Job_Name = a
    job_state = R
    comment = Job run at Mon Dec 21 at 09:00 on (n1:ncpus=1)

Job Id: 2.head
    Job_Name = b
    job_state = Q
    comment = Not Running: Insufficient amount of reso
\turce: ncpus
"""
SGE = (
    "<?xml version='1.0'?><job_info><queue_info><job_list><JB_job_number>1</JB_job_number>"
    "<JB_name>a</JB_name><state>r</state></job_list></queue_info><job_info><job_list>"
    "<JB_job_number>2</JB_job_number><JB_name>b</JB_name><state>hqw</state></job_list></job_info>"
    "</job_info>"
)
MOAB = (
    '<Data><queue option="active"><job JobID="1" JobName="a" State="Running"/></queue><queue>'
    '<job JobID="2" JobName="b" State="Idle" BlockReason="IdlePolicy"/></queue></Data>'
)


@pytest.mark.parametrize(
    ("system", "command", "said", "reason"),
    [
        ("slurm", "squeue", "CLUSTER: x\n1|RUNNING|None|p|a\n2|PENDING|Priority|p|b\n", "Priority"),
        ("sge", "qstat", SGE, "held"),
        ("pbs", "qstat", PBS, "Not Running: Insufficient amount of resource: ncpus"),
        ("moab", "showq", MOAB, "IdlePolicy"),
        ("lsf", "bjobs", "1|RUN|a|-\n2|PEND|b|Not enough slots;\n", "Not enough slots"),
    ],
)
def test_a_list_of_jobs_is_whole_or_refused(queue, system, command, said, reason):
    queue.answer("qselect", "1.head\n2.head\n")
    queue.answer(command, BANNER + said)
    jobs = SYSTEMS[system]().list_jobs("me", None)
    assert [(job.id.number[0], *job[1:]) for job in jobs] == [
        ("1", "a", "running", ""),
        ("2", "b", "pending", reason),
    ]
    queue.answer(command, err="the server is down", status=1)
    with pytest.raises(QueueError, match="the server is down"):
        SYSTEMS[system]().list_jobs("me", None)


def test_jobs_that_have_ended_are_no_failure_of_a_list(queue):
    queue.answer("bjobs", err="No unfinished job found\n", status=255)
    assert SYSTEMS["lsf"]().list_jobs("me", None) == []
    queue.answer("qselect", "1.head\n2.head\n3.head\n")
    queue.answer("qstat", PBS, "qstat: Unknown Job Id 3.head\n", status=153)
    assert len(SYSTEMS["pbs"]().list_jobs("me", None)) == 2


def test_a_users_settings_hide_no_job(queue, monkeypatch):
    monkeypatch.setenv("SQUEUE_STATES", "RUNNING")
    queue.command("squeue", '[ -n "$SQUEUE_STATES" ] || echo "2|PENDING|Priority|p|b"')
    assert len(SYSTEMS["slurm"]().list_jobs("me", None)) == 1


@pytest.mark.parametrize(
    ("system", "command", "said", "state"),
    [
        ("slurm", "squeue", "2|SPECIAL_EXIT|None|p|b", "stuck"),
        ("sge", "qstat", SGE.replace("hqw", "Eqw"), "stuck"),
        ("sge", "qstat", SGE.replace("hqw", "dr"), "ending"),
        ("pbs", "qstat", PBS.replace("Not Running", "Can Never Run"), "stuck"),
    ],
    ids=["special exit", "error", "deleted", "never"],
)
def test_a_job_that_will_not_run_is_not_listed_as_pending(queue, system, command, said, state):
    queue.answer("qselect", "1.head\n2.head\n")
    queue.answer(command, said)
    assert SYSTEMS[system]().list_jobs("me", None)[-1].state == state


def test_pbs_is_not_asked_for_all_jobs_when_the_user_has_none(queue):
    queue.answer("qselect", BANNER)
    queue.answer("qstat", PBS)
    assert SYSTEMS["pbs"]().list_jobs("me", None) == []


def test_each_of_several_clusters_is_listed(queue):
    queue.answer("squeue", "2|PENDING|Priority|p|b")
    jobs = SYSTEMS["slurm"]().list_jobs("me", "near,far")
    assert [job.id for job in jobs] == [JobId("2", "near"), JobId("2", "far")]


@pytest.mark.parametrize(
    ("letters", "said", "reason"),
    [
        ("Eqw", "error reason    1:      no such folder\n", "no such folder"),
        ("Eqw", "", "in the error state"),
        ("qw", "scheduling info:     all queues are full\n", "all queues are full"),
        ("qw", "scheduling info:     (Collecting of information is turned off)\n", ""),
    ],
)
def test_grid_engine_is_asked_why_a_job_waits(queue, letters, said, reason):
    system = SYSTEMS["sge"]()
    queue.answer("qstat", SGE.replace("hqw", letters))
    job = system.list_jobs("me", None)[-1]
    queue.answer("qstat", said)
    assert system.explain(job) == reason


def test_a_script_can_be_written_where_the_queue_has_no_commands(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert "mem_free=1024M" in SYSTEMS["sge"]().header(Request("a", 1, 2**30, 60, None, None, []))


def test_jobs_are_cancelled_by_one_command():
    assert SYSTEMS["lsf"]().cancel_line([JobId("1"), JobId("2")]) == "bkill 1 2"
    assert not SYSTEMS["lsf"]().cancel_line([])
