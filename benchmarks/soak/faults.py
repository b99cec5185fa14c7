"""The faults. Each waits for a random moment, strikes, and counts itself only if it landed."""

import functools
import os
import random
import shutil
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from benchmarks.soak.checks import ViolationError
from benchmarks.soak.damage import WAYS
from benchmarks.soak.episode import HOSTS, Episode
from benchmarks.soak.kinds import FAIL, FAILURE
from benchmarks.soak.processes import Driver, is_running
from popdesign.pipeline.store.arrays.metadata import Metadata
from popdesign.pipeline.store.leases.holder import beside

Fault = Callable[[Episode], None]
_BAD_CLUSTER = """profiles:
  a: {type: slurm, cores: 1, memory: 2GB, walltime: 1h, jobs: 1, scheduler_interface: typo}
"""


def shuffled_faults(rng: random.Random, small_disk: bool) -> Iterator[Fault]:
    """Yield all faults in one random order after another, so that a short soak meets many."""
    faults: list[Fault] = [
        *[functools.partial(signal_driver, number=signal.SIGKILL)] * 3,
        functools.partial(signal_driver, number=signal.SIGTERM),
        functools.partial(signal_driver, number=signal.SIGINT),
        *[kill_worker, pause_driver, pause_worker, second_driver] * 2,
        functools.partial(take_over, paused=False),
        functools.partial(take_over, paused=True),
        functools.partial(take_over, paused=True, by_expiry=True),
        *[functools.partial(fail_write, action="fail")] * 2,
        functools.partial(fail_write, action="tear"),
        *[fill_disk] * 2 * small_disk,
        *(functools.partial(damage, way=way) for way in WAYS),
        *[damage_metadata, delete_lease] * 2,
        *[recompute, failing_recompute, refused_recompute],
        *(functools.partial(add, what=w) for w in ("variable", "attribute", "file", "permissions")),
    ]
    while True:
        yield from rng.sample(faults, len(faults))


def signal_driver(episode: Episode, number: signal.Signals) -> None:
    """Kill, terminate or interrupt the driver."""
    driver = _at_any_moment(episode)
    if number == signal.SIGINT and not driver.is_paused():
        # Until popdesign's command begins, Ctrl-C meets only Python and the wrapper.
        driver.wait_for(driver.is_ready, "to start")
        time.sleep(0.1)
    driver.endings |= {(-number, ""), (130, "")}
    driver.send(number)
    driver.resume()
    episode.finish(driver)
    if driver.status in (-number, 130):
        episode.count(f"{number.name} of the driver")


def pause_driver(episode: Episode) -> None:
    """Pause the driver briefly, while its workers go on."""
    driver = _at_any_moment(episode)
    if driver.pause():
        episode.count("pause of the driver")
        time.sleep(episode.rng.uniform(0.05, 1))
    driver.resume()


def kill_worker(episode: Episode) -> None:
    """Kill a worker. After several kills a cell may fail, or the run may give up."""
    driver, worker = _with_worker(episode)
    if _send(worker, signal.SIGKILL):
        episode.count("SIGKILL of a worker")
        driver.workers_killed += 1
        if driver.workers_killed >= 2:
            driver.endings.add((1, "killed its worker"))
        if driver.workers_killed >= 3:
            driver.endings.add((1, "workers end before they connect"))


def pause_worker(episode: Episode) -> None:
    """Pause a worker briefly, while its driver goes on."""
    _, worker = _with_worker(episode)
    if _send(worker, signal.SIGSTOP):
        episode.count("pause of a worker")
        time.sleep(episode.rng.uniform(0.05, 1))
        _send(worker, signal.SIGCONT)


