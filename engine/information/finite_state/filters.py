"""The information in imperfect counts of any chain, from its transition matrices.

Arrays of jets hold a value in row 0, and its derivative in each unknown after it.
`beliefs[:, i, z]` is the chance of sequence i and size z, and `seen[:, z, y]` that of count y.
"""

import math

import numpy as np

from engine.arrays import Floats, Integers
from engine.errors import InputError
from engine.information.merging.features import belief_features
from engine.information.merging.levels import Generation, merged_information
from engine.markov.generator import jet_product

_BLOCK_NUMBERS = 125_000
_IMPOSSIBLE = 1e-120


def squared_scores(jets: Floats) -> Floats:
    """The sum of L' L'ᵀ / L over all outcomes."""
    scaled = _scaled_slopes(jets.reshape(len(jets), -1))
    total: Floats = scaled @ scaled.T
    return total


def over_sequences(beliefs: Floats, steps: list[Floats], seen: Floats, cut: float) -> Floats:
    """Sum over every sequence of counts whose chance exceeds `cut`: a cost exponential in n."""

    def descend(beliefs: Floats, steps: list[Floats]) -> Floats:
        moved = jet_product(beliefs, steps[0])
        if len(steps) == 1:
            return squared_scores(moved)
        total = np.zeros((len(beliefs) - 1,) * 2)
        sequence, count = np.nonzero(moved[0] @ seen[0] > cut)
        block = max(_BLOCK_NUMBERS // moved[:, 0].size, 64)
        for part in (slice(start, start + block) for start in range(0, len(count), block)):
            total += descend(_weighed(moved[:, sequence[part]], seen, count[part]), steps[1:])
        return total

    return descend(beliefs, [*steps[:-1], jet_product(steps[-1], seen)])


def over_merged_nodes(
    start: Floats, steps: list[Floats], seen: Floats, p: float, cut: float, rtol: float
) -> tuple[Floats, float]:
    """The same at a cost linear in n, with the error that merging adds."""
    moved = start
    parents = counts = np.empty(0, np.int64)

    def grow(depth: int, kept: Integers, importance: Floats) -> Generation:
        nonlocal moved, parents, counts
        beliefs = (
            _normalised(_weighed(moved[:, parents[kept]], seen, counts[kept])) if depth else start
        )
        moved = jet_product(beliefs, steps[depth])
        law = jet_product(moved, seen)
        slopes = _scaled_slopes(law)
        own = np.einsum("imy,jmy->mij", slopes, slopes)
        parents, counts = np.nonzero(law[0] * importance[:, None] > cut / len(kept))
        scores = np.sqrt(np.diag(np.average(own, axis=0, weights=importance)).clip(1e-200))
        features = _features(moved, seen, parents, counts, p, scores)
        chances, sizes = law[0, parents, counts, None], np.ones((len(counts), 1))
        entries, motions = own.reshape(len(own), 1, -1), np.empty((0, *features.shape))
        return Generation(entries, parents, chances, sizes, features, motions)

    total, error = merged_information(grow, len(steps), 1, rtol)
    return total.reshape(len(start) - 1, -1), error


def _features(
    moved: Floats, seen: Floats, parents: Integers, counts: Integers, p: float, scores: Floats
) -> Floats:
    """Of each child, without making it. Moments are taken about count / p, to keep their digits."""
    sizes = np.arange(moved.shape[2])
    centres = np.minimum(np.arange(seen.shape[2]) / p, sizes[-1])
    sums = np.array(
        [
            jet_product(moved, seen * (sizes[:, None] - centres) ** j)[:, parents, counts]
            for j in range(5)
        ]
    )
    raw = sums / sums[0, 0]
    raw[:, 1:] -= raw[:, :1] * raw[0, 1:].copy()
    offset = raw[1, 0]
    central = np.array(
        [
            sum(math.comb(j, i) * raw[i] * (-offset) ** (j - i) for i in range(j + 1))
            for j in range(5)
        ]
    )
    mean = np.maximum(centres[counts] + offset, 0)
    place, noise = np.sqrt(mean / (1 + mean.mean())), mean / p
    return belief_features(place, central[2:, 0], central[1:4, 1:], noise, scores[:, None])


def _weighed(beliefs: Floats, seen: Floats, counts: Integers) -> Floats:
    likelihood = seen.transpose(0, 2, 1)[:, counts]
    children: Floats = beliefs * likelihood[0]
    children[1:] += beliefs[0] * likelihood[1:]
    return children


def _normalised(beliefs: Floats) -> Floats:
    beliefs /= beliefs[0].sum(axis=1, keepdims=True)
    beliefs[1:] -= beliefs[0] * beliefs[1:].sum(axis=2, keepdims=True)
    return beliefs


def _scaled_slopes(jets: Floats) -> Floats:
    """L' / sqrt(L)."""
    possible = jets[0] > _IMPOSSIBLE
    if np.abs(jets[1:, ~possible]).max(initial=0) > 1e-20:
        raise InputError(
            "the information is infinite, because an unknown is 0 and any other value would allow "
            "counts that are now impossible. Give it a value above 0, or make it known."
        )
    scaled: Floats = jets[1:] * (possible / np.sqrt(np.maximum(jets[0], _IMPOSSIBLE)))
    return scaled
