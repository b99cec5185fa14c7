"""Seeded, awkward problems of pure birth, and reference values to check their error estimates."""

import math
from typing import NamedTuple

import numpy as np

from popdesign import PureBirth
from popdesign.engine.information.pure_birth.exact import choose_traversal
from popdesign.engine.information.pure_birth.method import PureBirthExact
from popdesign.engine.information.pure_birth.recurrence import Recurrence
from popdesign.engine.information.pure_birth.scaling import scale
from popdesign.engine.information.pure_birth.tree.merged import sum_merged
from popdesign.engine.information.pure_birth.tree.pruned import sum_pruned
from popdesign.engine.information.spec import InformationSpec


class Case(NamedTuple):
    """A schedule of counts of pure birth with lam = 1."""

    times: np.ndarray
    p: float
    x0: int

    @property
    def experiment(self):
        return InformationSpec(model=PureBirth(1), p=self.p, x0=self.x0).experiment(self.times[-1])

    def pruned(self, rtol, directions=None):
        return sum_pruned(scale(self.experiment, self.times, directions), rtol)

    def merged(self, rtol, directions=None):
        return sum_merged(scale(self.experiment, self.times, directions), rtol)


def random_case(seed, counts):
    """p is often near 0 or 1, gaps tiny or 0, growth tiny or e^10, and x0 up to 100,000."""
    random = np.random.default_rng(seed)

    def between(low, high):
        return 10 ** random.uniform(math.log10(low), math.log10(high))

    near_ends = [between(1e-9, 0.1), 1 - between(1e-13, 0.1), 1 - between(1e-4, 0.1)]
    p = random.choice([*random.uniform(0.01, 0.99, 3), *near_ends])
    growth = random.choice([*random.uniform(0.1, 3, 2), random.uniform(3, 10), between(1e-6, 1)])
    x0 = random.choice([1, random.integers(2, 30), between(10, 1e5)])
    n = random.choice(counts)
    gaps = random.exponential(size=n) * random.choice([1, 1, 1, 1, 0, between(1e-10, 1e-2)], n)
    gaps[0] = gaps[0] or 1.0
    return Case(growth * gaps.cumsum() / gaps.sum(), float(p), int(x0))


def reference(case, seconds=0.1):
    """A value, its error and its source, which is the best one that takes about so long."""
    if Recurrence().seconds(case.experiment, case.times, 1e-11) < seconds:
        found = Recurrence().evaluate(case.experiment, case.times, 1e-11)
        if found.error < 1e-10 * found.matrix.item():
            return found.matrix.item(), found.error, "the recurrence"
    for rtol in (1e-12, 1e-8):
        cost, is_merged = choose_traversal(scale(case.experiment, case.times), rtol)
        if len(case.times) <= 4 or (cost < seconds and not is_merged):
            jet, error = case.pruned(rtol)
            return jet[0], error, "a much tighter pruned traversal"
    found = PureBirthExact().evaluate(case.experiment, case.times, 1e-6)
    return found.matrix.item(), found.error, "a much tighter merged traversal"


def error_ratios(case, method, rtols, seconds=0.1):
    """For each tolerance, the true error over the reported one, and that over the one asked for."""
    truth, reference_error, source = reference(case, seconds)
    ratios = []
    for rtol in rtols:
        jet, error = method(case, rtol)
        if not 0 <= error <= reference_error:  # NaN is not passed over
            ratios.append((abs(jet[0] - truth) / (error + reference_error), error / (rtol * truth)))
    return np.array(ratios).reshape(-1, 2), source
