"""The pipeline: two workers against one, its overhead, large grids, and the cost of a task."""

import argparse
import tempfile
import time
from pathlib import Path
from unittest import mock

import psutil

from benchmarks.measuring import Run, popdesign, show
from popdesign import PureBirth, open_results, optimal_design
from popdesign.pipeline.cluster.profiles import Local
from popdesign.pipeline.run.sweep import Run as RunOfSweeps
from popdesign.pipeline.run.work import queues
from popdesign.sweeps.sweep import parse_sweep


def _cheap(rates: int, sizes: int = 100) -> str:
    lam, x0 = f"{{start: 0.1, stop: 5, num: {rates}}}", f"{{start: 1, stop: {sizes}, step: 1}}"
    return f"kind: fisher\ngrid: {{n: 2, lam: {lam}, x0: {x0}}}"


def _run(folder: Path, name: str, text: str, workers: int) -> Run:
    (folder / f"{name}.yaml").write_text(text)
    return popdesign("run", folder / f"{name}.yaml", "--out", folder, "--workers", workers)


def workers(folder: Path) -> None:
    """A sweep of about a minute, whose cells take a few milliseconds."""
    grid = "{n: 3, lam: {start: 1, stop: 3, num: 280}, p: {start: 0.4, stop: 0.99, num: 75}}"
    text = f"kind: design\ngrid: {grid}"
    one, two = _run(folder, "one", text, 1), _run(folder, "two", text, 2)
    show(
        "one worker / two workers",
        f"{one.seconds:.1f} s / {two.seconds:.1f} s = {one.seconds / two.seconds:.2f}",
    )
    cells = open_results(folder / "one.zarr")
    optimal_design(PureBirth(1), 2, p=0.5)
    start = time.perf_counter()
    for lam in cells.lam.values:
        for p in cells.p.values:
            optimal_design(PureBirth(lam), 3, p=p)
    bare = time.perf_counter() - start
    show(
        f"one worker / a plain loop, at {1e3 * bare / cells.value.size:.1f} ms a cell",
        f"{one.seconds / bare:.3f}",
    )
    for name, run, count in (("one", one, 1), ("two", two, 2)):
        inside = float(open_results(folder / f"{name}.zarr").seconds.sum()) / count
        show(f"{name}: whole command / time inside the engine", f"{run.seconds / inside:.3f}")


def large(folder: Path) -> None:
    """One million and ten million cells that have a closed form, through every command."""
    figures: list[dict[str, Run]] = []
    for rates in (10_000, 100_000):
        (sweep := folder / f"{rates}.yaml").write_text(_cheap(rates))
        store, options = sweep.with_suffix(".zarr"), ("--out", folder, "--workers", 2)
        runs = {"run": popdesign("run", sweep, *options)}
        runs |= {name: popdesign(name, store) for name in ("status", "report")}
        sweep.write_text(_cheap(rates, 101))
        runs["plan"] = popdesign("plan", sweep, *options)
        runs["extending by 1%"] = popdesign("run", sweep, *options)
        assert runs["extending by 1%"].answer["done"] == 101 * rates
        figures.append(runs)
    for name, one in figures[0].items():
        ten = figures[1][name]
        times = f"{ten.seconds:.0f} s / {one.seconds:.0f} s = {ten.seconds / one.seconds:.1f}"
        ratio = ten.megabytes / one.megabytes
        memory = f"{ten.megabytes:.0f} MB / {one.megabytes:.0f} MB = {ratio:.2f}"
        show(f"{name}: 10,000,000 cells / 1,000,000 cells", f"{times}; {memory}")


def task(folder: Path) -> None:
    """The processor time of the driver and its scheduler, for a task and for each cell in one."""

    def seconds(rates: int) -> float:
        sweep = parse_sweep(_cheap(rates), Path(str(rates)))
        start = sum(psutil.Process().cpu_times()[:2])
        RunOfSweeps([sweep], folder, False, show_progress=False).compute(Local(workers=1))
        return sum(psutil.Process().cpu_times()[:2]) - start

    seconds(2)  # pays for the imports
    show("the driver's time for a cell", f"{(seconds(30_000) - seconds(10_000)) / 2:.1f} µs")
    with mock.patch.object(queues, "MOST_IN_BATCH", 1):
        show("the driver's time for a task", f"{(seconds(23) - seconds(3)) / 2:.1f} ms")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (workers, large, task)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"any of {', '.join(parts)}")
    for name in parser.parse_args().parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](Path(scratch))
