"""Commands that take a sweep or its stores: run, plan, submit, status and report."""

import math
import shlex
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer
from typer import Argument, Option

from popdesign.engine.errors import InputError
from popdesign.pipeline.cli import output
from popdesign.pipeline.cli.help import described, switch
from popdesign.pipeline.cli.output import OUTPUT, Json, print_json, print_result
from popdesign.pipeline.signals import deferred_signals
from popdesign.pipeline.wording import counted, duration, size

if TYPE_CHECKING:
    from popdesign.pipeline.cluster.jobs.driver_job import DriverJob
    from popdesign.pipeline.cluster.profiles import Batch, Profile
    from popdesign.pipeline.cluster.systems.base import JobId

_STORES = "Stores"
_WHERE = "Where to run"
_FAILING = "Failing cells"

_SWEEP_HELP = "A sweep file, a folder of them, or a bundled study such as quickstart."
Source = Annotated[str, Argument(metavar="SWEEP", help=_SWEEP_HELP)]
Out = Annotated[Path, described(_STORES, "Folder for the stores.", "DIR")]
TakeOver = Annotated[
    bool, switch("--take-over", _STORES, "Take the store at once from any other run, which stops.")
]
_RECOMPUTE_HELP = "Compute done cells again: those that are outdated, or all."
Recompute = Annotated[str | None, described(_STORES, _RECOMPUTE_HELP, "outdated|all")]
Workers = Annotated[
    int | None, described(_WHERE, "Worker processes.  [default: one for each core]", "K")
]
_CLUSTER = described(_WHERE, "A cluster file.", "FILE")
ProfileName = Annotated[str | None, described(_WHERE, "A profile in the cluster file.", "NAME")]
DryRun = Annotated[bool, switch("--dry-run", _WHERE, "Print the job scripts, and submit nothing.")]
_RESULTS = Path("results")
Stores = Annotated[Path, Argument(metavar="STORE_OR_DIR", help="A store, or a folder of stores.")]
_REPORT_HELP = "Folder for the report.  [default: beside the stores]"
_SELECT_HELP = (
    "Show only some values of an axis: one, a list or a range, as in p=0.5:0.9. Repeatable."
)


def run(
    sweep: Source,
    out: Out = _RESULTS,
    take_over: TakeOver = False,
    recompute: Recompute = None,
    workers: Workers = None,
    cluster: Annotated[Path | None, _CLUSTER] = None,
    profile: ProfileName = None,
    dashboard: Annotated[
        bool, switch("--dashboard", _WHERE, "Serve Dask's dashboard on loopback.")
    ] = False,
    dry_run: DryRun = False,
    cell_timeout: Annotated[
        str | None, described(_FAILING, "Fail a cell that takes longer, such as 10m.", "TIME")
    ] = None,
    skip_failed: Annotated[
        bool, switch("--skip-failed", _FAILING, "Do not try failed cells again.")
    ] = False,
    as_json: Json = False,
    # The scripts of driver jobs pass these two.
    job_number: Annotated[int, Option("--leg", hidden=True)] = 0,
    idle_jobs: Annotated[int, Option("--idle-legs", hidden=True)] = 0,
) -> None:
    """Compute a sweep, or what is still missing of it.

    Examples:
        popdesign run quickstart
        popdesign run sweep.yaml --workers 4 --cell-timeout 10m
        popdesign run sweep.yaml --recompute outdated
        popdesign run sweep.yaml --cluster cluster.yaml --profile slurm
    """
    from popdesign.sweeps.sweep import load_sweeps

    sweeps = load_sweeps(sweep)  # a bad file is reported before the slow imports
    from popdesign.pipeline.cli.status import show_outcomes
    from popdesign.pipeline.cluster.jobs.driver_job import DriverJob
    from popdesign.pipeline.cluster.jobs.scripts import JobScripts
    from popdesign.pipeline.cluster.profiles import choose_profile, with_options
    from popdesign.pipeline.run.sweep import Run

    retry_failed, job = not skip_failed and job_number <= 1, None
    run = Run(sweeps, out := out.expanduser(), take_over, retry_failed, recompute=recompute)
    chosen = with_options(choose_profile(cluster, profile, workers), cell_timeout, dashboard)
    if dry_run:
        script = JobScripts(_batch(chosen, "--dry-run"), out).sample_worker()
        _print_scripts({"worker": script}, as_json)
        return
    if job_number and cluster:
        batch = _batch(chosen, "--leg")
        job = DriverJob(sweep, out, cluster, profile, batch, run.stores, job_number, idle_jobs)
    try:
        outcomes = run.compute(chosen, job.seconds_left() if job else math.inf)
    except KeyboardInterrupt:
        command = "it again without --recompute" if run.recompute == "all" else "the same command"
        _interrupted(f"Interrupted. What was finished is saved: run {command} to resume.")
    show_outcomes(outcomes, as_json)
    pending = any(outcome.state.pending for outcome in outcomes)
    if job:
        if pending:
            successor = _submit(job.successor(any(outcome.progressed for outcome in outcomes)))
            typer.echo(f"The walltime is near. Driver job {successor} will go on.", err=True)
        job.finish()
    if not pending and any(outcome.state.failed for outcome in outcomes):
        raise typer.Exit(output.FAILED)


