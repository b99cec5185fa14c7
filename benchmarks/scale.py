"""The pipeline: two workers against one, its overhead, a million cells, and the cost of a task."""

import argparse
import tempfile
import time
from pathlib import Path

import psutil
from measuring import Run, popdesign, show

from engine import PureBirth, optimal_design
from pipeline import open_results, run_sweep
from pipeline.run.work import queues


def _cheap(rates: int) -> str:
    lam, x0 = f"{{start: 0.1, stop: 5, num: {rates}}}", "{start: 1, stop: 100, step: 1}"
    return f"kind: fisher\nschedule: [0.5, 1]\ngrid: {{lam: {lam}, x0: {x0}}}"


def _run(folder: Path, name: str, text: str, workers: int) -> Run:
    (folder / f"{name}.yaml").write_text(text)
    return popdesign("run", folder / f"{name}.yaml", "--out", folder, "--workers", workers)


def workers(folder: Path) -> None:
    """A sweep of about a minute, whose cells take 5 to 15 ms."""
    grid = "{n: 3, lam: {start: 1, stop: 3, num: 140}, p: {start: 0.4, stop: 0.99, num: 75}}"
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
        f"one worker / a plain loop, at {1e3 * bare / cells.value.size:.0f} ms a cell",
        f"{one.seconds / bare:.3f}",
    )
    for name, run, count in (("one", one, 1), ("two", two, 2)):
        inside = float(open_results(folder / f"{name}.zarr").seconds.sum()) / count
        show(f"{name}: whole command / time inside the engine", f"{run.seconds / inside:.3f}")


def million(folder: Path) -> None:
    """Cells that have a closed form."""
    small, large = _run(folder, "small", _cheap(1000), 2), _run(folder, "large", _cheap(10_000), 2)
    ratio = large.seconds / small.seconds
    show(
        "1,000,000 cells / 100,000 cells",
        f"{large.seconds:.1f} s / {small.seconds:.1f} s = {ratio:.1f}",
    )
    show("the driver's peak memory", f"{large.megabytes:.0f} MB")
    show("resuming it when complete", f"{_run(folder, 'large', _cheap(10_000), 2).seconds:.1f} s")


def task(folder: Path) -> None:
    """The processor time of the driver and its scheduler, with one cell in each task."""
    queues.MOST_IN_BATCH, seconds = 1, []
    for rates in (2, 3, 33):  # the first pays for the imports
        (sweep := folder / f"tasks{rates}.yaml").write_text(_cheap(rates))
        start = sum(psutil.Process().cpu_times()[:2])
        run_sweep(sweep, folder, workers=1, progress=False)
        seconds.append(sum(psutil.Process().cpu_times()[:2]) - start)
    cost = (seconds[2] - seconds[1]) / 3000
    show(
        "the driver's time for a task",
        f"{1e3 * cost:.1f} ms, or {0.5 / cost:.0f} workers at 0.5 s a task",
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (workers, million, task)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"any of {', '.join(parts)}")
    for name in parser.parse_args().parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](Path(scratch))
