"""What is kept of a partition once its numbers have left memory."""

import math
import zlib
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from pipeline.store.accuracy import count_cautions, outdated_cells
from pipeline.store.arrays.contents import Contents
from pipeline.store.layout import Status
from pipeline.store.partitions import Partition
from sweeps.kinds.base import Kind


@dataclass(frozen=True)
class Summary:
    """Counts of a partition's cells, and the range and the sum of some of its variables."""

    partition: Partition
    counts: dict[Status, int]
    lost: int
    kept: int  # the pending and failed cells that show earlier values
    withdrawn: int  # and those that hold some which are not shown
    cautions: Counter[str]
    ranges: dict[str, tuple[float, float]]  # only of the variables that have a finite value
    totals: dict[str, float]
    # Long runs of one state compress to a few hundred bytes.
    _status: bytes
    _outdated: bytes
    outdated_count: int

    @classmethod
    def of(
        cls, partition: Partition, contents: Contents, kind: Kind | None, summed: Iterable[str] = ()
    ) -> Self:
        """Without a kind, no cell counts as outdated."""
        withdrawn = contents.withdrawn & (contents.replacement != Status.OUTSIDE_GRID)
        contents = contents.shown()
        status, arrays = contents.progress, {name: contents.values[name] for name in summed}
        outdated = outdated_cells(kind, contents) if kind else np.zeros(status.shape, bool)
        return cls(
            partition,
            {state: int(np.count_nonzero(status == state.value)) for state in Status},
            contents.lost,
            int(np.count_nonzero(status != contents.status)),
            int(np.count_nonzero(withdrawn)),
            count_cautions(status, contents.values),
            {n: (np.nanmin(a), np.nanmax(a)) for n, a in arrays.items() if np.isfinite(a).any()},
            {name: float(np.nansum(array)) for name, array in arrays.items()},
            zlib.compress(status.tobytes(), 1),
            zlib.compress(outdated.tobytes(), 1) if outdated.any() else b"",
            int(outdated.sum()),
        )

    @property
    def status(self) -> NDArray[np.int8]:
        """The state of the work on each cell, in flat order."""
        return np.frombuffer(zlib.decompress(self._status), np.int8)

    @property
    def outdated(self) -> NDArray[np.bool_]:
        """Which cells this release would correct, in flat order. There must be some."""
        return np.frombuffer(zlib.decompress(self._outdated), bool)


def range_of(summaries: Iterable[Summary], name: str) -> tuple[float, float] | None:
    """The least and the greatest value of a variable, if it has a finite one."""
    ends = [end for summary in summaries for end in summary.ranges.get(name, ())]
    return (float(min(ends)), float(max(ends))) if ends else None


def total_of(summaries: Iterable[Summary], name: str) -> float:
    """The sum of a variable."""
    return math.fsum(summary.totals[name] for summary in summaries)
