"""Three ways through the tree of count sequences: pruned, merged and sampled.

Times are in units of 1/lam, positive and sorted, and 0 < p < 1. Information is in log(lam).
"""

import math
import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from engine.arrays import Floats, Integers
from engine.compiled.structs import records
from engine.costs.pure_birth import DEEPEST_TREE
from engine.information.merging.features import belief_features
from engine.information.merging.levels import FINEST_RTOL, Generation, merged_information
from engine.information.pure_birth.filtering.filter_state import TAIL_SHARE, Scratch
from engine.information.pure_birth.filtering.hidden_chain import Chain, Count, build_chain
from engine.information.pure_birth.scaling import least_information
from engine.information.pure_birth.tree import breadth_first as generations
from engine.information.pure_birth.tree.breadth_first import (
    AFTER,
    CHANCE,
    MOMENTS,
    PARENT,
    VALUE,
    Nursery,
)
from engine.information.pure_birth.tree.depth_first import Level, walk_tree

Record = TypeVar("Record")

# With so few births expected, R is rough in the features and the last terms say less of the error.
_RARE_BIRTHS, _RARE_CAUTION = 0.01, 4.0
# As shares of the length of the study.
_PRUNED_PARTING, _MERGED_PARTING = 1e-10, 1e-5
_NO_DRAWS = np.empty(0)
_memory = threading.local()


class Study(NamedTuple):
    """Each column of `directions` moves the times."""

    times: Floats
    directions: Floats
    p: float
    x0: int

    def chain(self) -> Chain:
        """The constants of each count."""
        chain = _reused(Count, len(self.times))
        build_chain(chain, self.times, self.directions, self.p)
        return chain

    def tolerance(self, rtol: float) -> float:
        """An absolute error that is within `rtol`."""
        return rtol * least_information(self.times[-1], self.p, self.x0)


Walk = Callable[[Study, float], tuple[Floats, float]]


def pruned(study: Study, rtol: float) -> tuple[Floats, float]:
    """The information followed by its slopes, and its error. The cost is exponential in n."""
    return _with_sound_value(_pruned, study, rtol, _PRUNED_PARTING)


def merged(study: Study, rtol: float) -> tuple[Floats, float]:
    """As `pruned`, at a cost linear in n, but to FINEST_RTOL at best."""
    return _with_sound_value(_merged, study, max(rtol, FINEST_RTOL), _MERGED_PARTING)


def _with_sound_value(
    walk: Walk, study: Study, rtol: float, parting: float
) -> tuple[Floats, float]:
    """At a tie of nearly perfect counts, slopes rest on events too rare for a walk to follow.

    The times are then parted a little, and the value gets a walk of its own. So it does if a walk
    with slopes leaves it too rough.
    """
    if not study.directions.size:
        return walk(study, rtol)
    times, is_steep = study.times, study.chain()[0].rarity < parting
    parted = times + is_steep * parting * times[-1] * np.arange(1, len(times) + 1)
    jet, error = walk(study._replace(times=parted), rtol)
    if is_steep or error > rtol * jet[0]:
        (jet[0],), error = walk(study._replace(directions=np.zeros((len(times), 0))), rtol)
    return jet, error


def _pruned(study: Study, rtol: float) -> tuple[Floats, float]:
    shared = study.chain(), _reused(Level, DEEPEST_TREE), _reused(Scratch, 1), study.x0
    out, nudge = np.empty(1 + study.directions.shape[1]), 0.02 * study.times[-1]
    # The errors of the levels add up. In the rare case that this allows too little, try again.
    tolerance = study.tolerance(rtol) * 1.4 * 0.8 ** (len(study.times) - 2)
    error = walk_tree(*shared, tolerance, nudge, out)
    if error > rtol * out[0]:
        error = walk_tree(*shared, tolerance * max(0.3 * rtol * out[0] / error, 0.01), nudge, out)
    return out, error


