"""The exact method, and the error of the diffusion, on random problems that neither was tuned on.

The exact method's errors are relative, in the combination of the unknowns where they are largest.
"""

import warnings

import numpy as np
from scipy.linalg import eigh

from benchmarks.everyday.plain_filter import largest_size, plain_information
from benchmarks.everyday.problems import Problem, random_problem
from benchmarks.measuring import on_all_cores, show
from engine import AccuracyWarning, fisher_information
from engine.arrays import Floats
from engine.information.diffusion_error import approximation_error
from engine.information.spec import InformationSpec

# The constants of the methods were set on seeds below the first of these.
FIRST_SEED, CASES, DIFFUSION_CASES = 30_000, 420, 140
# The plain filter's own error is below this. It is given as many counts as take this much work.
PLAIN_ERROR, _MOST_WORK = 1e-6, 1e9
_RTOLS = (InformationSpec.rtol, 1e-4, 1e-3, 1e-2)


def relative_error(matrix: Floats, truth: Floats) -> float:
    """Return the largest share by which the information is off, in any direction."""
    return float(np.abs(eigh(matrix - truth, truth, eigvals_only=True)).max())


def within_plain_reach(
    seed: int, most_work: float = _MOST_WORK, founders: tuple[int, int] = (1, 60)
) -> Problem:
    """Draw a problem, and leave out its first counts until the plain filter can afford it."""
    problem = random_problem(seed, range(3, 8), founders)
    size, p = largest_size(problem), problem.options["p"]
    likely = min(size, 6 + 5 * (p * size) ** 0.5)
    n = max(int(1 + np.log(most_work / size**2) / np.log(likely)), 2)
    return problem._replace(times=problem.times[-n:])


def check_exact() -> None:
    """Compare with the plain filter, at the default tolerance and at looser ones."""
    found = on_all_cores(_exact_errors, range(FIRST_SEED, FIRST_SEED + CASES))
    counts, errors = zip(*filter(None, found), strict=True)
    show("problems, by their number of counts", str(dict(enumerate(np.bincount(counts).tolist()))))
    for rtol, (true, reported) in zip(_RTOLS, np.transpose(errors, (1, 2, 0)), strict=True):
        show(
            f"rtol {rtol:g}: median and largest error, largest / reported",
            f"{np.median(true):.0e} {true.max():.0e} {(true / (reported + PLAIN_ERROR)).max():.2f}",
        )


def check_diffusion() -> None:
    """Compare the bound on the diffusion's error with the exact method, for larger populations."""
    found = on_all_cores(_diffusion_ratio, range(FIRST_SEED, FIRST_SEED + DIFFUSION_CASES))
    ratios = [ratio for ratio in found if ratio is not None]
    show(
        f"diffusion, {len(ratios)} problems: median and largest error / bound",
        f"{np.median(ratios):.2f} {max(ratios):.2f}",
    )


def _exact_errors(seed: int) -> tuple[int, list[tuple[float, float]]] | None:
    """Return the number of counts, and the true and the reported error at each tolerance."""
    model, times, options = problem = within_plain_reach(seed)
    truth = plain_information(problem, InformationSpec(model=model, **options).unknowns)
    if not _is_regular(truth):
        return None
    each = (fisher_information(model, times, rtol=rtol, **options) for rtol in _RTOLS)
    return len(times), [
        (relative_error(found.matrix, truth), found.error / np.abs(found.matrix).max())
        for found in each
    ]


def _diffusion_ratio(seed: int) -> float | None:
    model, times, options = random_problem(seed, range(2, 6), (100, 3000))
    experiment = InformationSpec(model=model, **options).experiment(times[-1])
    if not (bound := approximation_error(experiment, times)) < 0.3:
        return None
    exact = fisher_information(model, times, rtol=1e-3, **options)
    if exact.method != "exact" or not _is_regular(exact.matrix):
        return None
    rough = fisher_information(model, times, method="diffusion", **options)
    rows = experiment.combinations([*exact.parameters, "growth_rate"])
    return _reported_error(rough.matrix, exact.matrix, rows) / bound


def _is_regular(matrix: Floats) -> bool:
    """Whether the least eigenvalue stands clear of the errors of central differences."""
    return bool(np.linalg.cond(matrix / np.sqrt(np.outer(*[np.diag(matrix)] * 2))) < 1e6)


def _reported_error(matrix: Floats, truth: Floats, rows: Floats) -> float:
    """Return the relative error of the entries or of the rows' variances, whichever is larger."""
    rows = rows[rows.any(axis=1)]
    found, true = (np.diag(rows @ np.linalg.solve(m, rows.T)) for m in (matrix, truth))
    return float(max(np.abs(found / true - 1).max(), np.abs(matrix - truth).max() / truth.max()))


if __name__ == "__main__":
    warnings.simplefilter("ignore", AccuracyWarning)
    check_exact()
    check_diffusion()
