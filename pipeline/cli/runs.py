"""Commands that take a sweep: run, plan and submit."""

import math
import shlex
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from engine import InputError
from pipeline.cli.output import FAILED, INTERRUPTED, Json, interruptibly, print_json, print_rows
from pipeline.cli.stores import failure_rows
from pipeline.wording import counted, duration, size

if TYPE_CHECKING:
    from pipeline.cluster.jobs.driver_job import DriverJob
    from pipeline.cluster.profiles import Batch, Profile
    from pipeline.cluster.systems.base import JobId
    from pipeline.run.sweep import Outcome

Source = Annotated[
    str,
    Argument(
        metavar="SWEEP",
        help="A sweep file, a folder of them, or a bundled study such as quickstart.",
    ),
]
Out = Annotated[Path, Option(metavar="DIR", help="Folder for the stores.")]
Workers = Annotated[
    int | None, Option(metavar="K", help="Worker processes.  [default: one for each core]")
]
Cluster = Annotated[Path | None, Option(metavar="FILE", help="A cluster file.")]
ProfileName = Annotated[str | None, Option(metavar="NAME", help="A profile in the cluster file.")]
DryRun = Annotated[bool, Option("--dry-run", help="Print the job scripts, and submit nothing.")]
TakeOver = Annotated[
    bool, Option("--take-over", help="Take the store at once from any other run, which then stops.")
]
_RESULTS = Path("results")


def run(
    sweep: Source,
    out: Out = _RESULTS,
    workers: Workers = None,
    cluster: Cluster = None,
    profile: ProfileName = None,
    cell_timeout: Annotated[
        str | None, Option(metavar="TIME", help="Fail a cell that takes longer, such as 10m.")
    ] = None,
    skip_failed: Annotated[
        bool, Option("--skip-failed", help="Do not try failed cells again.")
    ] = False,
    dashboard: Annotated[
        bool, Option("--dashboard", help="Serve Dask's dashboard on loopback.")
    ] = False,
    take_over: TakeOver = False,
    dry_run: DryRun = False,
    as_json: Json = False,
    leg: Annotated[int, Option(hidden=True)] = 0,
    idle_legs: Annotated[int, Option(hidden=True)] = 0,
) -> None:
    """Compute a sweep, or what is still missing of it."""
    from sweeps.sweep import load_sweeps

    sweeps = load_sweeps(sweep)
    from pipeline.cluster.jobs.driver_job import DriverJob, worker_script
    from pipeline.cluster.profiles import choose_profile, with_options
    from pipeline.run.sweep import run_all
    from pipeline.store.opening import store_path

    out = out.expanduser()
    place = with_options(choose_profile(cluster, profile, workers), cell_timeout, dashboard)
    if dry_run:
        _print_scripts({"worker": worker_script(_batch(place, "--dry-run"), out)}, as_json)
        return
    stores = tuple(store_path(out, one) for one in sweeps)
    this = (
        DriverJob(sweep, out, cluster, profile, _batch(place, "--leg"), leg, idle_legs, stores)
        if leg and cluster
        else None
    )
    seconds = this.seconds_left() if this else math.inf
    try:
        outcomes = run_all(
            sweeps,
            out,
            place,
            retry=not skip_failed and leg <= 1,
            take_over=take_over,
            seconds=seconds,
        )
    except KeyboardInterrupt:
        typer.echo(
            "Interrupted. What was finished is saved: run the same command to resume.", err=True
        )
        raise typer.Exit(INTERRUPTED) from None
    _print_outcomes(outcomes, as_json)
    if this and any(outcome.state.pending for outcome in outcomes):
        job = _submit(this.successor(any(outcome.progressed for outcome in outcomes)))
        typer.echo(f"The walltime is near. Driver job {job} will go on.", err=True)
    if this:
        this.finish()
    if any(o.state.failed for o in outcomes) and not any(o.state.pending for o in outcomes):
        raise typer.Exit(FAILED)


