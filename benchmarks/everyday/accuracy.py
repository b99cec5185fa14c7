"""The exact method, and the error of the diffusion, on random problems that neither was tuned on.

The exact method's errors are relative, in the combination of the unknowns where they are largest.
"""

import warnings
from dataclasses import replace

import numpy as np
from scipy.linalg import eigh
from scipy.special import exprel

from benchmarks.everyday.problems import Problem, random_problem
from benchmarks.measuring import on_all_cores, show
from popdesign import (
    AccuracyWarning,
    Linear,
    Migration,
    MMInf,
    PureBirth,
    PureDeath,
    fisher_information,
)
from popdesign.engine.arrays import Floats
from popdesign.engine.information.diffusion.method import Diffusion
from popdesign.engine.information.finite_state.method import FiniteState
from popdesign.engine.information.method import LARGEST_BOUND
from popdesign.engine.information.spec import InformationSpec
from tests.plain.filter import largest_size, plain_information

# The constants of the methods were set on seeds below the first of these.
FIRST_SEED, CASES, DIFFUSION_CASES, LINEAR_CASES = 30_000, 420, 140, 300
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


def linear_problem(seed: int) -> Problem:
    """Draw a problem with linear rates, whose size varies by 5% to 25% at the end."""
    random = np.random.default_rng(seed)
    ratio, spread = random.uniform(0.05, 1.3), 10 ** random.uniform(-2.6, -1.2)
    end = random.uniform(0.3, 4.5 if ratio < 1 else 1.5) / max(abs(1 - ratio), 0.15)
    others = [Migration(1, ratio, random.uniform(1, 30)), PureDeath(2 / end), PureBirth(3 / end)]
    model = [*others, MMInf(3 / spread / end, 2 / end), *[Linear(1, ratio)] * 6][seed % 10]
    birth, death = np.diff(model.rates_at(np.array([1.0, 2]))).ravel()
    x0 = int((birth + death) * end * exprel((death - birth) * end) / spread) + 1
    times = np.cumsum(random.uniform(0.1, 1, random.integers(2, 6)))
    if len(times) > 2 and random.random() < 0.25:
        times[-2] = times[-1]
    options = {"x0": x0, "p": random.choice([0.3, 0.6, 0.8, 0.9, 0.97, 1]).item()}
    noisy = {"observation": "negative-binomial", "dispersion": 10 ** random.uniform(-3, -1.5)}
    options |= [{}, {}, {}, {"observation": "poisson"}, noisy][random.integers(5)]
    unknown_start = {"initial": "poisson", "estimate": ["x0"]}
    further = [{}, {}, {"initial": "poisson"}, unknown_start, {"estimate_p": options["p"] < 1}]
    return Problem(model, times * end / times[-1], options | further[random.integers(5)])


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
    seeds = range(FIRST_SEED, FIRST_SEED + LINEAR_CASES)
    families = {
        "any model": [random_problem(s, range(2, 6), (100, 3000)) for s in seeds[:DIFFUSION_CASES]],
        "linear rates": filter(_is_quick, map(linear_problem, seeds)),
    }
    for family, problems in families.items():
        found = np.transpose(on_all_cores(diffusion_ratios, problems))
        for aim, each in zip(("all unknowns", "one of interest"), found, strict=True):
            ratios = each[~np.isnan(each)]
            show(
                f"diffusion, {family}, {aim}: error / bound",
                f"{len(ratios)} problems, median {np.median(ratios):.2f}, most {ratios.max():.2f}",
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


def diffusion_ratios(problem: Problem) -> tuple[float, float]:
    """Return the true error over its bound, or NaN if there is none to compare.

    The first is without an interest. The second is the worst with any one name of interest.
    """
    model, times, options = problem
    whole = InformationSpec(model=model, **options).experiment(times[-1])
    names = [*whole.unknowns, "growth_rate"]
    each = [whole, *(replace(whole, interest=(n,)) for n in names if whole.combinations([n]).any())]
    bounds = np.array([Diffusion().error_bound(experiment, times)[0] for experiment in each])
    if not (bounds <= LARGEST_BOUND).any():
        return np.nan, np.nan
    exact = fisher_information(model, times, rtol=1e-3, **options)
    if exact.method != "exact" or not _is_regular(exact.matrix):
        return np.nan, np.nan
    rough = fisher_information(model, times, method="diffusion", **options)
    given = (
        np.setdiff1d(names, Diffusion().error_bound(experiment, times)[1]).tolist()
        for experiment in each
    )
    errors = [_reported_error(rough.matrix, exact.matrix, whole.combinations(x)) for x in given]
    ratios = np.where(bounds <= LARGEST_BOUND, errors / bounds, np.nan)
    return ratios[0], np.fmax.reduce(ratios[1:])


def _is_quick(problem: Problem) -> bool:
    """Whether the exact method is expected to take under a second."""
    model, times, options = problem
    experiment = InformationSpec(model=model, **options).experiment(times[-1])
    return experiment.structure.is_pure_birth or FiniteState().seconds(experiment, times, 1e-3) < 1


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
