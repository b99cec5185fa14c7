"""The information in imperfect counts, by a forward filter whose nodes are merged at each count.

Distributions are over [jet, node, size], and those of a count over [jet, node, count]. A backward
pass through the same steps gives the gradient in all the gaps at once. Its arrays are adjoints:
gradients of the result in the arrays of the forward pass.
"""

from typing import NamedTuple

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.information.finite_state.features import Children, add_adjoint, features_of
from popdesign.engine.information.finite_state.hidden_chain import HiddenChain
from popdesign.engine.information.merging.levels import Level, Merge, MergedSum
from popdesign.engine.markov.jets import Banded

_CUTOFF = 1e-3  # a child is dropped if its probability is this far below the tolerance


class _Step(NamedTuple):
    """What the backward pass needs of one count."""

    updated: Floats  # the nodes, before they were normalised
    factors: list[Banded]
    predicted: Floats
    scores: Floats  # [unknown, node, count]
    children: Children | None = None


class MergedFilter:
    """Expands the levels of the tree of counts, for `merged_sum`.

    Args:
        chain: The hidden chain.
        times: Those of the counts.
        opening: A shorter gap is lengthened to this.
        lookahead: Children are also followed if so much more time would make them probable, since
            they bear on the gradient.
    """

    def __init__(
        self, chain: HiddenChain, times: Floats, opening: float = 0.0, lookahead: float = 0.0
    ) -> None:
        self._chain, self._lookahead = chain, lookahead
        self._legs = chain.experiment.timeline.legs(times)
        for leg in self._legs:
            *before, (last, time) = leg
            leg[-1] = last, max(time, opening - sum(t for _, t in before))
        self._emissions = [chain.emission(leg) for leg in self._legs]
        self._steps: list[_Step] = []

    def expand(self, depth: int, kept: Integers, importance: Floats) -> Level:
        """Turn the children kept into nodes, and describe their own children."""
        chain, leg, emission = self._chain, self._legs[depth], self._emissions[depth]
        is_last = depth == len(self._legs) - 1
        del self._steps[depth:]
        predicted = updated = chain.initial
        if depth and (before := self._steps[-1].children):
            earlier = self._steps[-1].predicted[:, before.parents[kept]]
            updated = self._emissions[depth - 1].update(earlier, before.counts[kept])
            predicted = _normalised(updated)
        for factor in (factors := chain.factors(leg)):
            predicted = factor.applied_to(predicted)
        sums = (emission.matrix if is_last else emission.moments).applied_to(predicted)
        sums = sums.reshape(len(sums), len(kept), len(emission.counts), -1)
        predictive = np.ascontiguousarray(sums[..., 0])
        inverse = emission.inverse_probabilities(predicted, predictive)
        scores = predictive[1:] * inverse
        information = scores.transpose(1, 0, 2) @ predictive[1:].transpose(1, 2, 0)
        entries = information.reshape(len(kept), -1)
        if is_last:
            self._steps.append(_Step(updated, factors, predicted, scores))
            return Level(entries, kept[:0], np.empty(0), np.empty(0))

        priorities, shares = predictive[0], importance / importance.sum()
        if sum(time for _, time in leg) < self._lookahead:
            change = emission.matrix.applied_to(chain.flow(leg[-1][0], predicted))[0]
            priorities = priorities + self._lookahead * np.abs(change)
        cutoffs = np.minimum(_CUTOFF * chain.rtol / len(kept) / shares, priorities.max(axis=1) / 2)
        followed = np.flatnonzero((priorities > cutoffs[:, None]) & (inverse > 0))
        parents, counts = np.divmod(followed, len(emission.counts))
        usual_size = 1 + float(shares @ predictive[0] @ emission.centres)
        usual_scores = np.sqrt(shares @ information.diagonal(0, 1, 2) + 1e-200)
        scales = emission.p, usual_size, usual_scores
        children = Children(sums, parents, counts, emission.centres, *scales)
        self._steps.append(_Step(updated, factors, predicted, scores, children))
        probabilities, features = _probabilities(children)[0], features_of(children).T
        priorities = priorities[parents, counts]
        return Level(entries, parents, probabilities, features, priorities=priorities)

    def gradient(self, found: MergedSum, weights: Floats) -> Floats:
        """Return the gradient in the gaps of a weighted sum of the information's entries."""
        chain, gradient, later = self._chain, np.zeros(len(self._legs)), np.empty(0)
        for depth, step in reversed(list(enumerate(self._steps))):
            leg, emission = self._legs[depth], self._emissions[depth]
            masses = found.merges[depth - 1].weights if depth else chain.weights
            weighted = (weights @ step.scores.reshape(len(weights), -1)).reshape(step.scores.shape)
            weighted *= masses[:, None]
            of_value = -(weighted * step.scores).sum(0, keepdims=True)
            adjoint = np.concatenate([of_value, 2 * weighted])
            if (children := step.children) is None:
                adjoint = emission.matrix.adjoint(adjoint)
            else:
                merge, remaining = found.merges[depth], found.remaining[depth + 1] @ weights.ravel()
                sums = _sums_adjoint(children, merge, masses, remaining)
                sums[..., 0] += adjoint
                adjoint = emission.moments.adjoint(sums.reshape(*sums.shape[:2], -1))
                is_parent = np.arange(len(masses))[:, None] == children.parents[merge.kept]
                of_kept = emission.update_adjoint(later, children.counts[merge.kept])
                adjoint += is_parent.astype(float) @ of_kept
            # A later end turns a transition matrix P into P Q, and a later beginning into -Q P.
            gradient[depth] += (at_end := np.vdot(adjoint, chain.flow(leg[-1][0], step.predicted)))
            if depth:
                for factor in reversed(step.factors):
                    adjoint = factor.adjoint(adjoint)
                if len(leg) > 1:  # An earlier gap moves both, and now the two do not cancel.
                    flow = chain.flow(leg[0][0], _normalised(step.updated))
                    gradient[:depth] += at_end - np.vdot(adjoint, flow)
                later = _normalised_adjoint(step.updated, adjoint)
        return gradient


