"""The levels of a breadth-first traversal, which either merges its nodes or samples them."""

from collections.abc import Callable

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.compiled.structs import reused
from popdesign.engine.information.pure_birth.filtering.hidden_chain import make_chain
from popdesign.engine.information.pure_birth.filtering.nodes import Chain, Scratch, Step
from popdesign.engine.information.pure_birth.scaling import ScaledProblem
from popdesign.engine.information.pure_birth.tree import breadth_first as bfs

_NONE = np.empty(0)


def chain_for(problem: ScaledProblem, is_open: bool = False) -> Chain:
    """Return the steps of a problem, in this thread's memory. An open chain has no last step."""
    chain = reused(Step, len(problem.times))
    directions = np.array(problem.directions, float, order="C")
    make_chain(chain, problem.times, directions, problem.p, is_open, reused(Scratch, 1))
    return chain


class Frontier:
    """The levels so far. Only the last is kept, unless a `cutoff_factor` asks for a way back."""

    def __init__(self, problem: ScaledProblem, cutoff_factor: float | None = None) -> None:
        self.goes_back = cutoff_factor is not None
        unmoved = problem._replace(directions=problem.directions[:, :0])
        self.chain = chain_for(unmoved, self.goes_back)
        np.asarray(self.chain)["cutoff_factor"] = cutoff_factor or 1.0
        root = np.zeros((1, bfs.COLUMNS))
        root[0, [bfs.COUNT, bfs.MEAN]] = problem.x0
        self.levels = {-1: bfs.Expansion(root, _NONE, _NONE, _NONE, root)}

    def expand(
        self, depth: int, kept: Integers, tolerances: Floats, uniforms: Floats = _NONE
    ) -> bfs.Expansion:
        """Turn the children kept into nodes. With `uniforms`, each draws a single child."""
        is_needed_again = self.goes_back or not depth
        above = self.levels[depth - 1] if is_needed_again else self.levels.pop(depth - 1)
        nodes, work = above.children[kept], reused(bfs.Workspace, 1)
        *found, rows = bfs.expand(self.chain, depth, work, above.pool, nodes, tolerances, uniforms)
        self.levels[depth] = bfs.Expansion._make([nodes, *found, rows.reshape(-1, bfs.COLUMNS)])
        return self.levels[depth]

    def gradient(self, seeds: Callable[[int], Floats]) -> Floats:
        """Go back through every level, with the seeds of `expand_adjoint` for each depth."""
        n, work = len(self.chain), reused(bfs.Workspace, 1)
        gradient, own = np.zeros((n, 2, 2)), np.zeros_like(self.levels[n - 1].pool)
        for depth in reversed(range(n)):
            level, pool = self.levels[depth], self.levels[depth - 1].pool
            adjoints, given = (np.zeros_like(pool), own), seeds(depth)
            bfs.expand_adjoint(self.chain, depth, work, pool, level, given, adjoints, gradient)
            own = adjoints[0]
        return gradient


def sample(
    problem: ScaledProblem, tolerance: float, paths: int, random: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draw sequences of counts, and follow each to an absolute tolerance.

    Returns:
        For each sequence, the sum of every count's information given those before it. And for
        every count but the last, the relative excess of E[D | counts] over its expectation.
    """
    n, frontier, mean = len(problem.times), Frontier(problem), float(problem.x0)
    tolerances = np.full(paths, tolerance / n)
    totals, controls, kept = np.zeros(paths), np.empty((paths, n - 1)), np.zeros(paths, np.int64)
    for depth, step in enumerate(frontier.chain):
        level = frontier.expand(depth, kept, tolerances, random.random(paths))
        totals, mean, kept = totals + level.information, mean * (1 + step.odds), np.arange(paths)
        if depth < n - 1:
            controls[:, depth] = level.children[:, bfs.MEAN] / mean - 1
    return totals, controls
