"""The Fisher information by the plainest means, which shares no numerical code with the engine.

It takes dense matrix exponentials over every size up to a generous bound, differentiates by central
differences, and runs the forward filter over every sequence of counts that is not very rare.
"""

import numpy as np
from scipy.linalg import expm
from scipy.stats import binom

from benchmarks.everyday.problems import Problem
from popdesign.engine.arrays import Floats

# The sizes go on until the last has less than the first probability. The second is a sequence's.
_TAIL, _RARE = 1e-12, 1e-14
_STEP, _CHUNK = 1e-5, 2000


def plain_information(problem: Problem, unknowns: tuple[str, ...], rare: float = _RARE) -> Floats:
    """Return the sum of L' L'ᵀ / L over the sequences of counts."""
    model, times, options = problem
    sizes, values = np.arange(largest_size(problem) + 1), model.values | {"p": options["p"]}
    settings = [values] + [
        values | {name: values[name] * (1 + sign * _STEP)} for name in unknowns for sign in (1, -1)
    ]
    steps = [
        np.array([_transition(problem, setting, sizes, gap) for setting in settings])
        for gap in np.diff(times, prepend=0.0)
    ]
    emission = np.array([binom.pmf(sizes, sizes[:, None], setting["p"]) for setting in settings])
    widths = 2 * _STEP * np.array([values[name] for name in unknowns])

    def descend(joint: Floats, depth: int) -> Floats:
        joint = joint @ steps[depth]
        probabilities = joint @ emission
        parents, counts = np.nonzero(
            probabilities[0] > (rare if depth < len(steps) - 1 else 1e-200)
        )
        if depth == len(steps) - 1:
            own = probabilities[:, parents, counts]
            derivatives = (own[1::2] - own[2::2]) / widths[:, None]
            return derivatives / own[0] @ derivatives.T
        total = np.zeros((len(unknowns),) * 2)
        for part in np.array_split(np.arange(len(counts)), len(counts) // _CHUNK + 1):
            likelihood = emission[:, :, counts[part]].swapaxes(1, 2)
            total += descend(joint[:, parents[part]] * likelihood, depth + 1)
        return total

    return descend(np.tile(sizes == options["x0"], (len(settings), 1, 1)).astype(float), 0)


def largest_size(problem: Problem) -> int:
    """Return a size that the population hardly ever reaches."""
    model, times, options = problem
    size = options["x0"] + 20
    while size < model.largest:
        step = _transition(problem, model.values, np.arange(size + 1), times[-1] / 10)
        rows = (np.linalg.matrix_power(step, power)[options["x0"]] for power in (1, 3, 6, 10))
        if max(row[-1] for row in rows) < _TAIL:
            break
        size = int(1.2 * size)
    return int(min(size, model.largest))


def _transition(problem: Problem, values: dict[str, float], sizes: Floats, gap: float) -> Floats:
    rates = {name: value for name, value in values.items() if name != "p"}
    birth, death = problem.model.rates_at(sizes.astype(float), rates)
    generator = np.diag(birth[:-1], 1) + np.diag(death[1:], -1)
    return expm((generator - np.diag(generator.sum(axis=1))) * gap).clip(0)
