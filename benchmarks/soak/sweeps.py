"""The soak's sweeps, the stages by which they grow, and their clean runs."""

import itertools
import json
import random
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import xarray as xr

# Settings, and the axes that do not grow.
SWEEPS = {
    "fisher": ({"schedule": "equal"}, {"p": [0.3, 0.6, 0.9], "t_max": [1, 2]}),
    "design": ({}, {"p": [0.5, 0.9], "t_max": [1, 2]}),
    "drops": ({"width": 0.02}, {}),
    "simulate": ({"paths": 50}, {"p": [0.3, 0.6, 0.9]}),
    "study": ({"area": False}, {"x0": [10]}),
}
RATES = (0.5, 0.6, 0.75, 0.8, 1.0, 1.2, 1.5)
COUNTS = (2, 3)
REPLICATES = (2, 3, 4)


class Stage(NamedTuple):
    """One version of a sweep file. Only a study has replicates."""

    kind: str
    n: tuple[int, ...]
    lam: tuple[float, ...]
    replicates: int = 0

    @property
    def grid(self) -> dict[str, list[float]]:
        """The axes that the file gives."""
        return {"n": list(self.n), "lam": list(self.lam), **SWEEPS[self.kind][1]}

    def write(self, path: Path) -> Path:
        """Write the sweep file."""
        settings = {"kind": self.kind, **SWEEPS[self.kind][0], "grid": self.grid}
        settings |= {"replicates": self.replicates} if self.replicates else {}
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("".join(f"{k}: {json.dumps(v)}\n" for k, v in settings.items()))
        return path


def stages(kind: str, rng: random.Random) -> list[Stage]:
    """Each adds a rate in the middle of its axis, a number of counts, or replicates."""
    first, *middle, last = RATES
    rng.shuffle(middle)
    rates = (first, middle.pop(), last)
    start = Stage(kind, (rng.choice(COUNTS),), rates, REPLICATES[0] * (kind == "study"))
    steps = ["n", *middle, *["replicates"] * (len(REPLICATES) - 1) * (kind == "study")]
    rng.shuffle(steps)

    def grown(stage: Stage, step: str | float) -> Stage:
        if step == "n":
            return stage._replace(n=COUNTS)
        if step == "replicates":
            return stage._replace(replicates=REPLICATES[REPLICATES.index(stage.replicates) + 1])
        return stage._replace(lam=tuple(sorted((*stage.lam, step))))

    return list(itertools.accumulate(steps, grown, initial=start))


def clean_runs(kinds: list[str], folder: Path) -> dict[str, dict[int, xr.Dataset]]:
    """The whole grids from the plain command, by kind and number of replicates."""
    wholes = {
        f"{kind}-{replicates}": Stage(kind, COUNTS, RATES, replicates)
        for kind in kinds
        for replicates in (REPLICATES if kind == "study" else [0])
    }
    for name, stage in wholes.items():
        stage.write(folder / f"{name}.yaml")
    command = [sys.executable, "-P", "-m", "popdesign", "run", folder, "--out", folder]
    run = subprocess.run([*command, "--workers", "2"], capture_output=True, text=True)
    if run.returncode:
        sys.exit(f"The clean run in {folder} failed:\n{run.stdout}{run.stderr}")
    clean: dict[str, dict[int, xr.Dataset]] = {kind: {} for kind in kinds}
    for name, stage in wholes.items():
        clean[stage.kind][stage.replicates] = load(folder / f"{name}.zarr")
    return clean


def load(store: Path) -> xr.Dataset:
    """Open a store with xarray alone, and none of popdesign's checks."""
    return xr.open_zarr(store, chunks=None, decode_timedelta=False).load()
