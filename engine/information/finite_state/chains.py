"""The hidden chains of an experiment, which are kept because a search needs them many times."""

import math

from engine.arrays import Integers
from engine.errors import TooCostlyError
from engine.information.base import Experiment
from engine.information.finite_state.hidden_chain import HiddenChain
from engine.information.finite_state.sizes import followed_sizes
from engine.markov.truncation import MOST_STATES

# A limit of policy, of 240 MB, on the tables of all the chains that are kept but the newest.
_MOST_NUMBERS = 3e7
# A grid for perfect counts resolves gaps down to the horizon over some power of this.
GAP_RATIO = 4.0


def sizes_for(experiment: Experiment, n: int, rtol: float, gap: float = 0.0) -> Integers | None:
    """Return the sizes to follow, or None if they are too many. Perfect counts need their gap."""
    gap = rounded_gap(experiment, gap)
    grids, key = experiment.grids, key_of(experiment, n, rtol, gap)
    if key not in grids:
        sizes = followed_sizes(experiment, n, rtol, gap)
        grids[key] = None if sizes is None or len(sizes) > MOST_STATES else sizes
    return grids[key]


def chain_for(experiment: Experiment, n: int, rtol: float, gap: float = 0.0) -> HiddenChain:
    """Return the chain on those sizes, or refuse."""
    if (sizes := sizes_for(experiment, n, rtol, gap)) is None:
        raise TooCostlyError(
            f"{experiment.model!r} needs over {MOST_STATES:,} states by time "
            f"{experiment.horizon:g}. Use a shorter study, or method 'diffusion'."
        )
    chains, key = experiment.chains, key_of(experiment, rtol, sizes.tobytes())
    if key not in chains:
        held = sum(chain.numbers for chain in chains.values())
        while chains and held > _MOST_NUMBERS:
            held -= chains.pop(next(iter(chains))).numbers
        chains[key] = HiddenChain(experiment, sizes, rtol)
    found: HiddenChain = chains[key]
    return found


def rounded_gap(experiment: Experiment, gap: float) -> float:
    """Return the gap that a grid is to resolve, rounded down so that few grids are needed."""
    if not (experiment.observation.counts.is_perfect and experiment.horizon):
        return 0.0
    power = math.log(experiment.horizon / gap, GAP_RATIO) if gap else 0
    return float(experiment.horizon / GAP_RATIO ** math.ceil(power - 1e-9))


def key_of(experiment: Experiment, *more: object) -> tuple[object, ...]:
    """Return a key for what an experiment keeps, which tells it from its variants."""
    return experiment.model, experiment.observation, experiment.horizon, experiment.unknowns, *more
