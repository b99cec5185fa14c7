"""A mock Slurm fails in ways that a real one cannot be made to, and counts what it is asked."""

import itertools
import shutil
import time
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from types import SimpleNamespace

import pytest

from popdesign import RunError, run_sweep
from popdesign.pipeline.cluster.jobs import driver_job
from popdesign.pipeline.cluster.jobs.records import read_jobs
from popdesign.pipeline.cluster.jobs.scripts import JobScripts
from popdesign.pipeline.cluster.jobs.tracker import JobTracker, cancel_leftovers
from popdesign.pipeline.cluster.profiles import Batch
from popdesign.pipeline.cluster.supervisors.base import Death
from popdesign.pipeline.cluster.supervisors.batch import BatchSupervisor
from popdesign.pipeline.store.leases.lease import hold
from popdesign.sweeps.sweep import load_sweeps
from tests.support.bench import wait_until
from tests.support.stores import open_store, run_here

DOWN = {"status": 1, "err": "Unable to contact slurm controller (connect failure)"}
TIMED_OUT = {"status": 1, "err": "Socket timed out on send/recv operation"}
LIMIT = {"status": 1, "err": "sbatch: error: QOSMaxSubmitJobPerUserLimit"}
ODD = {"status": 1, "err": "sbatch: error: the moon is full"}
PROFILE = "type: slurm, memory: 1GB, walltime: 1h, scheduler_interface: lo, worker_interface: lo"
SUBMIT = "submit sweep.yaml --cluster cluster.yaml"


@pytest.fixture
def supervised(bench, queue):
    """Yields a function that maintains the jobs, without workers, until a condition holds."""

    @contextmanager
    def supervise(jobs=3, **settings):
        bench.store.parent.mkdir(exist_ok=True)
        profile = Batch(type="slurm", memory="1GB", walltime="1h", jobs=jobs, **settings)
        scripts = JobScripts(profile, bench.store.parent, [bench.store])
        supervisor = BatchSupervisor(scripts, bench.folder, lambda _: Future())
        try:
            yield lambda condition: wait_until(
                lambda: supervisor.maintain({}, 99) or condition(), 30
            )
        finally:
            supervisor.close()

    return supervise


def polled(queue, times=3):
    before = len(queue.calls("squeue"))
    return lambda: len(queue.calls("squeue")) >= before + times


@pytest.mark.slow
@pytest.mark.parametrize(
    "steps",
    [
        [DOWN] * 3,
        [{}, ODD, ODD, ODD, ODD],
        [TIMED_OUT | {"works": True}],
        [{}, {"hang": 60, "works": True}],
        [{"hang": 60}],
        [{"out": "Welcome to Stampede3\n3\n", "always": True}],
    ],
    ids=["down", "odd", "timed out but taken", "hung but taken", "hung", "banner"],
)
def test_each_job_is_submitted_once_and_cancelled(bench, queue, supervised, monkeypatch, steps):
    monkeypatch.setattr("popdesign.pipeline.cluster.systems.commands.COMMAND_SECONDS", 1.5)
    queue.script("sbatch", *steps)
    queue.script("squeue", DOWN)
    with supervised() as until:
        until(lambda: len(queue.jobs()) == 3)
        until(polled(queue, 2))
        assert queue.jobs() == [101, 102, 103]
    assert [call[2:] for call in queue.calls("scancel")] == [["101", "102", "103"]]
    assert not list(bench.store.parent.rglob("*.job"))


def test_a_submission_that_arrives_very_late_is_cancelled(queue, supervised):
    queue.script("sbatch", TIMED_OUT | {"works": True})
    queue.script("squeue", *[{"works": False}] * 2)
    with supervised(jobs=1) as until:
        until(lambda: queue.jobs() == [102])


