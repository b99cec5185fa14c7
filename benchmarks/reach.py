"""How the cost of pure birth grows with n, lam and x0, on one core."""

import argparse
import functools
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from measuring import median_seconds, medians_in_turn, popdesign, show

from popdesign import AccuracyWarning, Information, PureBirth, fisher_information, optimal_design

EVALUATIONS = [
    {"n": 3, "lam": 10},
    {"n": 3, "lam": 1, "x0": 100_000},
    {"n": 3, "lam": 10, "x0": 100_000},
    {"n": 8, "lam": 1, "rtol": 1e-6},
    {"n": 8, "lam": 10, "rtol": 1e-6},
    {"n": 8, "lam": 1, "x0": 1000, "rtol": 1e-6},
    {"n": 30, "lam": 1, "rtol": 1e-4},
    {"n": 30, "lam": 1, "method": "monte-carlo"},
    {"n": 30, "lam": 10, "x0": 100_000, "method": "monte-carlo"},
]
DETECTION = (0.1, 0.5, 0.9)
_ROUNDS = 7


def evaluate(n: int, lam: float, p: float = 0.5, **options: Any) -> Information:
    """Compute the information of n equally spaced counts."""
    return fisher_information(PureBirth(lam), np.arange(1, n + 1) / n, p=p, **options)


def seconds(**case: Any) -> float:
    """Time one evaluation."""
    return median_seconds(functools.partial(evaluate, **case), 0.2)


def evaluations() -> None:
    """Show the time and relative error at each p, and the command's memory at the slowest."""
    for case in EVALUATIONS:
        timings = {p: seconds(p=p, **case) for p in DETECTION}
        error = max(x.error / x.matrix.item() for x in (evaluate(p=p, **case) for p in DETECTION))
        n, slowest = case["n"], max(timings, key=timings.__getitem__)
        flags = [x for name, value in case.items() if name != "n" for x in (f"--{name}", value)]
        times = ",".join(str(i / n) for i in range(1, n + 1))
        run = popdesign("fisher", *flags, "--p", slowest, "--times", times)
        listed = ", ".join(f"{t:.2g}" for t in timings.values())
        show(str(case), f"{listed} s; error {error:.1e}; {run.megabytes:.0f} MB")


def gradients() -> None:
    """Compare the cost of a merged sum with its gradient to that of the sum alone."""
    for n in (10, 30, 100):
        value, both = (seconds(n=n, lam=1, rtol=1e-3, gradient=g) for g in (False, True))
        show(f"{n} counts to 1e-3", f"{value:.2g} s; with the gradient {both / value:.1f} times")


def optima() -> None:
    """Time the search for optimal designs at lam = 1."""
    counts = (4, 5, 6, 10, 20)
    calls = [
        functools.partial(optimal_design, PureBirth(1), n, p=p) for n in counts for p in DETECTION
    ]
    medians = np.reshape(medians_in_turn(calls, _ROUNDS, 0.1), (len(counts), -1))
    for n, timings in zip(counts, medians, strict=True):
        listed = ", ".join(f"{t:.2g}" for t in timings)
        show(f"optimum of {n} counts, p = {DETECTION}", f"{listed} s")


def plot(path: Path) -> None:
    """Plot seconds against each of n, lam and x0, at p = 0.5."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.2), layout="constrained")
    by_n, by_lam, by_x0 = figure.subplots(1, 3, sharey=True)
    many = [2, 3, 4, 5, 6, 8, 12, 20, 30]
    for label, counts, options in (
        ("exact to 1e-9", range(1, 8), {"method": "exact"}),
        ("exact to 1e-6", many[:-2], {"method": "exact", "rtol": 1e-6}),
        ("exact to 1e-4", many, {"method": "exact", "rtol": 1e-4}),
        ("monte-carlo", many, {"method": "monte-carlo"}),
    ):
        by_n.plot(counts, [seconds(n=n, lam=1, **options) for n in counts], ".-", label=label)
    rates, founders = [0.5, *range(1, 17)], [round(10 ** (i / 2)) for i in range(17)]
    for n, rtol in ((2, 1e-9), (3, 1e-9), (4, 1e-9), (8, 1e-4)):
        label = f"n = {n} to 1e{np.log10(rtol):.0f}"
        by_lam.plot(rates, [seconds(n=n, lam=lam, rtol=rtol) for lam in rates], ".-", label=label)
        by_x0.plot(founders, [seconds(n=n, lam=1, x0=x0, rtol=rtol) for x0 in founders], ".-")
    by_n.set(xlabel="n (lam = 1, x0 = 1)", ylabel="seconds for one evaluation", yscale="log")
    by_lam.set(xlabel="lam × t_max (x0 = 1)")
    by_x0.set(xlabel="x0 (lam = 1)", xscale="log")
    for axes in (by_n, by_lam):
        axes.legend(frameon=False, fontsize="small")
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, help="draw the costs in this file instead")
    path = parser.parse_args().plot
    warnings.simplefilter("ignore", AccuracyWarning)  # the errors are shown
    for n in (2, 8):
        evaluate(n, 1, rtol=1e-6, gradient=True)  # loads the kernels
    if path:
        plot(path)
    else:
        evaluations()
        gradients()
        optima()