def second_driver(episode: Episode) -> None:
    """Start a second driver, which must be refused unless the first ends in time."""
    first, rng = episode.driver(), episode.rng
    if not first.wait_for(first.holds_lease, "to take the lease"):
        return
    host = rng.choice(HOSTS)
    if host == first.host and rng.random() < 0.3:
        first.pause()
    second = episode.start(host=host)
    second.endings.add((2, "is in use by"))
    second.wait_for(second.holds_lease, "to be refused")
    first.resume()
    if second.status == 2:
        episode.count("second driver refused" + _from(first, second))
        episode.finish(second)
    else:
        episode.current = second
        episode.finish(first)


def take_over(episode: Episode, paused: bool, by_expiry: bool = False) -> None:
    """Take the store over, by --take-over or by waiting for the lease to run out."""
    first, rng = _at_any_moment(episode) if paused else episode.driver(), episode.rng
    if not first.holds_lease():
        first.resume()
        first.wait_for(first.holds_lease, "to take the lease")
    if (paused and not first.pause()) or not first.holds_lease():
        first.resume()
        return
    host = rng.choice([host for host in HOSTS if host != first.host or not by_expiry])
    stopped = (1, "has been taken over by")
    first.endings.add(stopped)
    options = [] if by_expiry else ["--take-over"]
    second = episode.start(*options, host=host, extend=rng.random() < 0.5)
    episode.current = second
    second.wait_for(second.holds_lease, "to take over")
    if first.workers():  # it has a save to come, so it cannot end as if nothing had happened
        first.endings = {end for end in first.endings if end[0] and "its worker" not in end[1]}
    if paused:
        time.sleep(rng.choice((0, rng.uniform(0, 2))))
    first.resume()
    episode.finish(first)
    if stopped[1] in first.output:
        name = f"take-over of a {'paused' if paused else 'live'} driver{_from(first, second)}"
        episode.count("take-over of an expired lease" if by_expiry else name)


def fail_write(episode: Episode, action: str) -> None:
    """Fail a write with EIO, at once or halfway. A run may go on after a minor one."""
    driver = episode.driver()
    if episode.rng.random() < 0.5:
        driver.wait_for(driver.has_computed, "to compute")
    if operation := episode.trap(driver, action):
        driver.endings.add((1, "Input/output error. What was saved is kept"))
        episode.count("failed write" if action == "fail" else "short write", operation)
        _allow_to_end(driver, 1)


def fill_disk(episode: Episode) -> None:
    """Leave no room, or too little for a new store. It counts when a driver runs out."""
    driver, filler = _at_any_moment(episode), episode.disk / "filler"
    driver.endings.add((1, "No space left on device. What was saved is kept"))
    pages = 0 if driver.has_computed() else episode.rng.choice((0, 1, 5, 25))
    episode.note(f"the disk is filled, but for {pages} pages")
    with filler.open("wb", buffering=0) as file:
        with suppress(OSError):
            while file.write(bytes(shutil.disk_usage(episode.disk).free or 1)):
                pass
        file.truncate(max(file.tell() - pages * os.sysconf("SC_PAGE_SIZE"), 0))
    driver.resume()
    driver.wait_for(driver.has_computed, "to compute")
    if _allow_to_end(driver, 3):
        episode.finish(driver)
    filler.unlink()


def damage(episode: Episode, way: str) -> None:
    """Damage a chunk. A running driver is paused meanwhile, so that the harm is known."""
    driver = episode.current
    if driver or not episode.store.exists():
        driver = _at_any_moment(episode)
        driver.wait_for(lambda: driver.is_paused() or episode.store.exists(), "to make the store")
        driver.pause()
    episode.check()
    if done := episode.damager.damage(way):
        episode.count(f"chunk {way}", done.key)
        episode.check(done.cells)
    if driver:
        driver.resume()


def damage_metadata(episode: Episode) -> None:
    """Damage a zarr.json, or their spare."""
    if _between_rebuilds(episode) and (key := episode.damager.damage_metadata()):
        episode.checker.belongings.forget(str(Path(key).parent))
        episode.count("metadata damaged", key)


