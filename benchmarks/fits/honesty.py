"""How often a fit warns, with and without cause, and how often its intervals hold the truth."""

import warnings
from functools import partial
from typing import Any

import numpy as np

from benchmarks.measuring import on_all_cores, show
from popdesign import (
    SIS,
    AccuracyWarning,
    Fit,
    InputError,
    Linear,
    MMInf,
    Model,
    PureBirth,
    Ricker,
    Series,
    fit,
    profile_intervals,
    simulate,
)

# The thresholds were set on seeds below this.
FIRST_SEED, SERIES = 50_000, 1000
YEARS, HERD = np.arange(20.0), Linear(0.3, 0.25)
NOISY: dict[str, Any] = {"observation": "negative-binomial"}
# The beginnings of the notes that come from a fit's checks.
CHECKS = ("the counts seem", "the rates imply", "growth slows", "the series", "the recounts")


def with_error(seed: int, error: float) -> Series:
    """Each count is the size times a normal factor, with this standard deviation."""
    random = np.random.default_rng(seed)
    [sizes] = simulate(HERD, YEARS, x0=300, seed=random, method="branching").sizes
    return Series(YEARS, np.rint(sizes * random.normal(1, error, len(sizes))))


def is_warned(result: Fit) -> bool:
    """Whether any check failed."""
    return any(note.startswith(CHECKS) for note in result.notes)


def is_error_named(seed: int) -> bool:
    """Whether a fit of counts with a 10% error suggests the negative binomial."""
    notes = fit(Linear, with_error(seed, 0.1), noise="none").notes
    return any("--observation negative-binomial" in note for note in notes)


def is_false_alarm(seed: int) -> bool:
    """Whether a fit of counts without error is warned of."""
    return is_warned(fit(Linear, with_error(seed, 0), noise="none"))


def holds_lam(series: Series | list[Series]) -> bool:
    """Whether a fit of negative binomial counts converges, with the truth in its interval."""
    result = fit(Linear, series, noise="none", **NOISY)
    low, high = profile_intervals(result)["lam"] if result.converged else (0, 0)
    return low <= HERD.lam <= high


def share(name: str, outcomes: list[bool]) -> None:
    """Show a share with its standard error."""
    mean = np.mean(outcomes)
    show(name, f"{mean:.1%} ± {np.sqrt(mean * (1 - mean) / len(outcomes)):.1%} of {len(outcomes)}")


def is_clean_fit_warned(
    model: Model, n: int, x0: int, paths: int, counting: dict[str, Any], seed: int
) -> bool | None:
    """Whether a fit of the true model is warned of, or None if its counts are refused."""
    known = {name: value for name, value in model.values.items() if name in ("c", "ceiling")}
    drawn = simulate(model, range(n), x0=x0, paths=paths, seed=seed, survive=True, **counting)
    first = slice(None) if "initial" in counting else slice(1, None)
    data = [Series(range(n), [*[x0] * (first.start or 0), *row[first]]) for row in drawn.counts]
    try:
        return is_warned(fit(type(model), data, known=known, noise="none", **counting))
    except InputError:
        return None


if __name__ == "__main__":
    warnings.simplefilter("ignore", AccuracyWarning)
    seeds = range(FIRST_SEED, FIRST_SEED + SERIES)
    named = on_all_cores(is_error_named, seeds)
    share("10% error: warned, and told to try negative binomial counts", named)
    share("no error: warned", on_all_cores(is_false_alarm, seeds))
    drawn = simulate(HERD, YEARS, x0=300, paths=SERIES, seed=FIRST_SEED, dispersion=0.01, **NOISY)
    herds = np.split(drawn.counts, SERIES // 10)
    for name, data in (
        ("10% error", [with_error(seed, 0.1) for seed in seeds]),
        ("negative binomial error", [Series(YEARS, row) for row in drawn.counts]),
        ("ten such series together", [[Series(YEARS, row) for row in rows] for rows in herds]),
    ):
        share(f"{name}: the 95% interval holds lam", on_all_cores(holds_lam, data))
    for model, n, x0, paths, counting in (
        (Linear(0.5, 0.3), 6, 10, 1, {}),
        (Linear(0.5, 0.3), 6, 3, 12, {}),
        (Linear(0.5, 0.3), 8, 10, 4, {"p": 0.6}),
        (PureBirth(0.5), 5, 1, 10, {"p": 0.9}),
        (Ricker(0.6, 0.25, 0.01, 1), 30, 5, 1, {}),
        (SIS(1, 0.3, 30), 10, 3, 3, {}),
        (MMInf(1, 0.2), 6, 4, 30, {"p": 0.6, "initial": "poisson"}),
    ):
        said = on_all_cores(
            partial(is_clean_fit_warned, model, n, x0, paths, counting), seeds[: SERIES // 5]
        )
        warned = [one for one in said if one is not None]
        share(f"clean {model.name}, {paths} × {n} counts from {x0}, {counting}", warned)
