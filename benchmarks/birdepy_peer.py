"""Simulating and fitting the black robins under Ricker's model, beside BirDePy, on one core."""

import argparse
import contextlib
import functools
import io
import time
import warnings
from collections.abc import Callable
from typing import Any

import birdepy
import numpy as np
from measuring import medians_in_turn, show

from popdesign import Ricker, Series, bootstrap, fit, read_counts, simulate, transition_probability
from popdesign.engine.markov.moments import moments_after

[ROBINS] = read_counts("black-robin")
BEFORE, AFTER = ROBINS.counts[:-1], ROBINS.counts[1:]
BEST = [0.387901, 0.123572, 0.0109955, 1.71218]
BOUNDS = [[0, 10], [0, 10], [0, 10], [0.5, 10]]
NEAR_BOUNDS = [[0, 2], [0, 2], [0, 0.1], [0.5, 5]]
NEAR_START = [0.5, 0.2, 0.01, 1.5]
# Each side is timed in so many rounds, or in fewer if one takes longer than this.
_ROUNDS, _FEW_ROUNDS, _LONG_SECONDS = 9, 3, 10

Call = Callable[[], Any]


def _race(theirs: Call, ours: Call) -> tuple[str, Any, Any]:
    """The median times and their ratio, and the results of the untimed calls that warm both up."""
    with contextlib.redirect_stdout(io.StringIO()):
        start, results = time.perf_counter(), (theirs(), ours())
        rounds = _ROUNDS if time.perf_counter() - start < _LONG_SECONDS else _FEW_ROUNDS
        slow, fast = medians_in_turn((theirs, ours), rounds, 2.0)
    return f"{slow:.1f} s / {fast:.3f} s = {slow / fast:.0f}", *results


def _theirs(start: list[float], bounds: list[list[float]], **options: Any) -> Call:
    data = (ROBINS.times.tolist(), ROBINS.counts.tolist())
    return lambda: birdepy.estimate(*data, start, bounds, model="Ricker", **options)


def _log_likelihood(values: list[float]) -> float:
    return float(transition_probability(Ricker(*values), BEFORE, AFTER, 1, log=True).sum())


def _squares(values: list[float]) -> float:
    return float(((moments_after(Ricker(*values), BEFORE + 0.0, 1.0) - AFTER) ** 2).sum())


def _compare(estimator: str, peer: Call, score: Callable[[list[float]], float]) -> None:
    times, theirs, ours = _race(
        peer, lambda: fit(Ricker, ROBINS, estimator=estimator, noise="none")
    )
    scores = score(theirs.p), score(list(ours.estimates.values()))
    show(
        f"{estimator}: {times}",
        "{} {:.4f} (theirs), {:.4f} (ours)".format(score.__name__[1:], *scores),
    )


def paths() -> None:
    """10,000 exact paths of 27 yearly counts."""
    times = list(range(27))
    figures, *_ = _race(
        lambda: birdepy.simulate.discrete(BEST, "Ricker", 1, times, k=10_000, seed=1),
        lambda: simulate(Ricker(*BEST), times, paths=10_000, seed=1),
    )
    show("10,000 paths", figures)


def direct() -> None:
    """Theirs from the start in their manual; ours with none."""
    _compare("likelihood", _theirs([2] * 4, BOUNDS, se_type="asymptotic"), _log_likelihood)


def em() -> None:
    """Each with its default technique and accelerator."""
    _compare(
        "em", _theirs(NEAR_START, NEAR_BOUNDS, framework="em", se_type="none"), _log_likelihood
    )


def squares() -> None:
    """With the diffusion's mean."""
    _compare(
        "least-squares", _theirs(NEAR_START, NEAR_BOUNDS, framework="lse", se_type="none"), _squares
    )


def abc() -> None:
    """Each with its default distance."""
    _compare("abc", _theirs(NEAR_START, NEAR_BOUNDS, framework="abc", seed=1), _log_likelihood)


def refits() -> None:
    """A fit and ten bootstrap refits."""
    theirs = _theirs(NEAR_START, NEAR_BOUNDS, se_type="simulated", num_samples=10, seed=1)
    show(
        "a fit and 10 refits",
        _race(theirs, lambda: bootstrap(fit(Ricker, ROBINS, noise="none"), 10))[0],
    )


def growth() -> None:
    """Ours alone, on ten times as many counts."""
    drawn = simulate(Ricker(*BEST), range(1, 27), x0=3, paths=100, seed=1, survive=True)
    data = [Series(range(27), np.append(3, counts)) for counts in drawn.counts]
    calls = [functools.partial(fit, Ricker, data[:size]) for size in (10, 100)]
    calls[0]()
    few, many = medians_in_turn(calls, _ROUNDS, 0.2)
    show("2,700 counts / 270 counts", f"{many:.2f} s / {few:.2f} s = {many / few:.1f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (paths, direct, em, squares, abc, refits, growth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"any of {', '.join(parts)}")
    warnings.simplefilter("ignore")
    for name in parser.parse_args().parts:
        parts[name]()