def test_accepted_jobs_stay_at_the_sites_limit(queue, supervised, caplog):
    queue.script("sbatch", {}, {}, LIMIT | {"always": True})
    with supervised(jobs=5) as until:
        until(lambda: len(queue.calls("sbatch")) >= 8)
        assert queue.jobs() == [101, 102]
        queue.script("sbatch")
        until(lambda: len(queue.jobs()) == 5)
    times = [call[0] for call in queue.calls("sbatch")[2:8]]
    waits = [later - earlier for earlier, later in itertools.pairwise(times)]
    assert all(wait >= least for wait, least in zip(waits, [0.05, 0.1, 0.2, 0.4, 0.4], strict=True))
    assert caplog.text.count("QOSMaxSubmitJobPerUserLimit") == 1


@pytest.mark.parametrize(
    ("words", "tries"), [("Invalid account or account/partition", 1), ("Name a project", 3)]
)
def test_a_refusal_that_cannot_pass_ends_the_run(queue, supervised, words, tries):
    queue.script("sbatch", {"status": 1, "err": words, "always": True})
    with pytest.raises(RunError, match=f"refused a job: {words}"), supervised() as until:
        until(lambda: False)
    assert len(queue.calls("sbatch")) == tries


def test_jobs_that_vanish_or_are_stuck_are_replaced(queue, supervised):
    with supervised(jobs=4) as until:
        until(lambda: len(queue.jobs()) == 4)
        for number in (101, 102, 103):
            queue.kill(number)
        queue.change(104, reason="launch failed requeued held")
        until(lambda: queue.jobs() == [105, 106, 107, 108])


def test_a_queue_that_cannot_be_asked_loses_no_job(queue, supervised, caplog):
    queue.script("squeue", DOWN | {"always": True})
    with supervised() as until:
        until(polled(queue))
        assert queue.jobs() == [101, 102, 103]
    assert caplog.text.count("cannot be asked") == 1
    assert not queue.jobs()


def test_one_bad_node_does_not_end_a_run_whose_other_jobs_wait(queue, supervised):
    def lose_each_new_job():
        for number in queue.jobs()[1:]:
            queue.kill(number)

    with supervised(jobs=2) as until:
        until(lambda: lose_each_new_job() or len(queue.calls("sbatch")) == 4)
        waited = polled(queue, 4)
        until(lambda: lose_each_new_job() or waited())
        queue.kill(101)
        with pytest.raises(RunError, match=r"job 101\) left the queue without writing its log"):
            until(lambda: False)


@pytest.mark.parametrize("first", [{}, TIMED_OUT | {"works": True}], ids=["taken", "timed out"])
def test_jobs_on_another_cluster_are_found_and_cancelled_there(queue, supervised, first):
    queue.script("sbatch", first)
    with supervised(jobs=2, directives="--clusters=far") as until:
        until(lambda: len(queue.jobs()) == 2)
        until(polled(queue))
    assert [call[2:] for call in queue.calls("scancel")] == [["--clusters=far", "101", "102"]]


@pytest.mark.parametrize("failure", [DOWN, {"works": False}], ids=["loud", "silent"])
def test_a_job_that_outlives_its_run_is_named_and_cancelled_later(
    bench, queue, supervised, popdesign, monkeypatch, caplog, failure
):
    monkeypatch.setattr("popdesign.pipeline.cluster.jobs.tracker.CANCEL_SECONDS", 1)
    run_here(bench.grid([1]), bench.store)
    queue.script("scancel", failure | {"always": True})
    with supervised(jobs=2) as until:
        until(lambda: len(queue.jobs()) == 2)
    assert "Cancel them with: scancel 101 102" in caplog.text
    shown = popdesign("status results")[0]
    assert "2 worker jobs pending (Priority): 101, 102" in shown
    assert "scancel 101 102" in shown

    monkeypatch.setattr("popdesign.pipeline.cluster.jobs.tracker.CANCEL_SECONDS", 30)
    queue.script("scancel", failure)
    shutil.copytree(bench.store.parent, bench.folder / "copy")
    popdesign("run sweep.yaml --out copy")
    assert popdesign("status copy --json")[0]["jobs"] == []
    assert queue.jobs() == [101, 102]
    assert "an earlier run left: 101, 102" in popdesign("run sweep.yaml")[1]
    assert not queue.jobs()


