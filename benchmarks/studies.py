"""The bundled studies on two workers, and how near `popdesign plan` comes to each."""

import argparse
import shutil
import tempfile
from pathlib import Path

from measuring import Run, popdesign, show

from popdesign.sweeps.sweep import STUDIES, study_names

# A study gets the median of so many runs, unless one takes longer than this.
_REPEATS, _LONG_SECONDS = 5, 60


def measure(name: str, folder: Path) -> None:
    """`tables` is the part of `paper` that the published timing tables cover."""
    sweep: object = name
    if name == "tables":
        sweep = folder
        for part in ("curves", "drops"):
            shutil.copy(STUDIES / "paper" / f"paper-{part}.yaml", folder)
    out = folder / "results"
    plan = popdesign("plan", sweep, "--out", out, "--workers", 2).answer
    runs = list[Run]()
    while not runs or (len(runs) < _REPEATS and runs[0].seconds < _LONG_SECONDS):
        shutil.rmtree(out, ignore_errors=True)
        runs.append(popdesign("run", sweep, "--out", out, "--workers", 2))
    run = sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]
    disk = sum(path.stat().st_blocks * 512 for path in out.rglob("*"))
    ratios = (
        plan["seconds"] / run.seconds,
        plan["driver_bytes"] / run.megabytes / 1e6,
        plan["disk_bytes"] / disk,
    )
    against = "plan / measured: time {:.2f}, driver's memory {:.2f}, disk {:.2f}".format(*ratios)
    show(f"{name}: {run.answer['cells']:,} cells in {run.seconds:.1f} s", against)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=["tables", *study_names()])
    popdesign("compile")
    for study in parser.parse_args().studies:
        with tempfile.TemporaryDirectory() as scratch:
            measure(study, Path(scratch))
