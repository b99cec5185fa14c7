"""Which of a store's done cells are outdated, and what cautions they hold."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError

from engine.arrays import Floats
from engine.cautions import CautionKind
from pipeline.store.arrays.contents import Contents
from pipeline.store.arrays.metadata import StoreAttributes
from pipeline.store.layout import Status
from pipeline.wording import counted
from sweeps.grid import columns_of
from sweeps.kinds import KINDS
from sweeps.kinds.base import Kind
from sweeps.kinds.codes import APPROXIMATE_CODES, CAUTION_MASKS, Mask
from sweeps.kinds.information import CAUTIONS
from sweeps.revisions import ENGINE_REVISION, REVISION, are_outdated

APPROXIMATE = "approximate"
_SENTENCES: dict[str, str] = {
    APPROXIMATE: "the information is an approximation, and not exact.",
    **{kind: kind.sentence for kind in CautionKind},
}


def outdated_cells(kind: Kind, contents: Contents, among: Mask | bool = True) -> Mask:
    """The done cells that this release would correct."""
    revisions, found = _revisions(contents), np.zeros(contents.status.shape, bool)
    earlier = (contents.status == Status.DONE) & (revisions < REVISION) & among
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


def count_cautions(status: NDArray[Any], values: Mapping[Any, Any]) -> Counter[str]:
    """How many cells are approximate, and how many have each kind of caution.

    `values` has the variables by name, as a dataset does. Cells that are not done hold NaN.
    """
    counts = Counter[str]()
    if (methods := values.get("method_used", values.get("method"))) is not None and status.size:
        is_approximate = np.isin(methods, APPROXIMATE_CODES).reshape(status.size, -1)
        counts[APPROXIMATE] = int(is_approximate.any(axis=1).sum())
    flags = np.asarray(values.get(CAUTIONS.name, ()))
    flags = flags[flags > 0].astype(int)
    counts.update(
        {str(k): int(np.count_nonzero(flags & mask)) for k, mask in CAUTION_MASKS.items()}
    )
    return +counts


def caution_notes(counts: Mapping[str, int], done: int) -> list[str]:
    """A sentence for each of these counts, in a store or a selection with so many done cells."""
    return [
        f"In {counts[kind]:,} of {counted(done, 'cell')}, {sentence}"
        for kind, sentence in _SENTENCES.items()
        if kind in counts
    ]


def _revisions(contents: Contents) -> Floats:
    return contents.values.get(ENGINE_REVISION.name, np.zeros(contents.status.shape))
