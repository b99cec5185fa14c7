"""Default designs of ordinary problems, on one core: their time, and how good their answers are.

Times are medians of warm calls. Each is also given as a multiple of one plain filter's time, which
does not depend on how fast the machine happens to be.
"""

import statistics
from functools import partial
from typing import Any

import numpy as np

from benchmarks.everyday.problems import FEW_FOUNDERS, ORDINARY, Problem
from benchmarks.measuring import median_seconds, popdesign, show
from popdesign import Design, Prior, fisher_information, optimal_design
from tests.plain.filter import plain_information

_REPEATS, _FINE_RTOL = 3, 1e-4


def design(problem: Problem, **changes: Any) -> Design:
    """Solve a problem with default settings, but for any changes."""
    model, times, options = problem
    return optimal_design(model, **{"n": len(times), "t_max": times[-1]} | options | changes)


def quality(problem: Problem, found: Design) -> str:
    """Judge the times and the standard errors by a far finer evaluation."""
    model, times, options = problem
    own, best = (
        fisher_information(model, schedule, rtol=_FINE_RTOL, **options).matrix
        for schedule in (found.times, times)
    )
    efficiency = (np.linalg.det(own) / np.linalg.det(best)) ** (1 / len(own))
    ratios = np.sqrt(np.diag(np.linalg.inv(found.matrix)) / np.diag(np.linalg.inv(own)))
    return f"{found.method}, {efficiency:.2%} efficient, errors {np.abs(ratios - 1).max():.3%} off"


def command(name: str, problem: Problem, *arguments: object) -> str:
    """Run a whole command a few times, and describe its median time and its peak memory."""
    model, _, options = problem
    flags = [f"--param={key}={value}" for key, value in model.values.items()]
    flags += [f"--known={key}" for key in options.get("known", ())]
    flags += ["--estimate-p"] * options.get("estimate_p", False)
    flags += [f"--model={model.name}", f"--x0={options['x0']}", f"--p={options['p']}"]
    runs = [popdesign(name, *flags, *arguments) for _ in range(_REPEATS)]
    left_out = "".join(f", without {part}" for part in runs[0].answer.get("left_out", ()))
    seconds = statistics.median(run.seconds for run in runs)
    return f"{seconds:.1f} s, {max(run.megabytes for run in runs):.0f} MB{left_out}"


def priors_around(problem: Problem) -> dict[str, Prior]:
    """Uniform priors that reach 40% to each side of the first two parameters."""
    values = problem.model.parameters | {"p": problem.options["p"]}
    return {name: Prior.uniform(0.6 * x, 1.4 * x) for name, x in list(values.items())[:2]}


if __name__ == "__main__":
    reference = ORDINARY[2]._replace(times=ORDINARY[2].times[2:])
    plain = partial(plain_information, reference, ("lam", "mu"))
    plain()
    show("plain filter: the last four counts of sis", f"{(unit := median_seconds(plain)):.2f} s")
    timings = []
    for problem in ORDINARY:
        found, n, t_max = design(problem), len(problem.times), problem.times[-1]
        timings.append(median_seconds(partial(design, problem)))
        print(problem)
        show("  design", f"{timings[-1]:.2f} s, {timings[-1] / unit:.1f} plain filters")
        show("  answer", quality(problem, found))
        show("  command", command("design", problem, "--n", n, "--t-max", t_max))
        show("  twenty counts", f"{median_seconds(partial(design, problem, n=20)):.1f} s")
        robust = partial(design, problem, criterion="ElogD", priors=priors_around(problem))
        show("  priors on two parameters", f"{median_seconds(robust):.1f} s")
    show("median design", f"{statistics.median(timings):.2f} s")
    model, times, options = FEW_FOUNDERS
    evaluate = partial(fisher_information, model, times, **options)
    error = (value := evaluate()).error / value.matrix.max()
    show("few founders", f"{median_seconds(evaluate):.1f} s, {value.method}, error {error:.1%}")
    show("  command", command("fisher", FEW_FOUNDERS, "--times", ",".join(map(str, times))))