def _merged(study: Study, rtol: float) -> tuple[Floats, float]:
    n, width = len(study.times), 1 + study.directions.shape[1]
    lineage, tolerance = _Lineage(study), study.tolerance(rtol)
    # Where births are rare, all that a belief leaves in doubt is as small as their chance.
    births = min(study.x0 * math.expm1(study.times[-1]), 1.0)
    step = 1e-7 * study.times[-1]

    def grow(depth: int, kept: Integers, importance: Floats) -> Generation:
        shares = 0.5 + 0.5 / (len(kept) * importance + 1e-30)
        own, rows = lineage.grow(depth, kept, tolerance / n * shares, _NO_DRAWS)
        following = lineage.chain[min(depth + 1, n - 1)]
        means = rows[:, AFTER]
        moments = rows[:, CHANCE + width :].reshape(len(rows), width, 2, MOMENTS).T
        # Features move with the times. Their slopes come from a small step along each direction.
        moments[:, :, 1:] = moments[:, :, :1] + step * moments[:, :, 1:]
        features = _features(means, moments, following, births)
        return Generation(
            own[..., None],
            rows[:, PARENT].astype(np.int64),
            rows[:, CHANCE : CHANCE + width],
            np.column_stack([means, moments[0, 0, 1:].T / step]),
            features[0],
            (features[1:] - features[0]) / step,
        )

    caution = _RARE_CAUTION if births < _RARE_BIRTHS else 1.0
    total, error = merged_information(grow, n, width, (1 - 2 * TAIL_SHARE) * rtol / caution)
    # Rounding matters only for very many founders, of whom few are seen.
    rounding = 2e-15 * study.x0 / math.sqrt(1 + study.p * study.x0) * total[0, 0]
    return total[:, 0], caution * error + 2 * TAIL_SHARE * tolerance + rounding


def _features(means: Floats, moments: Floats, following: Count, births: float) -> Floats:
    """Over [jet, child, feature], from moments about `means` over [order, lane, jet, child]."""
    (shift, second, third, fourth), (drift, widening, skewing, _) = moments.swapaxes(0, 1)
    central = np.array([second, third - 3 * shift * second, fourth - 4 * shift * third])
    slopes = np.array([drift, widening - 2 * shift * drift, skewing - 3 * shift * widening])
    means = means + shift
    noise = means * following.variance / following.expected**2
    features = belief_features(np.log(means) / 8, central, slopes[:, None], noise, np.sqrt(means))
    features[..., 1:] /= births
    return features


def sampled(
    study: Study, rtol: float, paths: int, random: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draw sequences of counts.

    Returns:
        For each, the sum of what every count was expected to add, given those before; and after
        every count but the last, the relative excess of E[D | counts] over its known mean.
    """
    n, lineage = len(study.times), _Lineage(study)
    tolerances = np.full(paths, study.tolerance(rtol) / n)
    totals, excesses, kept = np.zeros(paths), np.empty((paths, n - 1)), np.zeros(paths, np.int64)
    mean = float(study.x0)
    for depth, count in enumerate(lineage.chain):
        own, rows = lineage.grow(depth, kept, tolerances, random.random(paths))
        totals, mean, kept = totals + own[:, 0], mean * (1 + count.odds), np.arange(paths)
        if depth < n - 1:
            excesses[:, depth] = rows[:, AFTER] / mean - 1
    return totals, excesses


class _Lineage:
    """The last generation's beliefs, and the rows that describe their children."""

    def __init__(self, study: Study) -> None:
        self.chain, self._pool = study.chain(), np.empty(0)
        columns = CHANCE + (1 + 2 * MOMENTS) * (1 + study.directions.shape[1])
        self._root = self._rows = np.zeros((1, columns))
        self._root[0, [VALUE, AFTER]] = study.x0

    def grow(
        self, depth: int, kept: Integers, tolerances: Floats, draws: Floats
    ) -> tuple[Floats, Floats]:
        """The own information of the children kept, and the rows of theirs."""
        nodes, nursery = (self._rows if depth else self._root)[kept], _reused(Nursery, 1)
        self._pool, own, rows = generations.grow(
            self.chain, depth, nursery, self._pool, nodes, tolerances, draws
        )
        self._rows = rows.reshape(-1, nodes.shape[1])
        return own, self._rows


def _reused(kind: type[Record], size: int) -> Sequence[Record]:
    """This thread's records: fresh memory would cost more in page faults than a small tree."""
    kept: Sequence[Record] = getattr(_memory, kind.__name__, ())
    if len(kept) < size:
        setattr(_memory, kind.__name__, kept := records(kind, size))
    return kept[:size]
