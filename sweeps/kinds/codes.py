"""The numbers by which stores record methods and cautions.

The released names keep theirs. Any other takes the next, so it goes at the end of its own table.
"""

from collections.abc import Collection, Iterable

import numpy as np
from numpy.typing import NDArray

from popdesign.engine.cautions import Caution, CautionKind
from popdesign.engine.inference.likelihoods import choice as likelihoods
from popdesign.engine.information.choice import METHODS
from popdesign.engine.simulation.paths import SIMULATORS

Mask = NDArray[np.bool_]


def _codes(released: str, table: Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys([*released.split(), *table]))


METHOD_CODES = _codes("exact recurrence approximation diffusion monte-carlo", METHODS)
SIMULATOR_CODES = _codes("exact tau-leaping branching", SIMULATORS)
TRANSITION_CODES = _codes(
    "uniformisation matrix-exponential laplace diffusion galton-watson",
    (name for name, method in likelihoods.METHODS.items() if method.takes_counts),
)

APPROXIMATE_METHODS = [name for name, method in METHODS.items() if not method.meets_rtol]
APPROXIMATE_CODES = [METHOD_CODES.index(name) for name in APPROXIMATE_METHODS]
APPROXIMATE_TRANSITIONS = [
    code for code, name in enumerate(TRANSITION_CODES) if likelihoods.METHODS[name].is_approximate
]

CAUTION_MASKS = {kind: 1 << place for place, kind in enumerate(CautionKind)}


def caution_flags(cautions: Iterable[Caution]) -> int:
    """The kinds of some cautions, as one number."""
    return sum({CAUTION_MASKS[kind] for kind, _ in cautions})


def method_variable(axes: Collection[object]) -> str:
    """The name of the variable that says which method ran. An axis may have the usual one."""
    return "method_used" if "method" in axes or "method_asked" in axes else "method"
