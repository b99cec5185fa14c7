"""The information in imperfect counts of any chain, by the forward filter of a hidden Markov model.

A jet is an array with a value at index 0, followed by its derivative in each unknown.
`filtered[:, i, z]` is the jet of the probability of the sequence i and the size z, and
`emission[:, z, y]` is that of the count y given the size z.
"""

import math

import numpy as np

from engine.arrays import Floats, Integers
from engine.errors import InputError
from engine.information.merging.cholesky import chunks
from engine.information.merging.levels import Level, merged_information
from engine.information.pure_birth.tree.features import cumulant_features
from engine.markov.generator import jet_product
from engine.observation import CountDistribution

# Sequences are filtered in chunks of 1 MB, but at least so many at once. It was set by trial, and
# trades the use of the processor's cache against calls to NumPy.
_CHUNK_NUMBERS, _FEWEST_SEQUENCES = 125_000, 64
# An outcome of a smaller probability counts as impossible, and must have a negligible derivative.
# Transition probabilities are set to 0 at 1e-140, safely below that.
_IMPOSSIBLE, _NEGLIGIBLE = 1e-120, 1e-20


def outcome_information(jets: Floats) -> Floats:
    """Return the sum of L' L'ᵀ / L over all outcomes, from the jets of their probabilities L."""
    scaled = _scaled_derivatives(jets.reshape(len(jets), -1))
    return scaled @ scaled.T


def over_sequences(initial: Floats, steps: list[Floats], emission: Floats, cutoff: float) -> Floats:
    """Sum over every sequence of counts more probable than `cutoff`, at a cost exponential in n."""

    def descend(filtered: Floats, steps: list[Floats]) -> Floats:
        predicted = jet_product(filtered, steps[0])
        if len(steps) == 1:
            return outcome_information(predicted)
        total = np.zeros((len(filtered) - 1,) * 2)
        parents, counts = np.nonzero(predicted[0] @ emission[0] > cutoff)
        size = max(_CHUNK_NUMBERS // predicted[:, 0].size, _FEWEST_SEQUENCES)
        for part in chunks(len(counts), size):
            children = _update(predicted[:, parents[part]], emission, counts[part])
            total += descend(children, steps[1:])
        return total

    return descend(initial, [*steps[:-1], jet_product(steps[-1], emission)])


def over_merged_nodes(
    initial: Floats,
    steps: list[Floats],
    emission: Floats,
    distribution: CountDistribution,
    cutoff: float,
    rtol: float,
) -> tuple[Floats, float]:
    """Sum at a cost linear in n, by merging nodes. Also return the error that merging adds."""
    predicted, parents, counts = initial, np.empty(0, np.int64), np.empty(0, np.int64)

    def expand(depth: int, kept: Integers, importance: Floats) -> Level:
        nonlocal predicted, parents, counts
        filtered = initial
        if depth:
            filtered = _update(predicted[:, parents[kept]], emission, counts[kept])
            filtered /= filtered[0].sum(axis=1, keepdims=True)
            filtered[1:] -= filtered[0] * filtered[1:].sum(axis=2, keepdims=True)
        predicted = jet_product(filtered, steps[depth])
        predictive = jet_product(predicted, emission)
        scaled = _scaled_derivatives(predictive)
        information = np.einsum("imy,jmy->mij", scaled, scaled)
        parents, counts = np.nonzero(predictive[0] * importance[:, None] > cutoff / len(kept))
        scores = np.sqrt(np.diag(np.average(information, axis=0, weights=importance)).clip(1e-200))
        features = _features(predicted, emission, parents, counts, distribution, scores)
        probabilities, scales = predictive[0, parents, counts, None], np.ones((len(counts), 1))
        entries, gradients = information.reshape(len(kept), 1, -1), np.empty((0, *features.shape))
        return Level(entries, parents, probabilities, scales, features, gradients)

    total, error = merged_information(expand, len(steps), 1, rtol)
    return total.reshape(len(initial) - 1, -1), error


def _features(
    predicted: Floats,
    emission: Floats,
    parents: Integers,
    counts: Integers,
    distribution: CountDistribution,
    scores: Floats,
) -> Floats:
    """Find each child's features without forming its filtering distribution.

    Moments are first taken about the size that the count suggests, to keep their digits.
    """
    sizes, p = np.arange(predicted.shape[2]), distribution.p
    centres = np.minimum(np.arange(emission.shape[2]) / p, sizes[-1])
    powers = (emission * (sizes[:, None] - centres) ** j for j in range(5))
    sums = np.array([jet_product(predicted, power)[:, parents, counts] for power in powers])
    raw = sums / sums[0, 0]
    raw[:, 1:] -= raw[:, :1] * raw[0, 1:].copy()
    shift = -raw[1, 0]
    central = np.array(
        [sum(math.comb(j, i) * raw[i] * shift ** (j - i) for i in range(j + 1)) for j in range(5)]
    )
    mean = np.maximum(centres[counts] - shift, 0)
    # For the scale of the features, a count is taken to be no more precise than a Poisson one.
    variance = np.maximum(mean / p, distribution.variance(mean) / p**2)
    location = np.sqrt(mean / (1 + mean.mean()))
    return cumulant_features(location, central[2:, 0], central[1:4, 1:], variance, scores[:, None])


def _update(predicted: Floats, emission: Floats, counts: Integers) -> Floats:
    """Multiply each distribution by the likelihood of its count."""
    likelihood = emission.transpose(0, 2, 1)[:, counts]
    filtered: Floats = predicted * likelihood[0]
    filtered[1:] += predicted[0] * likelihood[1:]
    return filtered


def _scaled_derivatives(jets: Floats) -> Floats:
    """Return L' / sqrt(L)."""
    possible = jets[0] > _IMPOSSIBLE
    if np.abs(jets[1:, ~possible]).max(initial=0) > _NEGLIGIBLE:
        raise InputError(
            "the information is infinite, because an unknown is 0 and any other value would allow "
            "counts that are now impossible. Give it a value above 0, or make it known."
        )
    return np.asarray(jets[1:] * (possible / np.sqrt(np.maximum(jets[0], _IMPOSSIBLE))))
