"""Arithmetic on jets: numbers that carry their derivatives.

A jet is [x, x', x_1, x'_1, x_2, x'_2, ...], where ' is the derivative in log(lam) and the
index is the derivative along one direction in the times. Without directions it is [x, x'].
A distribution over the number seen is an array with one jet in each row.
"""

import numpy as np

from engine.arrays import Floats
from engine.jit import kernel


@kernel
def log(jet: Floats) -> Floats:
    """The jet of log(x)."""
    out = np.empty(len(jet))
    out[0] = np.log(jet[0])
    for c in range(1, len(jet)):
        out[c] = jet[c] / jet[0]
    for c in range(2, len(jet), 2):
        out[c + 1] -= out[1] * out[c]
    return out


@kernel
def tilt(jets: Floats, rate: Floats) -> None:
    """Give row i the derivatives of a factor exp((i - centre) * rate), keeping its value.

    Normalising undoes the choice of centre; the mode is the one that loses no digits.
    """
    centre = 0
    for i in range(len(jets)):
        if jets[i, 0] > jets[centre, 0]:
            centre = i
    for c in range(2, jets.shape[1], 2):
        for i in range(len(jets)):
            x = i - centre
            along = jets[i, c] + x * rate[c] * jets[i, 0]
            jets[i, c + 1] += x * (
                rate[c] * jets[i, 1] + rate[1] * along + rate[c + 1] * jets[i, 0]
            )
            jets[i, c] = along
    for i in range(len(jets)):
        jets[i, 1] += (i - centre) * rate[1] * jets[i, 0]


@kernel
def normalise(jets: Floats) -> None:
    """Divide the rows by their sum."""
    scale = 1 / _column_sum(jets, 0)
    slope = _column_sum(jets, 1) * scale
    for i in range(len(jets)):
        jets[i, 1] = (jets[i, 1] - slope * jets[i, 0]) * scale
        jets[i, 0] *= scale
    for c in range(2, jets.shape[1], 2):
        along, mixed = _column_sum(jets, c), _column_sum(jets, c + 1)
        for i in range(len(jets)):
            jets[i, c] = (jets[i, c] - along * jets[i, 0]) * scale
            rest = jets[i, c + 1] - along * jets[i, 1] - mixed * jets[i, 0]
            jets[i, c + 1] = rest * scale - slope * jets[i, c]


@kernel
def _column_sum(jets: Floats, column: int) -> float:
    total = 0.0
    for i in range(len(jets)):
        total += jets[i, column]
    return total
