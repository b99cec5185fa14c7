"""Which stored results a later release corrects.

Every cell, probe and trial records the revision of the engine that computed it. To make a
correction, raise REVISION, and add to _CORRECTIONS a test for the earlier results that it changes.
A test sees only settings and stored numbers. It must not run a user's model, since `status` asks.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from engine import PureBirth
from engine.arrays import Floats
from sweeps.kinds.base import Cell, Kind, Result, Variable
from sweeps.kinds.codes import METHOD_CODES, Mask
from sweeps.kinds.drops import DropsKind
from sweeps.kinds.information import InformationKind
from sweeps.kinds.replicated import Replicated
from sweeps.kinds.study import StudyKind

# Releases before 0.2.0 recorded none, and count as revision 0.
REVISION = 1
ENGINE_REVISION = Variable("engine_revision", "revision of the engine that computed the cell")

# One row for each cell, by the name of the axis or variable.
Columns = Mapping[str, Floats]

_DIFFUSION = METHOD_CODES.index("diffusion")
# These describe revision 0, so they must not follow the engine. For pure birth with p known, its
# 'auto' took the diffusion only if so many founders were seen, and there were more counts than it
# could afford. The counts are lower bounds, from a scan of its costs over lam, p, x0 and rtol.
_FEWEST_SEEN, _AFFORDED_COUNTS, _AFFORDED_COUNTS_UNDER_PRIORS = 20, 20, 3


def are_outdated(kind: Kind, revisions: Floats, cells: Columns, values: Columns) -> Mask:
    """Which of these cells a later revision corrects."""
    found = np.zeros(len(revisions), bool)
    for revision, affects in _CORRECTIONS.items():
        found |= (revisions < revision) & affects(kind, cells, values)
    return found


def is_outdated_probe(kind: Kind, revision: int, cell: Cell, findings: Result) -> bool:
    """Whether a cell that used this probe would be outdated."""
    name = findings.get("method")
    method = METHOD_CODES.index(name) if name in METHOD_CODES else np.nan
    return _is_outdated(kind, revision, cell, {"method": method})


def is_outdated_set_up(
    kind: Replicated, revision: int, cell: Cell, arm: str, findings: Result
) -> bool:
    """Whether a cell that used this set-up of an arm would be outdated."""
    is_arm = np.array(kind.arm_names) == arm
    values = {
        name: np.where(is_arm, value, np.nan)
        for name, value in findings.items()
        if not np.ndim(value)
    }
    return _is_outdated(kind, revision, cell, values)


def _is_outdated(kind: Kind, revision: int, cell: Cell, values: Mapping[str, ArrayLike]) -> bool:
    def row(given: Mapping[str, Any]) -> Columns:
        return {name: np.array([value], float) for name, value in given.items()}

    if revision >= REVISION:
        return False
    return bool(are_outdated(kind, np.array([revision], float), row(cell), row(values))[0])


def _took_diffusion_unasked(kind: Kind, cells: Columns, values: Columns) -> Mask:
    """Revision 0 gave much of 'auto' to the diffusion, with an error that ignored this.

    Where it did not record the method of a search, one that could have taken the diffusion counts.
    """
    found = np.zeros(len(cells["t_max"]), bool)
    if not isinstance(kind, InformationKind):
        return found
    if kind.method == "auto" and "method" in values:
        found |= (values["method"] == _DIFFUSION).any(axis=tuple(range(1, values["method"].ndim)))
    if isinstance(kind, DropsKind) and kind.method == "auto":
        # The stored method is that of one probe, and the others go up to p = 1.
        found |= (cells["x0"] > _FEWEST_SEEN) & (cells["n"] > _AFFORDED_COUNTS)
    if isinstance(kind, StudyKind):
        # The stored method is that of the final evaluation.
        for design, methods in zip(kind.designs.values(), values["method"].T, strict=True):
            if design.is_sought and (getattr(design, "method", None) or kind.method) == "auto":
                found |= ~np.isnan(methods) & _could_fall_back(kind, cells, design.is_robust)
    return found


def _could_fall_back(kind: StudyKind, cells: Columns, has_priors: bool) -> Mask:
    if kind.model != PureBirth.name or kind.estimate_p:
        return np.ones(len(cells["n"]), bool)
    afforded = _AFFORDED_COUNTS_UNDER_PRIORS if has_priors else _AFFORDED_COUNTS
    return (cells["p"] * cells["x0"] >= _FEWEST_SEEN) & (cells["p"] < 1) & (cells["n"] > afforded)


# By the revision that made the correction.
_CORRECTIONS: dict[int, Callable[[Kind, Columns, Columns], Mask]] = {1: _took_diffusion_unasked}