def plan(
    sweep: Source,
    out: Out = _RESULTS,
    workers: Workers = None,
    cluster: Cluster = None,
    profile: ProfileName = None,
    as_json: Json = False,
) -> None:
    """Estimate the time, memory and disk that a sweep needs."""
    from pipeline.cluster.profiles import Managed, choose_profile
    from pipeline.run.plan import START_SECONDS, plan_sweep
    from sweeps.sweep import load_sweeps

    sweeps, place = load_sweeps(sweep), choose_profile(cluster, profile, workers)
    count = place.worker_count if isinstance(place, Managed) else 1
    plans = interruptibly(lambda: [plan_sweep(one, out) for one in sweeps])
    total = {
        name: sum(getattr(p, name) for p in plans)
        for name in ("cells", "to_do", "sampled", "cpu_seconds", "disk_bytes")
    }
    total |= {
        name: max(getattr(p, name) for p in plans) for name in ("worker_bytes", "driver_bytes")
    }
    total["seconds"] = sum(p.seconds(count) for p in plans) + START_SECONDS * bool(total["to_do"])
    if as_json:
        print_json(total | {"workers": count, "sweeps": [asdict(p) for p in plans]})
        return
    print_rows(
        [
            ("cells", f"{total['cells']:,}, of which {total['to_do']:,} are still to do"),
            (
                "time",
                f"about {duration(total['seconds'])} on {counted(count, 'worker')} "
                f"({duration(total['cpu_seconds'])} of computing)",
            ),
            (
                "memory",
                f"about {size(total['worker_bytes'])} a worker, {size(total['driver_bytes'])} for "
                "the driver",
            ),
            ("disk", f"about {size(total['disk_bytes'])}"),
            ("basis", f"{counted(total['sampled'], 'sample')}, timed on this machine"),
        ]
    )


def submit(
    sweep: Source,
    cluster: Annotated[Path, Option(metavar="FILE", help="A cluster file.")],
    profile: ProfileName = None,
    out: Out = _RESULTS,
    workers: Workers = None,
    take_over: TakeOver = False,
    dry_run: DryRun = False,
    as_json: Json = False,
) -> None:
    """Put a run in the batch queue, where it goes on until it is done."""
    from pipeline.cluster.jobs.driver_job import DriverJob
    from pipeline.cluster.profiles import choose_profile
    from pipeline.run.sweep import check_stores
    from pipeline.store.leases.lease import hold
    from pipeline.store.opening import store_path
    from sweeps.sweep import load_sweeps

    out, sweeps = out.expanduser(), load_sweeps(sweep)
    check_stores(sweeps, out, take_over)
    batch = _batch(choose_profile(cluster, profile, workers), "submit")
    stores = tuple(store_path(out, one) for one in sweeps)
    first = DriverJob(sweep, out, cluster, profile, batch, stores=stores)
    if dry_run:
        _print_scripts(first.scripts(), as_json)
        return
    first.warn_of_duplicates()
    for store in stores if take_over and out.exists() else ():
        # Now, and not in the job, which would take it again each time that it is requeued.
        with hold(store, take_over=True):
            pass
    job = _submit(first)
    if as_json:
        print_json({"job": job.number, "cluster": job.cluster, "log": str(first.log)})
    else:
        watch = f"popdesign status {shlex.quote(str(out))}"
        print_rows([("driver job", job), ("log", first.log), ("watch with", watch)])


def cluster_file() -> None:
    """Print a commented cluster file to start from."""
    from pipeline.cluster.profiles import starter_text

    typer.echo(starter_text(), nl=False)


def _submit(leg: "DriverJob") -> "JobId":
    from pipeline.run.stopping import Stop

    job = None
    with suppress(KeyboardInterrupt), Stop() as stop:
        job = leg.submit(stop.sleep)
    if job is None:
        typer.echo("Interrupted before a driver job was queued. Submit the sweep again.", err=True)
        raise typer.Exit(INTERRUPTED)
    return job


def _batch(profile: "Profile", what: str) -> "Batch":
    from pipeline.cluster.profiles import Batch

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


def _print_outcomes(outcomes: "list[Outcome]", as_json: bool) -> None:
    if as_json:
        from pipeline.cli.stores import summed

        print_json(
            summed([o.state for o in outcomes]) | {"computed": sum(o.computed for o in outcomes)}
        )
        return
    for state, computed, _, seconds, headline, tallies in outcomes:
        left = "".join(
            f", {n:,} {word}"
            for n, word in ((state.failed, "failed"), (state.pending, "pending"))
            if n
        )
        rows = [
            ("results", state.store),
            (
                "cells",
                f"{state.done:,} of {state.cells:,} done{left}; {computed:,} computed now, in "
                f"{duration(seconds)}",
            ),
        ]
        if headline:
            rows.append(("range", "{}: {:.6g} to {:.6g}".format(*headline)))
        if any(tallies.values()):
            rows.append(("in all", ", ".join(f"{name} {n:,}" for name, n in tallies.items())))
        print_rows(rows + failure_rows(state, most=5))