def add(episode: Episode, what: str) -> None:
    """Add something of the user's own, which every later rebuild must keep."""
    if _between_rebuilds(episode) and Metadata(episode.store).is_sound:
        getattr(episode.checker.belongings, f"add_{what}")(episode.rng.randrange(10**6))
        episode.count(f"the user's own {what} added")


def delete_lease(episode: Episode) -> None:
    """Delete the lease of a driver that goes on, or of one that has just been killed."""
    driver, lease = _at_any_moment(episode), beside(episode.store, "lease")
    driver.endings.add((1, "has been taken over"))
    if episode.rng.random() < 0.5:
        _kill(episode)
    if lease.exists():
        shutil.rmtree(lease, ignore_errors=True)
        episode.count("lease deleted")
        episode.check()
        driver.resume()
        episode.finish(driver)
    driver.resume()


def recompute(episode: Episode) -> None:
    """Begin to compute every cell again. Later faults strike that run, and plain ones resume it."""
    _kill(episode)
    if episode.store.exists():
        episode.checker.expects_recompute = True
        episode.current = episode.start("--recompute", "all")
        episode.count("recomputation")


def failing_recompute(episode: Episode) -> None:
    """Compute every cell again, and fail at each."""
    _kill(episode)
    if episode.store.exists():
        (episode.folder / FAIL).touch()
        episode.checker.expects_recompute = True
        (driver := episode.start("--recompute", "all")).endings = {(1, FAILURE)}
        episode.finish(driver)
        (episode.folder / FAIL).unlink()
        episode.count("recomputation that fails")


def refused_recompute(episode: Episode) -> None:
    """Ask to compute every cell again, with a mistake in the cluster file."""

    def files() -> dict[Path, bytes]:
        return {path: path.read_bytes() for path in episode.store.rglob("*") if path.is_file()}

    _kill(episode)
    if episode.store.exists():
        (cluster := episode.folder / "cluster.yaml").write_text(_BAD_CLUSTER)
        before, has_results = files(), episode.checker.has_results
        (driver := episode.start("--recompute", "all", "--cluster", cluster)).endings = {
            (2, "typo")
        }
        episode.finish(driver)
        if has_results and files() != before:
            raise ViolationError("a recomputation changed the store, and was then refused")
        episode.count("recomputation with a bad cluster file")


def _kill(episode: Episode) -> None:
    """See the current driver out, if there is one."""
    if driver := episode.current:
        driver.endings.add((-signal.SIGKILL, ""))
        driver.send(signal.SIGKILL)
        episode.finish(driver)


def _between_rebuilds(episode: Episode) -> bool:
    """Wait until no store is being built, and return whether there is one."""
    if episode.current or not episode.store.exists():
        driver = episode.driver()
        driver.wait_for(driver.has_computed, "to compute")
    return episode.store.exists()


def _at_any_moment(episode: Episode) -> Driver:
    """The driver as it starts or computes, or else paused at one of its file operations."""
    driver, rng = episode.driver(), episode.rng
    if rng.random() < 0.5:
        driver.wait_for(driver.has_computed, "to compute")
    if rng.random() < 0.5:
        episode.trap(driver, "stop")
    else:
        time.sleep(rng.uniform(0, 1 if driver.is_ready() else 3))
    return driver


def _with_worker(episode: Episode) -> tuple[Driver, psutil.Process | None]:
    driver, rng = episode.driver(), episode.rng
    if rng.random() < 0.8:
        driver.wait_for(driver.has_computed, "to compute")
    driver.wait_for(driver.workers, "to start a worker")
    time.sleep(rng.uniform(0, 0.8))
    return driver, rng.choice(driver.workers() or [None])


def _send(worker: psutil.Process | None, number: signal.Signals) -> bool:
    if worker and is_running(worker):
        with suppress(psutil.NoSuchProcess):
            worker.send_signal(number)
            return True
    return False


def _allow_to_end(driver: Driver, seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    return not driver.wait_for(lambda: time.monotonic() > deadline, "to end")


def _from(first: Driver, second: Driver) -> str:
    return ", from another host" * (first.host != second.host)
