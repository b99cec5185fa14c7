"""Sum the information of one problem or of many, each over a pruned tree.

The cost is exponential in the number of counts. So there are few times, and derivatives are
carried forwards, which costs less than a backward pass would.
"""

import math
from collections.abc import Sequence

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.compiled.jit import in_place, inline, simd_entry_point
from popdesign.engine.compiled.structs import reused
from popdesign.engine.information.pure_birth import scaling
from popdesign.engine.information.pure_birth.costs import DEEPEST_TREE
from popdesign.engine.information.pure_birth.filtering import hidden_chain
from popdesign.engine.information.pure_birth.filtering.nodes import Chain, Scratch, Step
from popdesign.engine.information.pure_birth.tree.depth_first import Context, Frame, traverse

_GAP = 1e-10  # this share of the study separates ties, if the gradient would rest on rarer events
_TIME_STEP = 0.02  # a derivative is held to the tolerance over a shift of this share
_TWO_COUNT_FACTOR = 1.4  # scales the tolerance at two counts
_LEVEL_FACTOR = 0.8  # and again for each further count, since the errors of the levels add up
_RETRY_SHARE = 0.3  # if that falls short, a second attempt aims at this share of rtol
_LEAST_RETRY_FACTOR = 0.01  # but tightens no further than this

_least_information = inline(scaling.least_information)
_gradient_factor = inline(hidden_chain.gradient_factor)


def sum_pruned(
    problem: scaling.ScaledProblem, rtol: float, most_nodes: float = math.inf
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
            context = Context(chain, frames, scratch, width, _TIME_STEP * moved[-1])
            _sum(context, moved, x0, rtol, found)
            needs_value = is_separated or found[0] > rtol * found[1]
        if p > 0 and last > 0 and needs_value:
            while times[0] <= scaling.EARLIEST * last:
                times = times[1:]
            hidden_chain.build_chain(chain, times, directions, 1, p, False, scratch)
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
        moved[j] = max(times[j], scaling.EARLIEST * (times[-1] or 1.0))
    hidden_chain.build_chain(chain, moved, directions, width, p, False, scratch)
    is_steep = chain[0].cutoff_factor < _GAP
    if is_steep:
        for j in range(n):
            moved[j] += _GAP * (j + 1) * moved[-1]
        hidden_chain.build_chain(chain, moved, directions, width, p, False, scratch)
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
