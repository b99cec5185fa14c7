"""Sum the information of one problem or of many, each over a pruned tree.

The cost is exponential in the number of counts. So there are few times, and derivatives are
carried forwards, which costs less than a backward pass would.
"""

import math
from collections.abc import Sequence

import numpy as np

from engine.arrays import Floats
from engine.compiled.jit import in_place, inline, simd_entry_point
from engine.compiled.structs import reused
from engine.costs.pure_birth import DEEPEST_TREE
from engine.information.pure_birth.filtering.hidden_chain import build_chain
from engine.information.pure_birth.filtering.nodes import Chain, Scratch, Step
from engine.information.pure_birth.scaling import EARLIEST, ScaledProblem, least_information
from engine.information.pure_birth.tree.depth_first import Context, Frame, traverse
from engine.information.pure_birth.tree.tails import gradient_factor

# These were set by trial. benchmarks/accuracy.py and the tests of gradients check them.
# These are shares of the length of the study: how far tied times are separated if the gradient
# would rest on rarer events, and the shift over which a derivative is held to the tolerance.
_GAP, _TIME_STEP = 1e-10, 0.02
# The errors of the levels add up, so the tolerance is scaled by the first of these at two counts,
# and by the second for each further count.
_TWO_COUNT_FACTOR, _LEVEL_FACTOR = 1.4, 0.8
# If that falls short, a second attempt aims at this share of rtol, but tightens at most 100-fold.
_RETRY_SHARE, _LEAST_RETRY_FACTOR = 0.3, 0.01

_least_information, _gradient_factor = inline(least_information), inline(gradient_factor)


def sum_pruned(
    problem: ScaledProblem, rtol: float, most_nodes: float = math.inf
) -> tuple[Floats, float]:
    """Return the information followed by its derivatives, and the error of the first.

    The error is infinite if the traversal was given up, because it came to `most_nodes`.
    """
    times, p, x0, directions = problem
    found = sum_pruned_rows(np.array([[p, x0, *times.tolist()]]), directions, rtol, most_nodes)
    return found[0, 1:], found.item(0)


def sum_pruned_rows(
    problems: Floats, directions: Floats, rtol: float, most_nodes: float = math.inf
) -> Floats:
    """For rows of p, x0 and the times, return rows of the error, the value and its derivatives.

    The times of a row are sorted, and p is below 1.
    """
    out = np.zeros((len(problems), 2 + directions.shape[1]))
    memory = reused(Step, DEEPEST_TREE), reused(Frame, DEEPEST_TREE), reused(Scratch, 1)
    _sum_rows(*memory, problems, np.ascontiguousarray(directions), rtol, most_nodes, out)
    return out


@simd_entry_point
def _sum_rows(
    chain: Chain,
    frames: Sequence[Frame],
    scratches: Sequence[Scratch],
    problems: Floats,
    directions: Floats,
    rtol: float,
    most_nodes: float,
    out: Floats,
) -> None:
    """If a traversal with the gradient cannot give the value well, a second goes without it."""
    width, scratch = 1 + directions.shape[1], scratches[0]
    for i in range(len(problems)):
        p, x0, times, found = problems[i, 0], problems[i, 1], problems[i, 2:], out[i]
        last, needs_value, scratch.nodes_left = times[-1], True, most_nodes
        if p > 0 and width > 1:
            moved = scratch.times[: len(times)]
            is_separated = _chain_for_gradient(chain, times, directions, p, x0, moved, scratch)
            _sum(
                Context(chain, frames, scratch, width, _TIME_STEP * moved[-1]),
                moved,
                x0,
                rtol,
                found,
            )
            needs_value = is_separated or found[0] > rtol * found[1]
        if p > 0 and last > 0 and needs_value:
            while times[0] <= EARLIEST * last:
                times = times[1:]
            build_chain(chain, times, directions, 1, p, False, scratch)
            _sum(Context(chain, frames, scratch, 1, 0.0), times, x0, rtol, found)


@inline
def _chain_for_gradient(
    chain: Chain,
    times: Floats,
    directions: Floats,
    p: float,
    x0: float,
    moved: Floats,
    scratch: Scratch,
) -> bool:
    """Build the chain at times that are `moved` a little, and say whether ties were separated.

    A count at time 0 adds nothing to the value, but it has a derivative. At a tie of nearly perfect
    counts, the gradient would rest on events too rare to follow.
    """
    n, width = len(times), 1 + directions.shape[1]
    for j in range(n):
        moved[j] = max(times[j], EARLIEST * (times[-1] or 1.0))
    build_chain(chain, moved, directions, width, p, False, scratch)
    is_steep = chain[0].cutoff_factor < _GAP
    if is_steep:
        for j in range(n):
            moved[j] += _GAP * (j + 1) * moved[-1]
        build_chain(chain, moved, directions, width, p, False, scratch)
    for j in range(n):
        chain[j].cutoff_factor *= _gradient_factor(x0)
    return is_steep


@in_place
def _sum(context: Context, times: Floats, x0: float, rtol: float, out: Floats) -> None:
    n, last = len(times), times[-1]
    root, tolerance = context.frames[0], rtol * _least_information(last, context.chain[0].p, x0)
    tolerance *= _TWO_COUNT_FACTOR * _LEVEL_FACTOR ** (n - 2.0)
    for _ in range(2):
        traverse(context, n, int(x0), tolerance)
        if not root.error > rtol * root.sums[0]:
            break
        tolerance *= max(_RETRY_SHARE * rtol * root.sums[0] / root.error, _LEAST_RETRY_FACTOR)
    out[0] = root.error if context.scratch.nodes_left >= 0 else math.inf
    for c in range(context.width):
        out[1 + c] = root.sums[c]
