"""Which of a store's done cells are outdated, and which are approximate beside exact ones."""

from pathlib import Path

import numpy as np
from pydantic import ValidationError

from engine.arrays import Floats
from pipeline.store.arrays.contents import Contents, read_attributes
from pipeline.store.layout import Status
from sweeps.kinds import KINDS
from sweeps.kinds.base import Kind
from sweeps.kinds.codes import Mask, approximate_among_exact
from sweeps.revisions import ENGINE_REVISION, REVISION, are_outdated


def outdated_cells(kind: Kind, contents: Contents) -> Mask:
    """The done cells that this release would correct."""
    revisions, found = _revisions(contents), np.zeros(contents.status.shape, bool)
    earlier = (contents.status == Status.DONE) & (revisions < REVISION)
    if earlier.any():
        index = zip(contents.axes.items(), np.nonzero(earlier), strict=True)
        cells = {name: values[positions] for (name, values), positions in index}
        values = {name: array[earlier] for name, array in contents.values.items()}
        found[earlier] = are_outdated(kind, revisions[earlier], cells, values)
    return found


def count_outdated(path: Path, contents: Contents) -> int:
    """Count them by the store's own settings. Reading those runs no code of a model file."""
    attributes = read_attributes(path)
    try:
        kind = KINDS[attributes["kind"]].model_validate_json(attributes["settings"])
    except (KeyError, ValidationError):  # a later release's, whose progress can still be shown
        return 0
    return int(outdated_cells(kind, contents).sum())


def count_approximate(contents: Contents) -> int:
    """How many cells hold an approximation. It is 0 unless the store has exact results too."""
    if "method" not in contents.values:
        return 0
    marked = approximate_among_exact(contents.values["method"])
    return int(marked.reshape(contents.status.size, -1).any(axis=1).sum())


def _revisions(contents: Contents) -> Floats:
    return contents.values.get(ENGINE_REVISION.name, np.zeros(contents.status.shape))
