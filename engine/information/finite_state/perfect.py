"""The information in perfect counts. They form a Markov chain, so it is a sum over transitions."""

import numpy as np

from engine.arrays import Floats
from engine.information.finite_state.hidden_chain import HiddenChain


def over_transitions(
    chain: HiddenChain, gaps: Floats, least_gap: float, gradient: bool
) -> tuple[Floats, Floats]:
    """Return the information and, if it is asked for, its derivative in each gap.

    What a gap below `least_gap` tells is taken to be in proportion to its length.
    """
    generator, k = chain.transitions.generator, len(chain.initial) - 1
    total, derivatives = np.zeros((k, k)), np.zeros((len(gaps), k, k))

    def counted(sizes: Floats) -> Floats:
        return chain.emission.applied_to(sizes) if chain.is_thinned else sizes

    before = chain.initial
    for i, gap in enumerate(gaps):
        step = chain.transitions.matrix(resolved := max(gap, least_gap))
        # The initial size is not counted, so the first count has its marginal distribution.
        sizes = step.dense() if i else step.applied_to(chain.initial)
        weights = before[0, 0] if i else np.ones(1)
        counts, share = counted(sizes), gap / resolved if resolved else 0.0
        scores = counts[1:] * chain.inverse_probabilities(sizes, counts)
        by_start = scores.transpose(1, 0, 2) @ counts[1:].transpose(1, 2, 0)
        total += share * (information := np.tensordot(weights, by_start, 1))
        if gradient and i:  # Each earlier gap moves the distribution of the start.
            derivatives[:i] += share * np.tensordot(generator.applied_to(before)[0, 0], by_start, 1)
        if gradient and gap < least_gap:
            derivatives[i] = information / least_gap
        elif gradient:
            change = counted(generator.applied_to(sizes))
            half = (scores * weights[:, None]).reshape(k, -1) @ (
                (change[1:] - scores * change[0] / 2).reshape(k, -1).T
            )
            derivatives[i] = half + half.T
        before = (step if gap == resolved else chain.transitions.matrix(gap)).applied_to(before)
    return total, derivatives
