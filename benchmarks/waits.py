"""What a new user waits for: whole commands on one core, with an empty cache and a full one."""

import os
import statistics
import tempfile

import psutil
from measuring import popdesign, show

COMMANDS = {
    "a design": "design --lam 2 --p 0.9 --n 3",
    "ten counts": "fisher --lam 1 --p 0.9 --times 0.1,0.2,0.3,0.4,0.5,0.6,0.7,0.8,0.9,1",
    "another model": "design --model linear --lam 0.5 --param mu=0.3 --x0 5 --p 0.6 --n 3 "
    "--t-max 6",
    "a fit": "fit black-robin --model ricker",
}
_REPEATS = 5


def from_empty_cache(commands: list[str]) -> list[float]:
    """Time commands one after another, on what is to them a new machine."""
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        os.environ["NUMBA_CACHE_DIR"] = folder
        return [popdesign(*command.split()).seconds for command in commands]


def main() -> None:
    """Each figure is a median."""
    ahead = statistics.median(from_empty_cache(["compile"])[0] for _ in range(_REPEATS))
    process = psutil.Process()
    show(f"`popdesign compile`, on {len(process.cpu_affinity())} cores", f"{ahead:.1f} s")
    process.cpu_affinity(process.cpu_affinity()[:1])
    rounds = [from_empty_cache([*COMMANDS.values()] * 2) for _ in range(_REPEATS)]
    medians, count = list(map(statistics.median, zip(*rounds, strict=True))), len(COMMANDS)
    for name, first, again in zip(COMMANDS, medians[:count], medians[count:], strict=True):
        show(name, f"{first:.1f} s at first, {again:.1f} s again")
    first, again = (
        [sum(one[part]) for one in rounds] for part in (slice(count), slice(count, None))
    )
    show(
        "all of them",
        f"{statistics.median(first):.1f} s at first, {statistics.median(again):.1f} s again",
    )


if __name__ == "__main__":
    main()
