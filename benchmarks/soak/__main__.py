"""Runs episodes of the soak, and prints how many faults of each type were injected."""

import argparse
import itertools
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
import traceback
import warnings
from collections import Counter
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from pathlib import Path

from zarr.errors import ZarrUserWarning

from benchmarks.measuring import show
from benchmarks.soak.checks import ViolationError
from benchmarks.soak.episode import MOUNT, Episode
from benchmarks.soak.faults import shuffled_faults
from benchmarks.soak.sweeps import SWEEPS, clean_runs

_MOST_IN_EPISODE = 30
_UNSHARE = ["unshare", "--map-root-user", "--mount"]


class Soak:
    """Runs episodes until enough faults have landed, or one finds a violation."""

    def __init__(self, options: argparse.Namespace, folder: Path) -> None:
        self._options, self._folder, self._stop = options, folder, threading.Event()
        self._clean = clean_runs(options.kinds, folder / "clean")
        self.counts: dict[str, Counter[str]] = {kind: Counter() for kind in options.kinds}
        self.compared = self.episodes = 0
        self.violations: list[str] = []

    @property
    def total(self) -> int:
        """The number of faults in the episodes that have ended."""
        return sum(counts.total() for counts in self.counts.values())

    def run(self) -> None:
        """Every kind gets an episode, however few the faults."""
        options, numbers = self._options, itertools.count(self._options.first_episode)
        quota = min(-(-options.faults // len(options.kinds)), _MOST_IN_EPISODE)
        running: set[Future[tuple[Episode, str | None]]] = set()
        with ThreadPoolExecutor(options.jobs) as pool:
            try:
                while True:
                    while len(running) < options.jobs and self._wants_more(len(running), quota):
                        running.add(pool.submit(self._episode, next(numbers), quota))
                    if not running:
                        return
                    ended, running = wait(running, return_when=FIRST_COMPLETED)
                    for future in ended:
                        self._collect(*future.result())
            finally:
                self._stop.set()

    def _wants_more(self, running: int, quota: int) -> bool:
        lacks_kind = self.episodes + running < len(self.counts)
        lacks_faults = self.total + running * quota < self._options.faults
        return (lacks_kind or lacks_faults) and not self.violations

    def _episode(self, number: int, quota: int) -> tuple[Episode, str | None]:
        options = self._options
        kind = options.kinds[number % len(options.kinds)]
        rng = random.Random(f"{options.seed} {number}")
        episode = Episode(self._folder / f"episode-{number}", kind, self._clean[kind], rng)
        small_disk = options.may_mount and number // len(options.kinds) % 3 != 1
        # The faults have their own random numbers, so that timing cannot change their order.
        faults = shuffled_faults(random.Random(f"{options.seed} {number} faults"), small_disk)
        try:
            with episode.running(small_disk):
                while episode.counts.total() < quota and not episode.is_spent:
                    if self._stop.is_set():
                        return episode, None
                    next(faults)(episode)
                    episode.check()
                episode.conclude()
        except ViolationError as violation:
            return episode, str(violation)
        except Exception:
            return episode, f"the soak itself failed:\n{traceback.format_exc()}"
        shutil.rmtree(episode.folder, ignore_errors=True)
        return episode, None

    def _collect(self, episode: Episode, violation: str | None) -> None:
        self.counts[episode.kind] += episode.counts
        self.compared += episode.checker.compared
        self.episodes += 1
        name = f"{episode.folder.name} ({episode.kind})"
        print(f"{name}: {episode.counts.total()} faults, {self.total} in all", file=sys.stderr)
        if violation:
            self._stop.set()
            self.violations.append(
                f"VIOLATION with seed {self._options.seed} in {name}: {violation}\n"
                f"Its store, log and drivers' output are kept in {episode.folder}"
            )


def print_table(counts: dict[str, Counter[str]]) -> None:
    """Print the counts, with a row for each fault and a column for each kind."""
    columns = counts | {"all": sum(counts.values(), Counter())}
    rows = {"fault": list(columns)}
    rows |= {fault: [c[fault] for c in columns.values()] for fault in sorted(columns["all"])}
    rows["all"] = [column.total() for column in columns.values()]
    for label, cells in rows.items():
        print(f"{label:<48}" + "".join(f"{cell:>9}" for cell in cells))


def enter_mount_namespace() -> None:
    """Start again where small disks can be mounted without root. Returns if that is forbidden."""
    with tempfile.TemporaryDirectory() as folder:
        trial = [*_UNSHARE, *MOUNT, folder]
        allowed = (
            shutil.which("unshare") and not subprocess.run(trial, capture_output=True).returncode
        )
    if allowed:
        os.execvp("unshare", [*_UNSHARE, sys.executable, *sys.orig_argv[1:], "--may-mount"])
    print("This system allows no private mounts, so the full disk is left out.")


def main() -> None:
    """Run the soak, and exit with 1 on any violation."""
    parser = argparse.ArgumentParser("python -m benchmarks.soak", description=__doc__)
    parser.add_argument("--faults", type=int, default=1000, help="the least number to inject")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=4, help="episodes at once")
    parser.add_argument("--kinds", nargs="+", choices=list(SWEEPS), default=list(SWEEPS))
    parser.add_argument("--first-episode", type=int, default=0, help="to return to a violation")
    parser.add_argument("--may-mount", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if not options.may_mount:
        enter_mount_namespace()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the drivers are ended
    warnings.simplefilter("ignore", ZarrUserWarning)  # of appending to a store, as users do
    start, folder = time.monotonic(), Path(tempfile.mkdtemp(prefix="popdesign-soak-"))
    soak = Soak(options, folder)
    soak.run()
    print_table(soak.counts)
    show("seed", str(options.seed))
    show("faults", f"{soak.total} in {soak.episodes} episodes")
    show("cells compared with the clean run's", str(soak.compared))
    show("violations", str(len(soak.violations)))
    show("time", f"{time.monotonic() - start:.0f} s")
    if soak.violations:
        sys.exit("\n\n".join(soak.violations))
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    main()
