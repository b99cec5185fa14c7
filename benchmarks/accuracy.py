"""Whether the reported error of pure birth covers the true one, on seeded random cases."""

import argparse
import collections
import sys
from functools import partial
from pathlib import Path

import numpy as np
from measuring import on_all_cores, show

from popdesign.engine.information.pure_birth.monte_carlo import USUAL_RTOL, MonteCarlo

sys.path.append(str(Path(__file__).parents[1]))
from tests.support.random_cases import Case, error_ratios, random_case


def sampled(case: Case, rtol: float) -> tuple[np.ndarray, float]:
    """Return the Monte Carlo value and its error, in the form of the other traversals."""
    found = MonteCarlo().evaluate(case.experiment, case.times, rtol)
    return found.matrix[0], found.error


# Each has its function, the numbers of counts, the tolerances, and its share of the cases.
TRAVERSALS = {
    "pruned": (Case.pruned, (1, 2, 2, 3, 3, 3, 4, 4), (1e-2, 1e-4, 1e-6, 1e-9), 1),
    "merged": (Case.merged, (5, 5, 6, 7, 8, 10), (1e-2, 1e-4, 1e-5), 1 / 8),
    "monte-carlo": (sampled, (2, 3, 4, 5, 6), (USUAL_RTOL,), 1 / 8),
}


def check(name: str, seed: int) -> tuple[np.ndarray, str]:
    """Return the ratios of one case's errors, and the source of its true value."""
    traversal, counts, rtols, _ = TRAVERSALS[name]
    return error_ratios(random_case(seed, counts), traversal, rtols)


def main() -> None:
    """Exit with 1 if an error was not covered."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--cases", type=int, default=2400, help="for the pruned tree; others get 1/8"
    )
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("traversals", nargs="*", default=list(TRAVERSALS))
    arguments, worst = parser.parse_args(), 0.0
    for name in arguments.traversals:
        _, counts, _, part = TRAVERSALS[name]
        sources, rows = collections.Counter[str](), []
        seeds = arguments.first_seed + np.arange(int(part * arguments.cases))
        for seed, (ratios, source) in zip(
            seeds, on_all_cores(partial(check, name), seeds), strict=True
        ):
            sources[source] += 1
            rows.append(ratios)
            if not (ratios <= 1).all():
                show(f"  seed {seed}", f"{random_case(seed, counts)}: {ratios.round(2).tolist()}")
        true, reported = np.concatenate(rows).T
        worst = max(worst, true.max())
        show(f"{name}: {len(true):,} evaluations of {len(rows):,} cases", str(dict(sources)))
        show("  true over reported error", f"median {np.median(true):.3f}, most {true.max():.2f}")
        show("  evaluations that missed rtol, and said so", str((reported > 1).sum()))
    sys.exit(not worst <= 1)


if __name__ == "__main__":
    main()