def test_an_old_record_cancels_no_other_job_with_its_id(bench, queue, supervised, popdesign):
    run_here(bench.grid([1]), bench.store)
    with supervised(jobs=1) as until:
        until(polled(queue, 1))
        record = next(bench.store.parent.glob("logs/*.job"))
        text = record.read_text()
        queue.script("scancel", {"works": False})
        queue.change(101, name="thesis", state="RUNNING")
    record.write_text(text)
    popdesign("run sweep.yaml")
    assert queue.jobs() == [101]
    assert not record.exists()


def test_a_driver_job_is_submitted_through_failures_and_shown(bench, queue, popdesign):
    bench.grid([1])
    bench.write(f"profiles: {{a: {{{PROFILE}}}}}", "cluster.yaml")
    queue.script("sbatch", DOWN, LIMIT, TIMED_OUT | {"works": True})
    assert popdesign(f"{SUBMIT} --json")[0]["job"] == "101"
    assert queue.jobs() == [101]
    status = popdesign("status results --json")[0]
    assert (status["pending"], status["jobs"][0]["state"]) == (None, "pending")
    with open_store(bench.store, load_sweeps("sweep.yaml")[0]):
        pass
    for path in ("results", "results/sweep.zarr"):
        shown = popdesign(f"status {path}")[0]
        assert "1 driver job pending (Priority): 101" in shown
        assert "again" not in shown
    assert "driver job 101, for the same sweep, is pending already" in popdesign(SUBMIT)[1]
    queue.script("squeue", DOWN)
    assert "of unknown state (Unable to contact" in popdesign("status results")[0]
    for number in queue.jobs():
        queue.kill(number)
    assert "run the sweep again" in popdesign("status results")[0]


def test_a_driver_job_logs_to_no_file_of_the_users(bench, queue, popdesign):
    bench.grid([1])
    bench.write(f"profiles: {{a: {{{PROFILE}}}}}", "cluster.yaml")
    (logs := bench.store.parent / "logs").mkdir(parents=True)
    mine = [bench.write("mine", f"results/logs/{name}") for name in ("sweep-driver.log", "a.job")]
    (logs / "sweep-driver-2.log").symlink_to("nowhere")
    log = logs / "sweep-driver-3.log"
    for _ in range(2):
        assert f"exec >>{log} " in popdesign(f"{SUBMIT} --dry-run")[0]
        assert popdesign(f"{SUBMIT} --json")[0]["log"] == str(log)
        log.write_text(log.read_text() + "a line\n")
    assert log.read_text().count("a line") == 2
    assert [file.read_text() for file in mine] == ["mine", "mine"]


def test_a_driver_counts_its_setup_and_hands_over_through_a_failure(
    bench, queue, popdesign, monkeypatch
):
    bench.grid([1])
    bench.write(f"profiles: {{a: {{{PROFILE}}}}}", "cluster.yaml")
    monkeypatch.setenv("POPDESIGN_JOB_START", str(time.time() - 3400))
    queue.script("sbatch", DOWN, *[ODD] * 4)
    said = popdesign("run sweep.yaml --cluster cluster.yaml --leg 1 --idle-legs 0")[1]
    assert "Driver job 101 will go on" in said


@pytest.mark.parametrize(
    ("change", "said"),
    [("stays", "not have left the queue yet: 101"), ("comes late", "may yet go through")],
)
def test_a_job_that_may_linger_is_named(bench, queue, supervised, caplog, change, said):
    queue.script("sbatch", {} if change == "stays" else TIMED_OUT | {"always": True})
    queue.script("squeue", DOWN | {"always": True})
    with supervised(jobs=1) as until:
        until(polled(queue, 1))
        queue.script("squeue")
        if change == "stays":
            queue.script("scancel", {"works": False})
            queue.change(101, state="COMPLETING")
    assert said in caplog.text
    assert len(list(bench.store.parent.glob("logs/*.job"))) == 1


