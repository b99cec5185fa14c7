"""Whether the standard errors that the next design predicts come true.

Each replicate simulates earlier counts from the truth, fits them, and designs further counts. Those
are simulated from the truth too, and all the counts are fitted together.
"""

import warnings
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from benchmarks.measuring import on_all_cores, show
from popdesign import (
    AccuracyWarning,
    InputError,
    Linear,
    MMInf,
    Model,
    Series,
    fit,
    next_design,
    simulate,
)

FIRST_SEED, REPLICATES = 50_000, 200


class Study(NamedTuple):
    """The earlier counts, and the number of new populations if the design is for new ones."""

    model: Model
    x0: int
    paths: int
    times: list[float]
    counting: dict[str, Any]
    new: int | None = None
    robust: bool = False


STUDIES = {
    "after, perfect counts": Study(Linear(0.5, 0.3), 10, 12, [0, 1, 2, 3], {}),
    "after, p = 0.7, robust": Study(Linear(0.5, 0.3), 10, 20, [0, 1, 2, 3], {"p": 0.7}, None, True),
    "after, Poisson start": Study(
        MMInf(2, 0.4), 3, 60, [0, 0, 1, 2, 2], {"p": 0.6, "initial": "poisson"}
    ),
    "pilot": Study(Linear(0.5, 0.3), 10, 12, [0, 1, 2, 3], {}, 15),
}


def replicate(study: Study, seed: int) -> tuple[dict[str, float], dict[str, float]]:
    """The errors of the final estimates, and their predicted standard errors."""
    model, x0, paths, times, counting, new, robust = study
    random, is_known = np.random.default_rng(seed), "initial" not in counting
    options = counting | ({} if is_known else {"estimate_p": True})
    past = simulate(model, times, x0=x0, paths=paths, seed=random, **counting)
    rows = [[x0, *row[1:]] if is_known else list(row) for row in past.counts]
    data = [Series(times, row) for row in rows]
    design = next_design(
        fit(type(model), data, noise="none", **options), 3, 4, new_populations=new, robust=robust
    )
    later, p = design.times, counting.get("p", 1)
    if new:
        drawn = simulate(model, later, x0=x0, p=p, paths=new, seed=random).counts
        data += [Series([0, *later], [x0, *row]) for row in drawn]
    else:
        for i, size in enumerate(past.sizes[:, -1].tolist()):
            more = np.zeros((1, 3))
            if not model.is_stuck_at(size):
                more = simulate(model, later, x0=size, p=p, seed=random).counts
            data[i] = Series([*times, *(times[-1] + later)], [*rows[i], *more[0]])
    final = fit(type(model), data, noise="none", **options)
    truth = model.values | {"p": p, "x0": x0, "growth_rate": model.values["lam"] - model.mu}
    found = final.estimates | ({"growth_rate": final.growth_rate} if is_known else {})
    errors = {name: value - truth[name] for name, value in found.items()}
    return errors, design.precision(new or 1).standard_errors


def attempt(study: Study, seed: int) -> tuple[dict[str, float], dict[str, float]] | None:
    """A replicate, or None if it is refused."""
    try:
        return replicate(study, seed)
    except InputError as error:
        show(f"  seed {seed}", str(error))
        return None


if __name__ == "__main__":
    warnings.simplefilter("ignore", AccuracyWarning)
    for title, study in STUDIES.items():
        seeds = range(FIRST_SEED, FIRST_SEED + REPLICATES)
        results = [*filter(None, on_all_cores(partial(attempt, study), seeds))]
        print(f"{title}: {len(results)} replicates")
        for name in results[0][0]:
            errors, predicted = (np.array([row[i][name] for row in results]) for i in (0, 1))
            ratio = np.sqrt(np.mean(errors**2) / np.mean(predicted**2))
            within = np.mean(np.abs(errors) < 1.96 * predicted)
            show(
                f"  {name}", f"true / predicted error {ratio:.2f}; {within:.0%} within 1.96 of them"
            )
