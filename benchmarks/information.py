"""One evaluation of the Fisher information: speed against a baseline, memory, and start-up."""

import argparse
import ctypes
import functools
import statistics

from measuring import best_time, popdesign, show

from engine import PureBirth, fisher_information

CASES = [
    ((0.7, 1), 0.9, 5),
    ((0.4, 0.7, 1), 0.9, 1),
    ((0.4, 0.7, 1), 0.9, 2),
    ((0.5, 0.8, 1), 0.5, 3),
    ((0.25, 0.5, 0.75, 1), 0.9, 0.5),
    ((0.25, 0.5, 0.75, 1), 0.5, 1),
]


def ours(method: str, times: tuple[float, ...], p: float, lam: float, **options: bool) -> float:
    """Compute the information by one of our methods, at the default accuracy."""
    return fisher_information(PureBirth(lam), times, p=p, method=method, **options).matrix.item()


def theirs(library: str, times: tuple[float, ...], p: float, lam: float) -> float:
    """Compute it by the authors' calculator, on one thread."""
    function = getattr(ctypes.CDLL(library), f"FI{len(times)}")
    function.restype = ctypes.c_double
    return function(*map(ctypes.c_double, (*times, p, lam)))


def main() -> None:
    """Time each case both ways, one after the other."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cpp", metavar="LIBRARY", help="the path of the authors' Fisher.so")
    library = parser.parse_args().cpp
    baseline = (
        functools.partial(theirs, library) if library else functools.partial(ours, "recurrence")
    )
    ratios, runs = [], []
    for case in CASES:
        times, p, lam = case
        difference = abs(ours("exact", *case) / baseline(*case) - 1)
        slow = best_time(functools.partial(baseline, *case))
        fast = best_time(functools.partial(ours, "exact", *case))
        with_gradient = best_time(functools.partial(ours, "exact", *case, gradient=True))
        ratios.append(slow / fast)
        runs.append(
            popdesign("fisher", "--lam", lam, "--p", p, "--times", ",".join(map(str, times)))
        )
        figures = f"{slow:.3g} s / {1e3 * fast:.2f} ms = {ratios[-1]:,.0f}"
        figures += f"; with the gradient {with_gradient / fast:.1f} times as long"
        figures += f"; values differ by {difference:.0e}"
        show(f"times {times}, p = {p}, lam = {lam}", figures)
    name = "the authors' C++" if library else "the recurrence"
    show(f"geometric mean of the speed over {name}", f"{statistics.geometric_mean(ratios):,.0f}")
    show(
        "`popdesign fisher`: peak memory of the whole process",
        f"{max(r.megabytes for r in runs):.0f} MB",
    )
    show(
        "`popdesign fisher`: median time, warm cache",
        f"{statistics.median(r.seconds for r in runs):.2f} s",
    )


if __name__ == "__main__":
    main()
