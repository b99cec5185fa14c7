"""The Laplace transform of the transition probabilities, and its numerical inversion."""

import math
from typing import Any

import numpy as np

from engine.arrays import Floats, Integers

# Abate and Whitt's constant, which makes the aliasing error exp(-A), and their Euler terms.
_A, _EULER_TERMS = 24.0, 16


def laplace_rule(time: float, fastest: float) -> tuple[Any, Floats]:
    """Points s and weights w such that f(time) = Re Σ w F(s), to about 1e-10 of f's largest value.

    Abate and Whitt's method: the trapezoid rule on a vertical line, with Euler summation. The
    number of plain terms was set by trial, and tests/engine/test_likelihood.py checks the accuracy.
    """
    plain = 24 + int(3 * math.sqrt(fastest * time))
    k = np.arange(plain + _EULER_TERMS + 1)
    binomial = [math.comb(_EULER_TERMS, j) / 2**_EULER_TERMS for j in range(_EULER_TERMS + 1)]
    kept = np.concatenate([[0.5], np.ones(plain - 1), np.cumsum(binomial)[::-1]])
    return (_A + 2j * np.pi * k) / (2 * time), math.exp(_A / 2) / time * (-1.0) ** k * kept


def resolvent(birth: Floats, death: Floats, points: Any, states: Integers, rows: bool) -> Any:
    """Rows, or else columns, of (s - Q)^-1, over [size, point, state], by Thomas's algorithm."""
    below, above = (birth[:-1], death[1:]) if rows else (death[1:], birth[:-1])
    pivots = points[:, None] + (birth + death)[:, None, None]
    out = np.zeros((len(birth), len(points), len(states)), complex)
    out[states, :, np.arange(len(states))] = 1
    for z in range(1, len(birth)):
        factor = below[z - 1] / pivots[z - 1]
        pivots[z] -= factor * above[z - 1]
        out[z] += factor * out[z - 1]
    out /= pivots
    for z in range(len(birth) - 2, -1, -1):
        out[z] += above[z] / pivots[z] * out[z + 1]
    return out