def test_a_driver_job_that_can_never_run_is_refused(bench, queue, popdesign):
    bench.grid([1])
    bench.write(f"profiles: {{a: {{{PROFILE}}}}}", "cluster.yaml")
    queue.script("squeue", {"out": "101|PENDING|PartitionTimeLimit|a|x\n"})
    assert "can never run, so it is cancelled: PartitionTimeLimit" in popdesign(SUBMIT, status=1)[1]
    assert not queue.jobs()


@pytest.mark.parametrize(
    ("began", "ended", "restarted", "cause"),
    [
        (0, 3500, False, Death.WALLTIME),
        (0, 2000, False, Death.OUTSIDE),
        (700, 3500, False, Death.OUTSIDE),
        (700, 710, True, Death.CRASH),
    ],
)
def test_what_a_death_says_of_its_cell(bench, queue, monkeypatch, began, ended, restarted, cause):
    answered, clock = Future(), SimpleNamespace(monotonic=lambda: 0)
    answered.set_result(True)
    monkeypatch.setattr("popdesign.pipeline.cluster.supervisors.base.time", clock)
    scripts = JobScripts(Batch(type="slurm", memory="1GB", walltime="1h"), bench.folder)
    with closing(BatchSupervisor(scripts, bench.folder, lambda _: answered)) as supervisor:

        def at(seconds, *addresses):
            clock.monotonic = lambda: seconds
            supervisor.maintain({a: {"name": f"{name}.{a}"} for a in addresses}, 1)

        supervisor.maintain({}, 1)
        name = wait_until(lambda: queue.jobs() and next(bench.folder.glob("logs/*.job")).stem)
        at(0, "first")
        at(ended, "first")
        at(ended + 1)
        assert supervisor.cause_of_death("first", began) is None
        if restarted:
            at(ended + 5, "second")
        else:
            queue.kill(101)
        assert wait_until(lambda: supervisor.cause_of_death("first", began)) == cause


@pytest.mark.slow
def test_a_healthy_cell_is_not_blamed_for_the_end_of_jobs(bench, queue):
    sweep = bench.script(2, misdeeds="1=hang 2=kill")
    cluster = bench.write(f"profiles: {{a: {{{PROFILE}}}}}", "cluster.yaml")
    queue.run_jobs()

    def jobs_of(lam):
        return {int(call["job"]) for call in bench.calls() if call["cell"]["lam"] == lam}

    def end_jobs():
        ended = set()
        for _ in range(3):
            queue.kill(number := min(wait_until(lambda: jobs_of(1) - ended)))
            ended.add(number)
        (bench.folder / "spared-1").touch()

    with ThreadPoolExecutor(1) as thread:
        ending = thread.submit(end_jobs)
        results = run_sweep(sweep, bench.store.parent, cluster=cluster)
        ending.result()
    assert results.status.values.ravel().tolist() == [1, 2]
    assert not queue.jobs()
    assert {path.name for path in bench.store.parent.iterdir()} == {"logs", "sweep.zarr"}


@pytest.fixture
def scripts(bench, queue):
    """Of one job at a time, whose files a test may also use to submit the sweep."""
    bench.grid([1])
    bench.write(f"profiles: {{a: {{{PROFILE}, directives: --exclusive}}}}", "cluster.yaml")
    bench.store.parent.mkdir()
    profile = Batch(type="slurm", memory="1GB", walltime="1h")
    return JobScripts(profile, bench.store.parent, [bench.store])


