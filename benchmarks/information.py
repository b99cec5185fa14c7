"""One evaluation of the Fisher information: speed against a baseline, memory, and start-up."""

import argparse
import ctypes
import functools
import statistics

import numpy as np
from measuring import median_seconds, medians_in_turn, popdesign, show

from popdesign import PureBirth, fisher_information

CASES = [
    ((0.7, 1), 0.9, 5),
    ((0.4, 0.7, 1), 0.9, 1),
    ((0.4, 0.7, 1), 0.9, 2),
    ((0.5, 0.8, 1), 0.5, 3),
    ((0.25, 0.5, 0.75, 1), 0.9, 0.5),
    ((0.25, 0.5, 0.75, 1), 0.5, 1),
]
# The speed of a machine can change within a second, so a quick case takes many short turns.
_FEWEST_ROUNDS, _CASE_SECONDS, _TURN_SECONDS = 7, 30.0, 0.1


def ours(method: str, times: tuple[float, ...], p: float, lam: float, **options: bool) -> float:
    """Compute the information by one of our methods, at the default accuracy."""
    return fisher_information(PureBirth(lam), times, p=p, method=method, **options).matrix.item()


def theirs(library: str, times: tuple[float, ...], p: float, lam: float) -> float:
    """Compute it by the authors' calculator, on one thread."""
    function = getattr(ctypes.CDLL(library), f"FI{len(times)}")
    function.restype = ctypes.c_double
    return function(*map(ctypes.c_double, (*times, p, lam)))


def broadcasting() -> None:
    """Time arrays of rates against one call for each."""
    for times, p, size in (
        ((0.5, 1), 1, 1_000_000),
        ((0.5, 1), 0.5, 10_000),
        (*CASES[1][:2], 1000),
    ):
        rates = np.linspace(0.5, 2, size)
        whole = functools.partial(fisher_information, PureBirth(rates), times, p=p)
        whole()
        some = rates[:: size // 1000].tolist()
        each = median_seconds(whole) / size
        single = median_seconds(lambda: [ours("auto", times, p, x) for x in some]) / len(some)  # noqa: B023
        figures = f"{1e6 * each:.2g} µs each, and {1e6 * single:.0f} µs in a call of its own"
        show(f"{size:,} rates, times {times}, p = {p}", figures)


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
        ours("exact", *case, gradient=True)
        calls = (
            functools.partial(baseline, *case),
            functools.partial(ours, "exact", *case),
            functools.partial(ours, "exact", *case, gradient=True),
        )
        round_seconds = median_seconds(calls[0], 0, 1) + len(calls) * _TURN_SECONDS
        rounds = max(int(_CASE_SECONDS / round_seconds), _FEWEST_ROUNDS)
        slow, fast, with_gradient = medians_in_turn(calls, rounds, _TURN_SECONDS)
        ratios.append(slow / fast)
        runs.append(
            popdesign("fisher", "--lam", lam, "--p", p, "--times", ",".join(map(str, times)))
        )
        figures = f"{slow:.3g} s / {1e3 * fast:.3f} ms = {ratios[-1]:,.0f}"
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
    broadcasting()
