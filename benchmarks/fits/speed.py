"""How long fits take, whatever the size of the counts. Times are medians of three warm runs."""

import statistics
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measuring import median_seconds, popdesign, show
from popdesign import (
    SIS,
    AccuracyWarning,
    Linear,
    MMInf,
    Ricker,
    Series,
    fit,
    optimal_design,
    simulate,
)

NOISY: dict[str, Any] = {"observation": "negative-binomial", "dispersion": 0.02}
COUNTING = {
    "perfect": ({}, []),
    "p = 0.6": ({"p": 0.6}, ["--p", 0.6]),
    "noisy": (NOISY, ["--observation", "negative-binomial"]),
    "noisy, fitted as perfect": (NOISY, []),
}


def command(counts: np.ndarray, *flags: object) -> str:
    """Time the whole command, figure included, on a file with a row of counts for each series."""
    with tempfile.TemporaryDirectory() as folder:
        lines = (f"{i},{t},{count}" for (i, t), count in np.ndenumerate(counts))
        (path := Path(folder, "counts.csv")).write_text("\n".join(["site,year,count", *lines]))
        runs = [popdesign("fit", path, *flags, "--out", folder, may_fail=True) for _ in range(3)]
    seconds, answer = statistics.median(run.seconds for run in runs), runs[0].answer
    return f"{seconds:.1f} s, {answer['transition']}" + ", not converged" * (
        not answer["converged"]
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", AccuracyWarning)
    for mean in (4, 20, 60):
        start = {"x0": mean, "initial": "poisson"}
        drawn = simulate(MMInf(mean / 4, 0.2), range(10), p=0.6, paths=200, seed=1, **start).counts
        data = [Series(range(10), row) for row in drawn]
        (call := partial(fit, MMInf, data, initial="poisson", estimate_p=True))()
        whole = command(drawn, "--model", "mm-inf", "--initial", "poisson", "--estimate-p")
        show(f"200 sites of mean size {mean}", f"{median_seconds(call):.1f} s; command {whole}")
    for size in (30, 300, 3000, 300_000):
        for model in (Linear(0.3, 0.25), Ricker(0.8, 0.3, 0.5 / size, 1)):
            known = ["--known", "c=1"] * isinstance(model, Ricker)
            for name, (counting, flags) in COUNTING.items():
                options = {"x0": size, "paths": 10, "seed": 1, "method": "tau-leaping"} | counting
                drawn = simulate(model, range(30), survive=True, **options).counts.clip(1)
                seconds = command(drawn, "--model", model.name, *known, *flags)
                show(f"300 counts of {model.name} from {size:,}, {name}", seconds)
    for model, n, t_max, x0 in ((SIS(1, 0.3, 30), 6, 8, 3), (Linear(0.5, 0.3), 6, 6, 5)):
        for name, options in {
            "binomial": {},
            "Poisson start, x0 unknown": {"initial": "poisson", "estimate": "x0"},
            "Poisson counts": {"observation": "poisson"},
            "negative binomial counts": NOISY | {"dispersion": 0.1},
        }.items():
            found = (design := partial(optimal_design, model, n, t_max, x0=x0, p=0.6, **options))()
            show(
                f"design of {model.name}, {name}", f"{median_seconds(design):.1f} s, {found.method}"
            )