def _probabilities(children: Children) -> tuple[Floats, Floats]:
    """Those of the children followed, which share what the others had; and their former totals."""
    own = children.sums[0, children.parents, children.counts, 0]
    totals = np.bincount(children.parents, own).astype(float)[children.parents]
    return own / totals, totals


def _sums_adjoint(children: Children, merge: Merge, masses: Floats, remaining: Floats) -> Floats:
    """Go back through a merge, given the information that remains after each child kept.

    That information is interpolated to the other children. It changes with their probabilities and,
    as far as the children kept do not stand for them, with their features.
    """
    adjoint, parents = np.zeros_like(children.sums), children.parents
    probabilities, totals = _probabilities(children)
    if merge.interpolation is not None:
        jets, left_out = merge.interpolation.jets(remaining), masses[parents] * probabilities
        left_out[merge.kept] -= merge.weights
        add_adjoint(children, jets[1:] * left_out, adjoint)
        remaining = jets[0]
    excess = remaining - np.bincount(parents, probabilities * remaining)[parents]
    adjoint[0, parents, children.counts, 0] += masses[parents] * excess / totals
    return adjoint


def _normalised(updated: Floats) -> Floats:
    totals = updated.sum(axis=2, keepdims=True)
    nodes: Floats = updated / totals[0]
    nodes[1:] -= nodes[0] * (totals[1:] / totals[0])
    return nodes


def _normalised_adjoint(updated: Floats, adjoint: Floats) -> Floats:
    totals = updated.sum(axis=2, keepdims=True)
    scaled = updated / totals[0]
    adjoint[0] -= (adjoint[1:] * (totals[1:] / totals[0])).sum(axis=0)
    adjoint[1:] -= (adjoint[1:] * scaled[0]).sum(axis=2, keepdims=True)
    adjoint[0] -= np.einsum("jmz,jmz->m", adjoint, scaled)[:, None]
    return np.asarray(adjoint / totals[0])
