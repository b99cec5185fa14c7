"""How busy one driver keeps many real Dask workers, whose cells only wait.

A few processes host all the workers, each with its own thread and its own TLS connections. The
scheduler runs in the driver's process, as it does for a batch queue. Where the system allows, the
driver gets one core and the workers the others.
"""

import argparse
import asyncio
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from unittest import mock

import dask
import psutil
from distributed import Client, Worker

from benchmarks.measuring import show
from benchmarks.waiting import WaitingCells, WaitingDrops
from popdesign.pipeline.cluster import network, pool
from popdesign.pipeline.cluster.profiles import Local
from popdesign.pipeline.cluster.supervisors.base import Supervisor
from popdesign.pipeline.run.driver import Pace
from popdesign.pipeline.run.sweep import Run
from popdesign.sweeps.kinds import KINDS
from popdesign.sweeps.sweep import parse_sweep

_IN_A_PROCESS = 125
# The kind, the wait of a cell or a probe, and how many a cell has: 17 probes scan, 2 close in.
CASES = {
    "cells": (WaitingCells, 0.1, 1),
    "quick-drops": (WaitingDrops, 0.1, 19),
    "slow-drops": (WaitingDrops, 2.0, 19),
}


class _Hosted(Local):
    """Workers that share a process have no limit on memory."""

    @property
    def worker_memory(self) -> None:
        return None


def _pin(process: psutil.Process, cores: list[int]) -> None:
    for thread in process.threads() if cores else ():
        os.sched_setaffinity(thread.id, cores)


async def _host(address: str, folder: Path, count: int) -> None:
    options = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options |= {"security": network.security_from(folder), "local_directory": str(folder)}
    for _ in range(count):
        worker = await Worker(address, nthreads=1, memory_limit=0, **options)
        worker.http_server.stop()
        # A worker's watch on itself is nothing to the driver, and would fill this machine.
        for name in worker.periodic_callbacks.keys() - {"heartbeat", "keep-alive"}:
            worker.periodic_callbacks[name].stop()
    await asyncio.to_thread(os.read, 0, 1)
    os._exit(0)


@contextmanager
def cluster_of(workers: int, folder: Path) -> Iterator[Client]:
    """A scheduler in this process, and the workers in others."""
    with ExitStack() as cleanup:
        cores = sorted(os.sched_getaffinity(0)) if sys.platform == "linux" else []
        security, hosts = network.create_keys(folder), []
        cluster = pool._scheduler(_Hosted(), security, folder)
        address = cleanup.enter_context(cluster).scheduler_address
        client = cleanup.enter_context(Client(address, security=security, set_as_default=False))
        for first in range(0, workers, _IN_A_PROCESS):
            count = str(min(_IN_A_PROCESS, workers - first))
            command = [sys.executable, "-m", __spec__.name, "--host", address, folder, count]
            host = subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL)
            cleanup.callback(host.communicate)
            hosts.append(psutil.Process(host.pid))
        while len(cluster.scheduler.workers) < workers:
            time.sleep(0.5)
        _pin(psutil.Process(), cores[:1])
        for process in hosts:
            _pin(process, cores[1:])
        yield client


def measure(name: str, client: Client, workers: int, seconds: float, folder: Path) -> None:
    """The share of a whole run for which the workers were in a cell, and the driver's load."""
    kind, wait, waits = CASES[name]
    rates = math.ceil(workers * seconds / (wait * waits) / 100)
    lam, x0 = f"{{start: 1, stop: 2, num: {max(rates, 2)}}}", "{start: 1, stop: 100, step: 1}"
    text = f"kind: {kind.name}\nwait: {wait}\ngrid: {{n: 2, lam: {lam}, x0: {x0}}}"
    run = Run([parse_sweep(text, Path(name))], folder, False, show_progress=False)
    start, cpu = time.perf_counter(), sum(psutil.Process().cpu_times()[:2])
    workers_pool = pool.Pool(client, _Hosted(), Supervisor())
    with mock.patch(
        "popdesign.pipeline.run.sweep.open_pool", return_value=nullcontext(workers_pool)
    ):
        [outcome] = run.compute(client)
    wall, cpu = time.perf_counter() - start, sum(psutil.Process().cpu_times()[:2]) - cpu
    assert outcome.state.done == outcome.state.cells
    busy = outcome.computed * wait * waits / (workers * wall)
    load = (
        f"driver at {cpu / wall:.0%} of a core, {psutil.Process().memory_info().rss / 1e6:.0f} MB"
    )
    show(f"{name}: {outcome.computed:,} cells in {wall:.0f} s", f"{busy:.1%} busy; {load}")


def main() -> None:
    """Run each case on one cluster."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=f"any of {', '.join(CASES)}")
    parser.add_argument("--workers", type=int, default=1000)
    parser.add_argument("--seconds", type=float, default=240, help="of work for each worker")
    parser.add_argument("--host", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    dask.config.set(network.DASK_CONFIG)
    KINDS.update({kind.name: kind for kind in (WaitingCells, WaitingDrops)})
    if options.host:
        address, folder, count = options.host
        sys.setswitchinterval(1)  # or a hundred threads would spend the core asking for the GIL
        asyncio.run(_host(address, Path(folder), int(count)))
    pace = Pace(options.workers)
    show("a batch, and between saves", f"{pace.batch_seconds:.1f} s, {pace.save_seconds:.1f} s")
    with (
        tempfile.TemporaryDirectory() as scratch,
        cluster_of(options.workers, Path(scratch)) as client,
    ):
        for name in options.cases:
            measure(name, client, options.workers, options.seconds, Path(scratch))


if __name__ == "__main__":
    main()
