"""Which of a store's done cells are outdated, and which are approximate beside exact ones."""

import numpy as np
from pydantic import ValidationError

from engine.arrays import Floats
from pipeline.store.arrays.contents import Contents
from pipeline.store.arrays.metadata import StoreAttributes
from pipeline.store.layout import Status
from sweeps.grid import columns_of
from sweeps.kinds import KINDS
from sweeps.kinds.base import Kind
from sweeps.kinds.codes import APPROXIMATE_CODES, Mask, method_variable
from sweeps.revisions import ENGINE_REVISION, REVISION, are_outdated


def outdated_cells(kind: Kind, contents: Contents) -> Mask:
    """The done cells that this release would correct."""
    revisions, found = _revisions(contents), np.zeros(contents.status.shape, bool)
    earlier = (contents.status == Status.DONE) & (revisions < REVISION)
    if earlier.any():
        cells = columns_of(contents.axes, np.flatnonzero(earlier))
        values = {name: array[earlier] for name, array in contents.values.items()}
        found[earlier] = are_outdated(kind, revisions[earlier], cells, values)
    return found


def stored_kind(attributes: StoreAttributes) -> Kind | None:
    """The store's own settings. Reading them runs no code of a model file."""
    try:
        return KINDS[attributes["kind"]].model_validate_json(attributes["settings"])
    except (KeyError, ValidationError):  # a later release's, whose progress can still be shown
        return None


def approximate_cells(contents: Contents) -> tuple[int, bool]:
    """How many cells hold an approximation, and whether any holds an exact result."""
    if (methods := contents.values.get(method_variable(contents.axes))) is None:
        return 0, False
    approximate = np.isin(methods, APPROXIMATE_CODES)
    count = approximate.reshape(contents.status.size, -1).any(axis=1).sum()
    return int(count), bool((~approximate & ~np.isnan(methods)).any())


def _revisions(contents: Contents) -> Floats:
    return contents.values.get(ENGINE_REVISION.name, np.zeros(contents.status.shape))
