"""Searching under priors: the scenarios are refined until the best schedule settles."""

from collections.abc import Callable, Iterable

import numpy as np

from engine.arrays import Floats
from engine.cautions import Caution, CautionKind, Cautions
from engine.design.objective import Objective
from engine.errors import InputError
from engine.information.finite_state.method import FINITE_STATE

# Between two levels: the changes at which to stop, and the one at which to warn. They are finer
# than the digits of an efficiency that are shown.
_SETTLED_VALUE, _SETTLED_TIME, _ROUGH_VALUE = 1e-4, 3e-4, 2e-3
# Optima further than this below the best are not followed to the next level. Set by trial.
_CONTENDING = 0.02

# (an objective, the last level's contenders or None) -> scaled times that may be best.
Search = Callable[[Objective, list[Floats] | None], list[Floats]]


def refine(
    objectives: Iterable[Objective], search: Search
) -> tuple[Objective, list[Floats], Cautions]:
    """The finest objective that was needed, its contenders with the best first, and any caution."""
    contenders: list[Floats] = []
    value = np.nan
    for objective in objectives:
        found = np.array(search(objective, contenders or None))
        values = objective.values(objective.space.times(found))
        if not np.isfinite(values.max()):
            raise InputError(
                "within the priors, no schedule can identify the parameters, or the moments "
                "overflow. Give the priors tighter bounds, or add counts."
            )
        ranked = [found[i] for i in np.argsort(-values) if values[i] > values.max() - _CONTENDING]
        change = abs(values.max() - value)
        # No change can be told from the error of the values, and the peak is a parabola.
        noise = objective.choice.rtol * (objective.choice.method is FINITE_STATE)
        moved = np.abs(ranked[0] - contenders[0]).max() if contenders else np.inf
        is_settled = (
            change < max(_SETTLED_VALUE, 2 * noise) and moved < _SETTLED_TIME + 2 * noise**0.5
        )
        contenders, value = ranked, values.max()
        if is_settled:
            break
    if not change < _ROUGH_VALUE:
        message = f"the criterion is known only to about {min(change, 1):.1%}. Tighten the priors."
        return objective, contenders, (Caution(CautionKind.ROUGH_CRITERION, message),)
    return objective, contenders, ()
