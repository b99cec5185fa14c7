"""Computing the first cells of a batch many at a time, for a kind that can."""

import time
from collections.abc import Callable

import numpy as np

from engine.arrays import Floats
from pipeline.run.results import Cells, padded_rows
from pipeline.store.layout import SECONDS, cell_shape
from sweeps.kinds.base import Kind
from sweeps.revisions import ENGINE_REVISION, REVISION

# The first call takes this many cells. Later ones take more, while they stay so brief that neither
# the end of the batch nor the limit for a cell is overrun. Both are chosen by judgement.
_FIRST_CELLS, _BRIEF_SECONDS = 16, 0.02


def in_bulk(
    kind: Kind, cells: Cells, deadline: float, begin: Callable[[int], None]
) -> tuple[int, dict[str, Floats]]:
    """Return how many cells were computed, and their rows of each variable that is not derived."""
    total, done, size = len(cells.columns["t_max"]), 0, _FIRST_CELLS
    variables, parts = [v for v in cells.variables if not v.is_derived], []
    while done < total and (not done or time.perf_counter() < deadline):
        begin(done)
        start, size = time.perf_counter(), min(size, total - done)
        found = kind.compute_many(
            {name: x[done : done + size] for name, x in cells.columns.items()}
        )
        if found is None:
            break
        seconds = time.perf_counter() - start
        found |= {
            SECONDS.name: np.full(size, seconds / size),
            ENGINE_REVISION.name: np.full(size, REVISION),
        }
        parts.append([padded_rows(found[v.name], cell_shape(v)) for v in variables])
        done, size = done + size, 4 * size if seconds < _BRIEF_SECONDS else size
    stacks = map(np.concatenate, zip(*parts, strict=True))
    return done, dict(zip((v.name for v in variables), stacks, strict=False))
