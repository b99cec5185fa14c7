"""Sum the information of one problem or of many, each over a pruned tree.

The cost is exponential in the number of counts. So there are few times, and derivatives are
carried forwards, which costs less than a backward pass would.
"""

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


def sum_pruned(problem: ScaledProblem, rtol: float) -> tuple[Floats, float]:
    """Return the information followed by its derivatives, and the error of the first."""
    times, p, x0, directions = problem
    found = sum_pruned_rows(np.array([[p, x0, *times.tolist()]]), directions, rtol)
    return found[0, 1:], found.item(0)


def sum_pruned_rows(problems: Floats, directions: Floats, rtol: float) -> Floats:
    """For rows of p, x0 and the times, return rows of the error, the value and its derivatives.

    The times of a row are sorted, and p is below 1.
    """
    out = np.zeros((len(problems), 2 + directions.shape[1]))
    memory = reused(Step, DEEPEST_TREE), reused(Frame, DEEPEST_TREE), reused(Scratch, 1)
    _sum_rows(*memory, problems, np.ascontiguousarray(directions), rtol, out)
    return out


@simd_entry_point
def _sum_rows(
    chain: Chain,
    frames: Sequence[Frame],
    scratches: Sequence[Scratch],
    problems: Floats,
    directions: Floats,
    rtol: float,
    out: Floats,
) -> None:
    """At a tie of nearly perfect counts, the gradient rests on events too rare to follow.

    The times are then separated a little, and the value is found without the gradient.
    """
    width, moved = 1 + directions.shape[1], scratches[0].times
    for i in range(len(problems)):
        p, x0, times, found = problems[i, 0], problems[i, 1], problems[i, 2:], out[i]
        n, last, gap = len(times), times[-1], 0.0
        if p == 0 or (last == 0 and width == 1):
            continue
        if width > 1:
            for _ in range(2):
                for j in range(n):
                    # A count at time 0 adds nothing to the value, but it has a derivative.
                    moved[j] = max(times[j], EARLIEST * (last or 1.0))
                for j in range(n):
                    moved[j] += gap * (j + 1) * moved[n - 1]
                build_chain(chain, moved[:n], directions, width, p, False, scratches[0])
                if gap or chain[0].cutoff_factor >= _GAP:
                    break
                gap = _GAP
            for j in range(n):
                chain[j].cutoff_factor *= _gradient_factor(x0)
            context = Context(chain, frames, scratches[0], width, _TIME_STEP * moved[n - 1])
            _sum(context, n, moved[n - 1], x0, rtol, found)
        if width == 1 or (last and (gap or found[0] > rtol * found[1])):
            while times[0] <= EARLIEST * last:
                times = times[1:]
            build_chain(chain, times, directions, 1, p, False, scratches[0])
            _sum(Context(chain, frames, scratches[0], 1, 0.0), len(times), last, x0, rtol, found)


@in_place
def _sum(context: Context, n: int, last: float, x0: float, rtol: float, out: Floats) -> None:
    root, tolerance = context.frames[0], rtol * _least_information(last, context.chain[0].p, x0)
    tolerance *= _TWO_COUNT_FACTOR * _LEVEL_FACTOR ** (n - 2.0)
    for _ in range(2):
        traverse(context, n, int(x0), tolerance)
        if not root.error > rtol * root.sums[0]:
            break
        tolerance *= max(_RETRY_SHARE * rtol * root.sums[0] / root.error, _LEAST_RETRY_FACTOR)
    out[0] = root.error
    for c in range(context.width):
        out[1 + c] = root.sums[c]
