"""What the benchmarks share: timing a call or a command, and reporting a figure."""

import json
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil

POPDESIGN = str(Path(sys.executable).with_name("popdesign"))


class Run(NamedTuple):
    """A finished command: wall time, peak memory of its own process, and its JSON."""

    seconds: float
    megabytes: float
    answer: Any


def median_seconds(call: Callable[[], object], budget: float = 1.0, fewest: int = 3) -> float:
    """The median of at least so many timings, and of as many as fit in the budget.

    The caller must have warmed the call up.
    """
    timings, deadline = list[float](), time.perf_counter() + budget
    while len(timings) < fewest or time.perf_counter() < deadline:
        start = time.perf_counter()
        call()
        timings.append(time.perf_counter() - start)
    return statistics.median(timings)


def medians_in_turn(
    calls: Sequence[Callable[[], object]], rounds: int, budget: float
) -> list[float]:
    """The median time of each warm call. They take turns, since the speed of a machine drifts."""
    timings = [[median_seconds(call, budget, 1) for call in calls] for _ in range(rounds)]
    return list(map(statistics.median, zip(*timings, strict=True)))


def popdesign(
    *arguments: object, may_fail: bool = False, command: Sequence[str] = (POPDESIGN,)
) -> Run:
    """Run the installed command with --json. A fit that does not converge fails, but answers."""
    with tempfile.TemporaryFile() as output:
        start, peak = time.perf_counter(), 0
        process = psutil.Popen(
            [*command, *map(str, arguments), "--json"], stdout=output, stderr=subprocess.DEVNULL
        )
        while process.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, process.memory_info().rss)
            time.sleep(0.01)
        seconds = time.perf_counter() - start
        if process.returncode not in (0, int(may_fail)):
            sys.exit(f"popdesign {' '.join(map(str, arguments))} ended with {process.returncode}")
        output.seek(0)
        return Run(seconds, peak / 1e6, json.load(output))


def on_all_cores(function: Callable[[Any], Any], cases: Iterable[Any]) -> list[Any]:
    """Map over seeded cases, for figures that are not times. Warnings are filtered as here."""
    with ProcessPoolExecutor(initializer=_filter_as, initargs=(warnings.filters,)) as pool:
        return list(pool.map(function, cases))


def _filter_as(filters: list[Any]) -> None:
    warnings.filters = filters


def show(what: str, figure: str) -> None:
    """Print one result."""
    print(f"{what:<62}{figure}", flush=True)