@pytest.mark.parametrize(
    ("step", "words"),
    [
        ({}, "Job 101 is pending: Priority."),
        (LIMIT, "The queue said: sbatch: error: QOSMaxSubmitJobPerUserLimit"),
    ],
    ids=["pending", "refused"],
)
def test_the_queue_is_quoted_if_no_worker_comes(bench, queue, scripts, step, words):
    queue.script("sbatch", step | {"always": True})
    with closing(BatchSupervisor(scripts, bench.folder, lambda _: Future())) as supervisor:
        assert f"the logs in {scripts.out / 'logs'}." in supervisor.explain_no_workers()
        supervisor.maintain({}, 1)
        wait_until(lambda: words in supervisor.explain_no_workers(), 30)


def test_a_worker_that_cannot_be_reached_is_given_up_with_its_host(bench, queue, scripts, caplog):
    (ping := Future()).set_result(OSError())
    with closing(BatchSupervisor(scripts, bench.folder, lambda _: ping)) as supervisor:
        supervisor.maintain({}, 1)
        [job] = wait_until(lambda: read_jobs(scripts.out))
        assert supervisor.maintain({"its-address": {"name": f"{job.name}.1"}}, 1) == []
        wait_until(lambda: "listens at its-address, which the driver cannot" in caplog.text, 30)
        [job] = wait_until(lambda: [new for new in read_jobs(scripts.out) if new.name != job.name])
        (bench.folder / "mark").write_text("node7\n")
        (bench.folder / "mark").rename(bench.folder / f"{job.name}.ended")
        wait_until(lambda: "(job 102, on node7)" in caplog.text, 30)
    assert not queue.jobs()


def test_a_job_that_ends_makes_room_at_once(bench, queue, scripts, monkeypatch):
    monkeypatch.setattr("popdesign.pipeline.cluster.jobs.tracker.FIRST_DELAY_SECONDS", 600)
    queue.script("sbatch", {}, LIMIT)
    tracker = JobTracker(scripts.system, scripts.out)

    def submit(name):
        return tracker.submit(lambda: scripts.worker(name, bench.folder))

    first = submit("a")
    assert submit("b") is submit("c") is None
    tracker.retire([first])
    assert submit("d").id.number == "102"


def test_leftover_jobs_are_named_if_the_queue_cannot_be_asked(bench, queue, scripts, caplog):
    JobTracker(scripts.system, scripts.out).submit(lambda: scripts.worker("a", bench.folder))
    queue.script("squeue", DOWN)
    cancel_leftovers(scripts.out, [bench.store], None)
    assert "may have left these jobs: 101. Unable to contact" in caplog.text
    assert len(read_jobs(scripts.out)) == 1


def test_a_submission_is_not_tried_for_ever(queue, scripts, popdesign, monkeypatch):
    monkeypatch.setattr(driver_job, "_FIRST_TIMEOUT_SECONDS", 0)
    queue.script("sbatch", LIMIT)
    said = popdesign(SUBMIT, status=1)[1]
    assert "has taken no driver job" in said
    assert "If the driver's job lacks a directive, set driver_directives." in said


def test_an_interrupted_submission_leaves_no_job(queue, scripts, popdesign, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(driver_job, "sleep", interrupt)
    queue.script("squeue", {"out": "101|PENDING|None|a|x\n"})  # so it waits for a reason
    assert "Interrupted before a driver job was queued" in popdesign(SUBMIT, status=130)[1]
    assert not queue.jobs()


def test_a_submission_takes_a_store_over_at_once(bench, queue, scripts, popdesign):
    with hold(bench.store) as theirs:
        assert "--take-over" not in popdesign(f"{SUBMIT} --take-over --dry-run")[0]
        theirs.check()
        popdesign(f"{SUBMIT} --take-over")
        with pytest.raises(RunError, match="has been taken over"):
            theirs.check()


def test_a_driver_job_that_finishes_deletes_its_record(bench, scripts, popdesign, monkeypatch):
    run_here(bench.grid([1]), bench.store)
    popdesign(SUBMIT)
    [job] = read_jobs(scripts.out)
    monkeypatch.setattr(driver_job, "own_job_name", lambda: job.name)
    popdesign("run sweep.yaml --cluster cluster.yaml --leg 1")
    assert not read_jobs(scripts.out)
