"""What the benchmarks share: timing a call or a command, and reporting a figure."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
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


def best_time(call: Callable[[], object], budget: float = 1.0) -> float:
    """The least of as many timings as fit in the budget, and of at least one."""
    timings: list[float] = []
    while sum(timings) < budget:
        start = time.perf_counter()
        call()
        timings.append(time.perf_counter() - start)
    return min(timings)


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
            time.sleep(0.02)
        seconds = time.perf_counter() - start
        if process.returncode not in (0, int(may_fail)):
            sys.exit(f"popdesign {' '.join(map(str, arguments))} ended with {process.returncode}")
        output.seek(0)
        return Run(seconds, peak / 1e6, json.load(output))


def show(what: str, figure: str) -> None:
    """Print one result."""
    print(f"{what:<62}{figure}", flush=True)
