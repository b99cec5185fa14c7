"""One store's life in the soak: its drivers, its growth, and the count of its faults."""

import random
import shutil
import subprocess
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import xarray as xr

from benchmarks.soak.checks import Cell, Checker
from benchmarks.soak.damage import Damager
from benchmarks.soak.kinds import HURRY
from benchmarks.soak.processes import Driver
from benchmarks.soak.sweeps import stages

HOSTS = ("here", "elsewhere")
MOUNT = ["mount", "-t", "tmpfs", "-o", "size=32m", "tmpfs"]
_CHUNK_CELLS = {"drops": (1, 2, 3), "study": (2, 3, 4)}


class Episode:
    """At most one driver is `current`. Faults that start a second see one of the two out."""

    def __init__(
        self, folder: Path, kind: str, clean: Mapping[int, xr.Dataset], rng: random.Random
    ) -> None:
        self.folder, self.kind, self.rng = folder, kind, rng
        self.disk = folder / "disk"
        self.store = self.disk / "results" / "sweep.zarr"
        self.counts: Counter[str] = Counter()
        self.checker, self.damager = Checker(self.store, clean), Damager(self.store, rng)
        self.current: Driver | None = None
        self._stages, self._stage = stages(kind, rng), 0
        self._chunk_cells = rng.choice(_CHUNK_CELLS.get(kind, (4, 6, 9)))
        self._drivers: list[Driver] = []
        self._host, self._start = HOSTS[0], time.monotonic()
        self._is_complete = self._expects_swap = False
        self.disk.mkdir(parents=True)

    @contextmanager
    def running(self, small_disk: bool) -> Iterator[None]:
        """Ends every process on the way out, and keeps what a small disk held."""
        if small_disk:
            subprocess.run([*MOUNT, self.disk], check=True)
        try:
            self.store.parent.mkdir()
            yield
        finally:
            for driver in self._drivers:
                driver.close()
            if small_disk:
                kept = shutil.copytree(self.store.parent, self.folder / "kept")
                subprocess.run(["umount", "--lazy", self.disk], check=True)
                kept.rename(self.store.parent)

    def note(self, text: str) -> None:
        """Add to the episode's log."""
        with (self.folder / "log").open("a") as log:
            log.write(f"{time.monotonic() - self._start:7.2f}  {text}\n")

    def count(self, fault: str, detail: object = "") -> None:
        """Count a fault that has landed."""
        self.counts[fault] += 1
        self.note(f"FAULT {fault} {detail}")

    def check(self, damaged: set[Cell] | None = None) -> None:
        """An extension counts once the store is seen to have grown."""
        checker = self.checker
        cells, replicates = checker.cells, checker.replicates
        for number, driver in enumerate(self._drivers):
            checker.check_calls(number, driver.new_calls())
        checker.check(len(self._drivers), damaged or ())
        self._is_complete &= not damaged
        if cells and checker.cells > cells:
            self.count("extension of the grid")
        if cells and checker.replicates > replicates:
            self.count("extension by replicates")

    def start(self, *options: str, host: str | None = None, extend: bool = False) -> Driver:
        """A new driver, which is not yet the current one."""
        extend = extend and self._stage + 1 < len(self._stages)
        self._stage += extend
        self._expects_swap = extend or "--recompute" in options or not self.store.exists()
        self._is_complete = False
        folder, stage = self.folder / f"driver-{len(self._drivers)}", self._stages[self._stage]
        file = self.folder / f"stage-{self._stage}" / "sweep.yaml"
        if not file.exists():
            stage.write(file)
        workers = 2 if self.rng.random() < 0.1 else 1
        self._host = host or self._host
        command = ["run", file, "--out", self.store.parent, "--workers", workers, *options]
        self._drivers.append(Driver(folder, self.store, self._host, [self._chunk_cells, *command]))
        self.note(f"{folder.name} starts {self._host}, {workers} workers, {options}, {stage}")
        return self._drivers[-1]

    def driver(self) -> Driver:
        """The current driver, started afresh if the last has ended."""
        if self.current and self.current.status is not None:
            self.finish(self.current)
        if not self.current:
            host = self.rng.choice(HOSTS) if self.rng.random() < 0.15 else None
            extend = self._is_complete or (self.store.exists() and self.rng.random() < 0.3)
            self.current = self.start(host=host, extend=extend)
        return self.current

    def finish(self, driver: Driver) -> None:
        """Wait for a driver to end, and check the store."""
        driver.finish()
        self.note(f"{driver.name} ended with {driver.status}")
        if driver is self.current:
            self.current, self._is_complete = None, driver.status == 0
        if "No space left on device" in driver.output:
            self.count("full disk")
        self.check()
        self.damager.remember()

    @property
    def is_spent(self) -> bool:
        """Whether there is no work left to disturb."""
        return self._is_complete and self._stage + 1 == len(self._stages)

    def trap(self, driver: Driver, action: str) -> str | None:
        """Act at a random file operation: most likely of a new store, or else of a save."""
        is_opening = not driver.is_ready()
        swap = is_opening and self._expects_swap and action != "tear" and self.rng.random() < 0.4
        most = 4 if swap else self.rng.choice((8, 60, 300) if is_opening else (8, 30))
        operation = driver.trap(action, self.rng.randrange(most), swap)
        self.note(f"{driver.name} was to {action} at: {operation}")
        return operation

    def conclude(self) -> None:
        """Let the current driver finish. One undisturbed run must then put everything right."""
        (self.folder / HURRY).touch()
        if self.current:
            self.finish(self.current)
        self.finish(self.start())
        self.checker.check_end(self._stages[self._stage])