def plan(
    sweep: Source,
    out: Out = _RESULTS,
    recompute: Recompute = None,
    workers: Workers = None,
    cluster: Annotated[Path | None, _CLUSTER] = None,
    profile: ProfileName = None,
    as_json: Json = False,
) -> None:
    """Estimate the time, memory and disk that a sweep needs.

    Examples:
        popdesign plan quickstart
        popdesign plan sweep.yaml --cluster cluster.yaml --profile slurm
    """
    from popdesign.pipeline.cluster.profiles import choose_profile
    from popdesign.pipeline.run.plan import combined, plan_sweep, wall_seconds
    from popdesign.pipeline.store.space import free_bytes
    from popdesign.sweeps.sweep import load_sweeps

    sweeps, count = load_sweeps(sweep), choose_profile(cluster, profile, workers).worker_count
    out = out.expanduser()
    plans = output.interruptibly(lambda: [plan_sweep(one, out, recompute) for one in sweeps])
    total, seconds = combined(plans), wall_seconds(plans, count)
    time = f"{duration(seconds)} on {counted(count, 'worker')}"
    memory = f"{size(total.worker_bytes)} a worker, {size(total.driver_bytes)} for the driver"
    free = free_bytes(out / sweeps[0].name)
    rows = [
        ("cells", f"{total.cells:,}, of which {total.to_do:,} are still to do"),
        ("time", f"about {time} ({duration(total.cpu_seconds)} of computing)"),
        ("memory", f"about {memory}"),
        ("disk", f"about {size(total.disk_bytes)}" + (f", with {size(free)} free" if free else "")),
        ("basis", f"{counted(total.sampled, 'sample')}, timed on this machine"),
    ]
    more = {"seconds": seconds, "workers": count, "sweeps": list(map(asdict, plans))}
    print_result(asdict(total) | more, rows, as_json)


def submit(
    sweep: Source,
    cluster: Annotated[Path, _CLUSTER],
    profile: ProfileName = None,
    workers: Workers = None,
    dry_run: DryRun = False,
    out: Out = _RESULTS,
    take_over: TakeOver = False,
    recompute: Recompute = None,
    as_json: Json = False,
) -> None:
    """Put a run in the batch queue, where it goes on until it is done.

    Examples:
        popdesign submit sweep.yaml --cluster cluster.yaml --profile slurm
        popdesign submit sweep.yaml --cluster cluster.yaml --profile slurm --dry-run
    """
    from popdesign.pipeline.cluster.jobs.driver_job import DriverJob
    from popdesign.pipeline.cluster.profiles import choose_profile
    from popdesign.pipeline.run.sweep import Run
    from popdesign.pipeline.store.leases.lease import hold
    from popdesign.sweeps.sweep import load_sweeps

    run = Run(load_sweeps(sweep), out := out.expanduser(), take_over, recompute=recompute)
    run.check()
    batch = _batch(choose_profile(cluster, profile, workers), "submit")
    first = DriverJob(sweep, out, cluster, profile, batch, run.stores)
    if dry_run:
        _print_scripts(first.scripts(), as_json)
        return
    first.warn_of_duplicates()
    for store in run.stores if take_over and out.exists() else ():
        # This is done now, since the job would take the store again each time it is requeued.
        with hold(store, take_over=True):
            pass
    # So is this. The jobs then only resume, however often they are requeued or hand over.
    with run.recomputing_later() as reset:
        job = _submit(first)
    if reset:
        typer.echo(f"{counted(reset, 'done cell')} will be computed again.", err=True)
    data = {"job": job.number, "cluster": job.cluster, "log": str(first.log), "reset": reset}
    watch = f"popdesign status {shlex.quote(str(out))}"
    print_result(data, [("driver job", job), ("log", first.log), ("watch with", watch)], as_json)


def status(store: Stores, as_json: Json = False) -> None:
    """Show how far a sweep has come, also while it runs, and its jobs in the queue.

    Examples:
        popdesign status results
        popdesign status results/quickstart.zarr --json
    """
    from popdesign.pipeline.cli.status import show_status

    show_status(store.expanduser(), as_json)


def report(
    store: Stores,
    out: Annotated[Path | None, described(OUTPUT, _REPORT_HELP, "DIR")] = None,
    select: Annotated[list[str] | None, described(OUTPUT, _SELECT_HELP, "AXIS=VALUES")] = None,
    as_json: Json = False,
) -> None:
    """Write an interactive HTML page, with PNG and PDF figures and CSV tables beside it.

    Examples:
        popdesign report results
        popdesign report results/quickstart.zarr --out figures
        popdesign report results/quickstart.zarr --select n=2,3 --select p=0.5:0.9
    """
    from popdesign.pipeline.report.page import write_report

    page = write_report(store.expanduser(), out and out.expanduser(), select or ())
    print_result({"report": str(page)}, [("report", page)], as_json)


def cluster_file() -> None:
    """Print a commented cluster file to start from.

    Examples:
        popdesign cluster-file > cluster.yaml
    """
    from popdesign.pipeline.cluster.profiles import starter_text

    typer.echo(starter_text(), nl=False)


def _submit(job: "DriverJob") -> "JobId":
    job_id = None
    with suppress(KeyboardInterrupt), deferred_signals():
        job_id = job.submit()
    if job_id is None:
        _interrupted("Interrupted before a driver job was queued. Submit the sweep again.")
    return job_id


def _interrupted(message: str) -> NoReturn:
    typer.echo(message, err=True)
    raise typer.Exit(output.INTERRUPTED) from None


def _batch(profile: "Profile", what: str) -> "Batch":
    from popdesign.pipeline.cluster.profiles import Batch

    if not isinstance(profile, Batch):
        raise InputError(
            f"{what} needs a batch queue, but the profile's type is {profile.type!r}. Give "
            "--cluster and a --profile such as slurm."
        )
    return profile


def _print_scripts(scripts: dict[str, str], as_json: bool) -> None:
    if as_json:
        print_json({"scripts": scripts})
    else:
        typer.echo("\n".join(scripts.values()), nl=False)
