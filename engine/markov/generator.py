"""The generator of a truncated birth-death chain, and the transition matrices that it gives."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from engine.arrays import Floats
from engine.errors import InputError

# Each squaring doubles the rounding error, which would reach 1e-3 at this many expected events.
_MOST_EVENTS = 1e12


def generator_matrix(birth: Any, death: Any) -> Any:
    """The dense generator Q. A birth in the last state ends the path."""
    return np.diag(birth[:-1], 1) + np.diag(death[1:], -1) - np.diag(birth + death)


def transition_matrix(birth: Any, death: Any, time: float) -> Any:
    """exp(Q time), with an absolute error. The rates may carry complex steps."""
    from scipy.linalg import expm

    return expm(generator_matrix(birth, death) * time)


def transition_derivative(birth: Floats, death: Floats, time: float, direction: Floats) -> Floats:
    """The derivative of exp(Q time) as Q moves in a direction, which is Van Loan's integral."""
    from scipy.linalg import expm_frechet

    exponent = generator_matrix(birth, death) * time
    derivative = expm_frechet(exponent, direction, compute_expm=False, check_finite=False)
    return np.asarray(time * derivative)


def occupation_times(birth: Floats, death: Floats, initial: Floats, time: float) -> Floats:
    """The expected time spent in each state, from an initial distribution."""
    from scipy.linalg import expm

    # An extra state feeds the initial distribution at a steady rate, which integrates over time.
    bordered = np.pad(generator_matrix(birth, death), (1, 0))
    bordered[0, 1:] = initial
    return np.asarray(expm(bordered * time)[0, 1:])


def jet_product(left: Floats, right: Floats) -> Floats:
    """Multiply two jets: each is a matrix followed by its derivative in each unknown."""
    out: Floats = left @ right[0]
    out[1:] += left[0] @ right[1:]
    return out


def uniformised_jet(birth: Floats, death: Floats, time: float) -> Floats:
    """From jets of the rates, the transition matrix's jet over a time that holds few events."""
    from engine.markov.uniformisation import propagate

    states = birth.shape[1]
    identity = np.zeros((states, len(birth), states))
    identity[:, 0] = np.eye(states)
    return np.ascontiguousarray(propagate(identity, birth, death, time, 4).transpose(1, 0, 2))


def transition_jets(birth: Floats, death: Floats) -> Callable[[float], Floats]:
    """From jets of the rates, a function that gives the transition matrix's jet over any gap.

    A short step of uniformisation is squared again and again, so no term is negative. The last
    few gaps are cached, because a search meets them again.
    """

    @functools.lru_cache(maxsize=int(min(16, 2e6 // (birth.size * birth.shape[1]))))
    def transition(gap: float) -> Floats:
        if (events := (birth[0] + death[0]).max() * gap) > _MOST_EVENTS:
            raise InputError(
                f"a gap of {gap:g} spans about {events:.0e} events, too many to follow exactly. "
                "Check the unit of time."
            )
        squarings = max(math.frexp(events / 2)[1], 0)
        jets = uniformised_jet(birth, death, gap / 2**squarings)
        for _ in range(squarings):
            jets = jet_product(jets, jets)
            jets[np.abs(jets) < 1e-140] = 0  # their products would be subnormal, and slow
        return jets

    return transition
