"""The generator of a truncated birth-death chain, and the transition matrices that it gives."""

from typing import Any

import numpy as np

from popdesign.engine.arrays import Floats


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


def uniformised_jet(birth: Floats, death: Floats, time: float) -> Floats:
    """From jets of the rates, the transition matrix's jet over a time that holds few events."""
    from popdesign.engine.markov.uniformisation import propagate

    states = birth.shape[1]
    identity = np.zeros((states, len(birth), states))
    identity[:, 0] = np.eye(states)
    return np.ascontiguousarray(propagate(identity, birth, death, time, 4).transpose(1, 0, 2))
