"""The numbers by which stores record methods and cautions. New names go at the end of a list."""

from collections.abc import Collection, Iterable

import numpy as np
from numpy.typing import NDArray

from engine.arrays import Floats
from engine.cautions import Caution, CautionKind

Mask = NDArray[np.bool_]

METHOD_CODES = ("exact", "recurrence", "approximation", "diffusion", "monte-carlo")
SIMULATOR_CODES = ("exact", "tau-leaping", "branching")
TRANSITION_CODES = ("uniformisation", "matrix-exponential", "laplace", "diffusion", "galton-watson")

APPROXIMATE_METHODS = ("approximation", "diffusion")
APPROXIMATE_CODES = [METHOD_CODES.index(name) for name in APPROXIMATE_METHODS]

CAUTION_MASKS = {kind: 1 << place for place, kind in enumerate(CautionKind)}


def caution_flags(cautions: Iterable[Caution]) -> int:
    """The kinds of some cautions, as one number."""
    return sum({CAUTION_MASKS[kind] for kind, _ in cautions})


def method_variable(axes: Collection[object]) -> str:
    """The name of the variable that says which method ran. An axis may have the usual one."""
    return "method_used" if "method" in axes or "method_asked" in axes else "method"


def approximate_among_exact(methods: Floats) -> Mask:
    """Which of these codes are approximations, provided that another is exact or sampled."""
    approximate = np.isin(methods, APPROXIMATE_CODES)
    return approximate & (~approximate & ~np.isnan(methods)).any()
