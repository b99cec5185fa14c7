"""The hidden chains of an experiment, which are kept because a search needs them many times."""

import math

import numpy as np

from engine.arrays import Floats, Integers
from engine.errors import TooCostlyError
from engine.information.base import Experiment
from engine.information.finite_state.hidden_chain import HiddenChain
from engine.information.finite_state.sizes import followed_sizes
from engine.markov.truncation import MOST_STATES

# A limit of policy, of 240 MB, on the tables of all the chains that are kept but the newest.
_MOST_NUMBERS = 3e7
# A grid for perfect counts resolves gaps down to the horizon over some power of this.
_GAP_RATIO = 4.0


def sizes_for(experiment: Experiment, n: int, rtol: float, least_gap: float) -> Integers | None:
    """Return the sizes to follow, or None if they are too many."""
    grids, key = experiment.grids, _key(experiment, n, rtol, least_gap)
    if key not in grids:
        sizes = followed_sizes(experiment, n, rtol, least_gap)
        grids[key] = None if sizes is None or len(sizes) > MOST_STATES else sizes
    return grids[key]


def chain_for(experiment: Experiment, n: int, rtol: float, least_gap: float) -> HiddenChain:
    """Return the chain on those sizes, or refuse."""
    if (sizes := sizes_for(experiment, n, rtol, least_gap)) is None:
        raise TooCostlyError(
            f"{experiment.model!r} needs over {MOST_STATES:,} states by time "
            f"{experiment.horizon:g}. Use a shorter study, or method 'diffusion'."
        )
    chains, key = experiment.chains, _key(experiment, rtol, sizes.tobytes())
    if key not in chains:
        held = sum(chain.numbers for chain in chains.values())
        while chains and held > _MOST_NUMBERS:
            held -= chains.pop(next(iter(chains))).numbers
        chains[key] = HiddenChain(experiment, sizes, rtol)
    found: HiddenChain = chains[key]
    return found


def resolved_gap(experiment: Experiment, gaps: Floats) -> float:
    """Return the gap that a grid must resolve, rounded down so that few grids are needed."""
    if not experiment.observation.counts.is_perfect or not gaps.any():
        return 0.0
    power = math.log(experiment.horizon / np.min(gaps[gaps > 0]), _GAP_RATIO)
    return float(experiment.horizon / _GAP_RATIO ** math.ceil(power))


def _key(experiment: Experiment, *more: object) -> tuple[object, ...]:
    return experiment.model, experiment.observation, experiment.horizon, experiment.unknowns, *more
