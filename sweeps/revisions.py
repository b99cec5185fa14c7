"""Which stored results a later release corrects.

Every cell, probe and trial records the revision of the engine that computed it. To make a
correction, raise REVISION, and add to _CORRECTIONS a test for the earlier results that it changes.
A test sees settings and stored numbers. It must not run a user's model, since `status` asks.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.errors import InputError, UnreliableError, spelling
from popdesign.engine.information.boundary import check_interior
from popdesign.engine.models.base import CEILING
from popdesign.engine.models.logistic import PureBirth
from popdesign.engine.options import ESTIMABLE
from popdesign.engine.quantities import P
from popdesign.sweeps.grid import to_cells
from popdesign.sweeps.kinds.base import AXIS_OPTIONS, Cell, Kind, Result, Variable, count_of
from popdesign.sweeps.kinds.codes import METHOD_CODES, Mask, method_variable
from popdesign.sweeps.kinds.design import DesignKind
from popdesign.sweeps.kinds.drops import DropsKind
from popdesign.sweeps.kinds.fisher import FRACTIONS
from popdesign.sweeps.kinds.information import CriterionKind, InformationKind
from popdesign.sweeps.kinds.replicated import Replicated
from popdesign.sweeps.kinds.study import StudyKind

# Releases before 0.2.0 recorded none, and count as revision 0.
REVISION = 2
ENGINE_REVISION = Variable("engine_revision", "revision of the engine that computed the cell")

# One row for each cell, by the name of the axis or variable.
Columns = Mapping[str, Floats]

_DIFFUSION = METHOD_CODES.index("diffusion")
# These describe revision 0, so they must not follow the engine. For pure birth with p known, its
# 'auto' took the diffusion only if so many founders were seen, and there were more counts than it
# could afford. The counts are lower bounds, from a scan of its costs over lam, p, x0 and rtol.
_FEWEST_SEEN = 20
_AFFORDED_COUNTS = 20
_AFFORDED_COUNTS_UNDER_PRIORS = 3
# An unknown's information times its squared distance from a bound is at most the number of events
# that the bound rules out.
_FEW_EVENTS = 1e-2  # below this, the engine is asked
_HARDLY_ANY_EVENTS = 1e-6  # and below this, a user's model counts as on the boundary


def are_outdated(kind: Kind, revisions: Floats, cells: Columns, values: Columns) -> Mask:
    """Which of these cells a later revision corrects."""
    found = np.zeros(len(revisions), bool)
    for own, group in kind.grouped(cells):
        for revision, affects in _CORRECTIONS:
            if len(rows := group[(revisions[group] < revision) & ~found[group]]):
                found[rows] = affects(own, _rows(cells, rows), _rows(values, rows))
    return found


def is_outdated_probe(kind: Kind, revision: int, cell: Cell, findings: Result) -> bool:
    """Whether a cell that used this probe would be outdated."""
    name = findings.get("method")
    method = METHOD_CODES.index(name) if name in METHOD_CODES else np.nan
    return _is_outdated(kind, revision, cell, {method_variable(cell): method})


def is_outdated_set_up(
    kind: Replicated, revision: int, cell: Cell, arm: str, findings: Result
) -> bool:
    """Whether a cell that used this set-up of an arm would be outdated."""
    is_arm = np.array(kind.arm_names) == arm
    values = {
        name: np.where(is_arm.reshape(-1, *[1] * np.ndim(value)), value, np.nan)
        for name, value in findings.items()
    }
    return _is_outdated(kind, revision, cell, values)


def _is_outdated(kind: Kind, revision: int, cell: Cell, values: Mapping[str, ArrayLike]) -> bool:
    if revision >= REVISION:
        return False
    rows = ({name: np.array([x]) for name, x in given.items()} for given in (cell, values))
    return bool(are_outdated(kind, np.array([revision], float), *rows)[0])


def _rows(columns: Columns, rows: Integers) -> Columns:
    return {name: column[rows] for name, column in columns.items()}


def _took_diffusion_unasked(kind: Kind, cells: Columns, values: Columns) -> Mask:
    """Before revision 2, the error of the diffusion under 'auto' could be unknown or too small."""
    methods, count = values.get(method_variable(cells)), count_of(cells)
    if not isinstance(kind, InformationKind) or kind.method != "auto" or methods is None:
        return np.zeros(count, bool)
    return np.asarray((methods == _DIFFUSION).reshape(count, -1).any(axis=1))


def _could_search_by_diffusion(kind: Kind, cells: Columns, values: Columns) -> Mask:
    """Revision 0 gave much of 'auto' to the diffusion, and did not record a search's method."""
    found = np.zeros(count_of(cells), bool)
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


def _is_on_boundary(kind: Kind, cells: Columns, values: Columns) -> Mask:
    """Before revision 2, an unknown on or very near its boundary got standard errors."""
    count = count_of(cells)
    if not isinstance(kind, CriterionKind) or kind.structure.is_pure_birth:
        return np.zeros(count, bool)
    gaps, matrices = _gaps(kind, cells), values.get("matrix", values.get("value"))
    events = np.full(gaps.shape, np.inf)
    if matrices is not None:
        diagonals = matrices.diagonal(0, -2, -1) if "matrix" in values else matrices[:, None]
        least = np.fmin.reduce(diagonals.reshape(count, -1, diagonals.shape[-1]), axis=1)
        if least.shape != gaps.shape:  # a parameter has a prior and no axis
            least = np.fmin.reduce(least, axis=1, keepdims=True)
        with np.errstate(invalid="ignore"):
            events = gaps**2 * least / getattr(kind, "populations", 1)
    few = _HARDLY_ANY_EVENTS if kind.model_source else _FEW_EVENTS
    found = np.asarray(((gaps == 0) | (events < few)).any(axis=1))
    rows = np.flatnonzero(found & (kind.model_source is None))
    for row, cell in zip(rows, to_cells(_rows(cells, rows)), strict=True):
        found[row] = _is_refused(kind, cell, values["times"][row])
    return found


def _gaps(kind: CriterionKind, cells: Columns) -> Floats:
    """How far each unknown that has an axis is from its nearest bound, in the matrix's order."""
    others = {*AXIS_OPTIONS, *FRACTIONS, *kind.varied, CEILING.name}
    names = [name for name in cells if name not in others]
    for word in kind.known:
        with suppress(InputError):
            names.remove(spelling(word, names, "parameter"))
    names += [n for n in ESTIMABLE if n in kind.estimate or (n == P.name and kind.estimate_p)]
    # A user's parameters have only the bound 0.
    quantities = [P] if kind.model_source else [axis.quantity for axis in kind.axes()]
    bounds = {q.name: (q.low, q.high) for q in quantities}
    gaps = [np.abs(cells[name][:, None] - bounds.get(name, 0)).min(axis=1) for name in names]
    return np.reshape(gaps, (len(names), count_of(cells))).T


def _is_refused(kind: CriterionKind, cell: Cell, times: Floats) -> bool:
    is_given = not isinstance(kind, DesignKind)
    try:
        end = float(np.nanmax(times)) if is_given else cell["t_max"]
        check_interior([kind.experiment(cell, end)], is_short_allowed=is_given)
    except UnreliableError:
        return True
    return False


# With the revision that made the correction. A test gets cells that share their settings.
_CORRECTIONS: list[tuple[int, Callable[[Kind, Columns, Columns], Mask]]] = [
    (1, _could_search_by_diffusion),
    (2, _took_diffusion_unasked),
    (2, _is_on_boundary),
]
