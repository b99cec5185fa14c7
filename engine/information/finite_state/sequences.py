"""The information in imperfect counts, summed over every sequence of them that matters.

The cost is exponential in the number of counts, but no digit is lost to merging.
"""

import numpy as np

from engine.arrays import Floats
from engine.information.finite_state.hidden_chain import HiddenChain
from engine.information.merging.cholesky import chunks
from engine.markov.banded import Banded

# Sequences are filtered in chunks of 1 MB, but at least so many at once. It was set by trial, and
# trades the use of the processor's cache against calls to NumPy.
_CHUNK_NUMBERS, _FEWEST_SEQUENCES = 125_000, 64
# Very many sequences are rare, so one is dropped only this far below the tolerance. Set by trial.
_CUTOFF = 1e-6


def over_sequences(chain: HiddenChain, gaps: Floats) -> Floats:
    """Return the sum of L' L'ᵀ / L, where L is the probability of a sequence."""

    def descend(filtered: Floats, steps: list[Banded]) -> Floats:
        predicted = steps[0].applied_to(filtered)
        jets = chain.emission.applied_to(predicted)
        if len(steps) == 1:
            scaled = jets[1:] * np.sqrt(chain.inverse_probabilities(predicted, jets))
            return np.asarray((scaled := scaled.reshape(len(scaled), -1)) @ scaled.T)
        total = np.zeros((len(filtered) - 1,) * 2)
        parents, counts = np.nonzero(jets[0] > _CUTOFF * chain.rtol)
        size = max(_CHUNK_NUMBERS // predicted[:, 0].size, _FEWEST_SEQUENCES)
        for part in chunks(len(counts), size):
            total += descend(chain.update(predicted[:, parents[part]], counts[part]), steps[1:])
        return total

    return descend(
        chain.initial * chain.weights[:, None], [chain.transitions.matrix(gap) for gap in gaps]
    )
