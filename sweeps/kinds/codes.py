"""The numbers by which stores record a method: its position here. New names go at the end."""

from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from engine.arrays import Floats

Mask = NDArray[np.bool_]

METHOD_CODES = ("exact", "recurrence", "approximation", "diffusion", "monte-carlo")
SIMULATOR_CODES = ("exact", "tau-leaping", "branching")
TRANSITION_CODES = ("uniformisation", "matrix-exponential", "laplace", "diffusion", "galton-watson")

APPROXIMATE_METHODS = ("approximation", "diffusion")
APPROXIMATE_CODES = [METHOD_CODES.index(name) for name in APPROXIMATE_METHODS]


def method_variable(axes: Collection[object]) -> str:
    """The name of the variable that says which method ran. An axis may have the usual one."""
    return "method_used" if "method" in axes or "method_asked" in axes else "method"


def approximate_among_exact(methods: Floats) -> Mask:
    """Which of these codes are approximations, provided that another is exact or sampled."""
    approximate = np.isin(methods, APPROXIMATE_CODES)
    return approximate & (~approximate & ~np.isnan(methods)).any()
