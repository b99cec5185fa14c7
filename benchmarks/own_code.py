"""What two pieces of our own code gain over the libraries' own: the local search, and compiling.

`search` puts scipy's SLSQP in place of `quasi_newton.ascent`. `compiler` runs the first design on
an empty cache, and then on a full one, with our pipelines and with stock numba. Times are CPU time.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
from measuring import show
from scipy.optimize import minimize

from popdesign import SIS, PureBirth, drop_values, optimal_design
from popdesign.engine.arrays import Floats
from popdesign.engine.design.optimizers import local, quasi_newton
from popdesign.engine.optimize import Objective

SEARCHES: dict[str, Callable[[], Any]] = {
    "pure birth, n = 2": partial(optimal_design, PureBirth(2), 2, p=0.8),
    "pure birth, n = 3": partial(optimal_design, PureBirth(2), 3, p=0.8),
    "pure birth, n = 4": partial(optimal_design, PureBirth(1), 4, p=0.9),
    "pure birth, n = 10": partial(optimal_design, PureBirth(1), 10, p=0.9),
    "sis, n = 4": partial(optimal_design, SIS(1, 0.3, 30), 4, 8, x0=3, p=0.8),
    "drop values, n = 3": partial(drop_values, PureBirth(2), 3),
}
# A release that was never tested gets numba's documented options alone.
FIRST_DESIGN = """
import sys, time, numba
if sys.argv[1] == "stock":
    numba.__version__ = "0.99.0"
import popdesign
popdesign.optimal_design(popdesign.PureBirth(2), 3, p=0.8)
print(time.process_time())
"""


def slsqp(
    objective: Objective,
    x: Floats,
    value: float,
    gradient: Floats,
    ftol: float,
    radius: float,
    is_futile: Callable[[Floats, Floats, float], bool],
) -> None:
    """`ascent` by SLSQP, with the same initial curvature, first step and early stops."""
    (rows, ends), bridge = quasi_newton._gap_matrix(len(x)), quasi_newton._bridge(len(x))
    root, scale = np.linalg.cholesky(bridge), radius / np.abs(bridge @ gradient).max()
    seen, jacobian, gaps = [(value, x, gradient)], rows @ root, rows @ x + ends

    def loss(z: Floats) -> tuple[float, Floats]:
        found, slopes, there = value, gradient, x + root @ z
        if z.any():
            _, here, uphill = max(seen, key=lambda point: point[0])
            if len(seen) > 1 and is_futile(here, there, abs(uphill @ (there - here))):
                raise StopIteration
            found, slopes = objective(there)
            seen.append((found, there, slopes))
        return scale * (value - found), -scale * slopes @ root

    in_order = {"type": "ineq", "fun": lambda z: gaps + jacobian @ z, "jac": lambda _: jacobian}
    with suppress(StopIteration):
        minimize(loss, 0 * x, method="SLSQP", jac=True, constraints=in_order, tol=scale * ftol)


def _run(search: Callable[[], Any], ascent: Callable[..., None]) -> tuple[float, int, Any]:
    """Return the seconds, the evaluations that the climbs made, and the result."""
    points = list[Floats]()

    def counted(objective: Objective, *arguments: Any) -> None:
        def evaluate(x: Floats) -> tuple[float, Floats]:
            points.append(x)
            return objective(x)

        ascent(evaluate, *arguments)

    with patch.object(local, "ascent", counted):
        before, result = time.process_time(), search()
        return time.process_time() - before, len(points), result


def compare_searches() -> None:
    """Each search runs by both methods in turn, at least three times and for a second."""
    for name, search in SEARCHES.items():
        turns = [[_run(search, ascent) for ascent in (quasi_newton.ascent, slsqp)]]
        deadline = time.process_time() + 1
        while len(turns) < 3 or time.process_time() < deadline:
            turns.append([_run(search, ascent) for ascent in (quasi_newton.ascent, slsqp)])
        ours, theirs = (statistics.median(turn[i][0] for turn in turns) for i in (0, 1))
        (_, few, mine), (_, many, other) = turns[0]
        if isinstance(mine, list):
            outcome = f"same brackets: {mine == other}"
        else:
            same = len({*mine.times}) == len({*other.times})
            outcome = f"value {other.value / mine.value - 1:+.0e}, same ties: {same}"
        show(
            f"{name}: SLSQP against {1e3 * ours:.1f} ms, {few} evaluations",
            f"time x {theirs / ours:.2f}, evaluations x {many / few:.2f}, {outcome}",
        )


def compare_compilers() -> None:
    """Compile once in each way, and then start three times in turn."""
    with tempfile.TemporaryDirectory() as cache:

        def seconds(way: str) -> float:
            command = [sys.executable, "-c", FIRST_DESIGN, way]
            return float(
                subprocess.check_output(command, env=os.environ | {"NUMBA_CACHE_DIR": cache})
            )

        for name, rounds in (("an empty cache", 1), ("a full cache", 3)):
            turns = [(seconds("ours"), seconds("stock")) for _ in range(rounds)]
            ours, stock = map(statistics.median, zip(*turns, strict=True))
            show(f"first design, {name}: numba against {ours:.2f} s", f"time x {stock / ours:.2f}")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("search", "compiler"):
        {"search": compare_searches, "compiler": compare_compilers}[part]()
